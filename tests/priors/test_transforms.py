import pytest
import torch
from gpytorch import kernels, means
from torch.autograd import forward_ad
from torch.func import functional_call, grad, jacfwd, jacrev, jvp, vjp, vmap

from gpsample_torch import GPPriorSampler, Grid, ops
from gpsample_torch.methods import CIQ, RFF

from ..reference import Subclassed

SMOOTH = {"cholesky": "cholesky", "lowrank": "lowrank", "split": "split", "ciq": CIQ("none"), "rff": RFF(64)}


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def slope(function, at, step=1e-6):
    """The Jacobian by central differences."""
    directions = torch.eye(at.numel(), dtype=at.dtype).view(-1, *at.shape)
    columns = [(function(at + step * each) - function(at - step * each)) / (2 * step) for each in directions]
    return torch.stack(columns, -1).reshape(*columns[0].shape, *at.shape)


def close(actual, expected, tolerance=1e-5):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def field_of(method, x):
    def prior(theta):
        options = {"lengthscale": theta[0], "outputscale": theta[1], "method": method, "tv": 1e-6}
        return GPPriorSampler("matern52", theta[2], theta[3], **options).prepare(x)

    base = torch.randn(2, 30_000, dtype=torch.float64)

    def field(theta):
        own = prior(theta)
        return own.rsample(base_samples=base[:, : own.base_size])

    return field


@pytest.mark.parametrize("method", [*SMOOTH, "fft"])
def test_reverse_mode_agrees_with_finite_differences(method):
    x = Grid(7, dtype=torch.float64) if method == "fft" else torch.rand(7, 1, dtype=torch.float64)
    field, theta = field_of(SMOOTH.get(method, method), x), tensor(0.3, 1.2, 0.1, 0.5)
    expected, cotangent = slope(field, theta), torch.randn(2, 7, dtype=torch.float64)
    close(jacrev(field)(theta), expected, 1e-4)
    values, pull = vjp(field, theta)
    close(values, field(theta), 1e-12)
    close(pull(cotangent)[0], torch.einsum("ri,rik->k", cotangent, expected), 1e-4)
    close(grad(lambda theta: (cotangent * field(theta)).sum())(theta), pull(cotangent)[0], 1e-12)


@pytest.mark.parametrize("method", ["cholesky", "lowrank", "ciq"])
def test_vmap_alone_and_with_gradients(method):
    field = field_of(SMOOTH[method], torch.rand(9, 2, dtype=torch.float64))
    thetas = tensor(0.3, 1.2, 0.1, 0.5) * (1 + torch.rand(3, 4, dtype=torch.float64))

    def loss(theta):
        return field(theta).sin().sum()

    close(vmap(field)(thetas), torch.stack([field(theta) for theta in thetas]))
    expected = torch.stack([slope(loss, theta) for theta in thetas])
    close(vmap(grad(loss))(thetas), expected, 1e-4)
    close(grad(lambda thetas: vmap(loss)(thetas).sum())(thetas), expected, 1e-4)
    close(torch.autograd.grad(vmap(loss)(thetas.requires_grad_()).sum(), thetas)[0], expected, 1e-4)


def test_nested_maps_and_a_gradient_for_each_sample():
    xs, zs = torch.rand(2, 3, 5, 2, dtype=torch.float64), torch.randn(4, 3, 5, dtype=torch.float64)

    def loss(lengthscale, x, z):
        return GPPriorSampler("rbf", 0.1, lengthscale=lengthscale)(x, base_samples=z).cos().sum()

    scale = tensor(0.4, 0.6)
    found = vmap(vmap(grad(loss, (0, 1)), (None, None, 0)), (None, 0, None))(scale, xs, zs)
    for i, j in ((0, 0), (1, 2), (0, 3)):
        close(found[0][i, j], slope(lambda scale, i=i, j=j: loss(scale, xs[i], zs[j]), scale))
        close(found[1][i, j], slope(lambda x, j=j: loss(scale, x, zs[j]), xs[i]))


def test_vmap_obeys_its_randomness():
    sampler, xs = GPPriorSampler("rbf", 0.1), torch.rand(6, 2).expand(3, -1, -1)
    same, different = (vmap(sampler, randomness=mode)(xs) for mode in ("same", "different"))
    assert torch.equal(same[0], same[1])
    assert not torch.equal(different[0], different[1])
    with pytest.raises(RuntimeError, match="randomness"):
        vmap(sampler)(xs)


@pytest.mark.parametrize(
    "kernel",
    [kernels.RBFKernel() + kernels.LinearKernel(), Subclassed(), kernels.MultitaskKernel(kernels.RBFKernel(), 2)],
    ids=["fused", "subclassed", "multitask"],
)
def test_the_parameters_of_a_module(kernel):
    mean = means.MultitaskMean(means.ConstantMean(), 2) if hasattr(kernel, "num_tasks") else means.ConstantMean()
    sampler, x = GPPriorSampler(kernel, 0.1, mean).double(), torch.rand(6, 2, dtype=torch.float64)
    base, state = torch.randn(sampler.prepare(x).base_size, dtype=torch.float64), dict(sampler.named_parameters())

    def loss(state, x=x):
        return functional_call(sampler, state, x, {"base_samples": base}).sin().sum()

    def by_autograd(state, x=x):
        return dict(zip(state, torch.autograd.grad(loss(state, x), list(state.values())), strict=True))

    close(grad(loss)(state), by_autograd(state), 1e-10)
    moved = {name: value + 0.3 for name, value in state.items()}
    both = vmap(grad(loss))({name: torch.stack([state[name], moved[name]]) for name in state})
    close({name: value[1] for name, value in both.items()}, by_autograd(moved), 1e-10)
    xs = torch.rand(3, 6, 2, dtype=torch.float64)
    found = torch.autograd.grad(vmap(loss, (None, 0))(state, xs).sum(), list(state.values()))
    close(list(found), [sum(by_autograd(state, x)[name] for x in xs) for name in state], 1e-10)


def test_a_prior_from_outside_and_the_members_of_one_from_inside():
    x, lengthscale = torch.rand(5, 2, dtype=torch.float64), tensor(0.5).requires_grad_()
    prior = GPPriorSampler("rbf", 0.1, lengthscale=lengthscale).prepare(x)
    root = jacrev(lambda z: prior.rsample(base_samples=z))(torch.zeros(5, dtype=torch.float64))
    close(root, vmap(lambda z: prior.rsample(base_samples=z))(torch.eye(5, dtype=torch.float64)).T)
    close((root @ root.T).diagonal(), prior.variance)

    def moments(scale):
        later = GPPriorSampler("rbf", 0.1, mean=2 * scale, outputscale=scale).prepare(x, like=prior)
        return later.mean + later.variance

    close(vmap(jacrev(moments))(tensor(1.0, 2.0)), torch.full((2, 5), 3.0, dtype=torch.float64))


def test_kernel_matvec():
    kernel, x, v = kernels.RBFKernel().double(), torch.rand(6, 2).double(), torch.randn(3, 6).double()
    close(jacrev(lambda x: ops.kernel_matvec(kernel, x, v[0]))(x), slope(lambda x: kernel(x) @ v[0], x))
    close(vmap(lambda v: ops.kernel_matvec(kernel, x, v))(v), v @ kernel(x).to_dense())
    with pytest.raises(NotImplementedError, match="only kernel_matvec is differentiable"):
        grad(lambda v: ops.sqrt_matmul(torch.eye(6).double(), v).sum())(v[0])


@pytest.mark.parametrize("kernel", ["rbf", kernels.RBFKernel(), Subclassed()], ids=["named", "fused", "subclassed"])
def test_forward_mode_and_second_derivatives_raise(kernel):
    x, z, sampler = torch.rand(5, 2), torch.randn(5), GPPriorSampler(kernel, 0.1)
    prior = sampler.prepare(x)
    functions = [(lambda x: sampler(x, base_samples=z), x), (lambda z: prior.rsample(base_samples=z), z)]
    functions.append((lambda v: ops.kernel_matvec(kernels.RBFKernel(), x, v), z))
    for function, at in functions:
        with pytest.raises(NotImplementedError, match="no forward-mode"):
            jvp(function, (at,), (torch.ones_like(at),))
        with pytest.raises(NotImplementedError, match="no forward-mode"):
            jacfwd(function)(at)
        with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="no forward-mode"):
            function(forward_ad.make_dual(at, torch.ones_like(at)))
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            jacrev(jacrev(function))(at)
