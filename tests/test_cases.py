"""Inputs that broke other libraries, on every method and back end."""

import math

import gpytorch
import pytest
import torch

from gpsample_torch import CertificationError, GPPriorSampler, ops
from gpsample_torch.methods import CIQ, RFF

from .conftest import TARGETS
from .reference import METHODS, PRECONDITIONED, assert_certified, named, read_off

# The interpreter is too slow for a Krylov method on each case; tests/methods covers those.
COMBINATIONS = [
    (method, *target) for method in METHODS for target in TARGETS if target != ("triton", "cpu") or method == "cholesky"
]


@pytest.fixture(params=COMBINATIONS, ids="-".join)
def way(request):
    method, backend, device = request.param
    return lambda *arguments, **options: GPPriorSampler(*arguments, **options, method=method, backend=backend), device


def covariance_of(prior):
    root, _ = read_off(prior)
    return root @ root.mT


def test_float32_points_far_from_the_origin(way):
    make, device = way
    x = torch.linspace(500, 501, 513, device=device)
    prior = make("rbf", 1e-2).prepare(x)
    assert prior.sample().dtype == torch.float32
    assert (covariance_of(prior) - named("rbf", x, noise=1e-2)).abs().max() < 2e-4


def test_close_points_at_1e13(way):
    make, device = way
    x = torch.tensor([1e13, 1e13 + 100], dtype=torch.float64, device=device)
    assert covariance_of(make("rbf", lengthscale=100.0).prepare(x))[0, 1].item() == pytest.approx(
        math.exp(-0.5), abs=2e-4
    )


@pytest.mark.parametrize("kernel", ["matern12", "matern32", "matern52"])
def test_nearly_and_exactly_repeated_points(way, kernel):
    make, device = way
    x = 31.55 + 1e-8 * torch.tensor([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 2], [1, 0, 0]], dtype=torch.float64)
    y = make(kernel)(x.to(device), (200,))
    assert (y[:, 1] - y[:, 4]).abs().max() < 1e-4
    assert 0.8 < y.std() < 1.2


def test_a_singular_matrix_gives_smooth_draws(way):
    make, device = way
    x = torch.linspace(0, 2, 200, dtype=torch.float64, device=device)
    prior = make("rbf", lengthscale=0.2, outputscale=4.0).prepare(x)
    assert_certified(prior, named("rbf", x, 0.2, 4.0))
    assert prior.sample((8,)).diff(n=4).abs().max() < 5e-3


class ManhattanMatern(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **_):
        r = math.sqrt(3) * ((x1 - x2).abs().sum(-1) if diag else torch.cdist(x1, x2, p=1))
        return (1 + r) * (-r).exp()


@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize("method", [*METHODS, *PRECONDITIONED.values()], ids=[*METHODS, *PRECONDITIONED])
def test_a_kernel_that_is_not_semidefinite(method, noise, device):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        GPPriorSampler(ManhattanMatern(), noise, method=method)(torch.rand(150, 2, device=device))


def test_autocast_changes_nothing(way):
    make, device = way
    sampler, x = make("matern32", 0.01, gpytorch.means.LinearMean(2).to(device)), torch.rand(20, 2, device=device)
    z = torch.randn(sampler.prepare(x).base_size, device=device)
    with torch.autocast(device, torch.bfloat16):
        y = sampler(x, base_samples=z)
    assert torch.equal(y, sampler(x, base_samples=z))


@pytest.mark.parametrize("kernel", ["matern12", "matern32", "matern52"])
@pytest.mark.parametrize("method", ["cholesky", CIQ("none")], ids=str)
def test_matern_gradients_at_a_repeated_point(kernel, method, target):
    backend, device = target
    if target == ("triton", "cpu") and method != "cholesky":
        pytest.skip("too slow to interpret")
    x = torch.rand(5, 2, dtype=torch.float64, device=device)[[0, 1, 2, 3, 1]].requires_grad_()
    sampler = GPPriorSampler(kernel, 0.1, method=method, backend=backend, tv=1e-9)
    z = torch.randn(sampler.prepare(x).base_size, device=device)
    assert torch.autograd.gradcheck(lambda x: sampler(x, base_samples=z), x, fast_mode=True)


def test_strided_vectors_and_cotangents(way):
    make, device = way
    x = torch.rand(2, 12, dtype=torch.float64, device=device).T.requires_grad_()
    prior = make("matern52", 0.1).prepare(x)
    z = torch.randn(prior.base_size, 3, dtype=torch.float64, device=device).T
    y = prior.rsample(base_samples=z)
    torch.testing.assert_close(y, prior.rsample(base_samples=z.contiguous()))
    for cotangent in (torch.randn_like(y[0]).expand(3, 12), torch.randn_like(y).T.contiguous().T):
        pair = [torch.autograd.grad(y, x, c, retain_graph=True)[0] for c in (cotangent, cotangent.contiguous())]
        torch.testing.assert_close(*pair)


def test_strided_matvec(target):
    backend, device = target
    kernel, x = gpytorch.kernels.RBFKernel().double().to(device), torch.rand(12, 2, dtype=torch.float64, device=device)
    for v in (torch.randn_like(x)[:, :1].expand(2, 12, 3), torch.randn(3, 12, 2).double().to(device).permute(2, 1, 0)):
        torch.testing.assert_close(ops.kernel_matvec(kernel, x, v, backend=backend), kernel(x).to_dense() @ v)


def test_a_changed_module_draws_like_a_fresh_one(way):
    make, device = way
    x = torch.rand(10, 2, device=device)

    def draw(sampler):
        return sampler(x, generator=torch.Generator().manual_seed(3))

    expected = draw(make("rbf", 0.1, lengthscale=0.5))
    learned, plain = make("rbf", 0.1, lengthscale=torch.nn.Parameter(x.new_ones(()))), make("rbf", 0.2, lengthscale=2.0)
    snapshot = learned.prepare(x)
    before = [draw(learned), draw(plain)]
    learned.lengthscale.data.fill_(0.5)
    plain.load_state_dict(make("rbf", 0.1, lengthscale=0.5).state_dict())
    assert torch.equal(draw(learned), expected)
    assert torch.equal(draw(plain), expected)
    assert torch.equal(snapshot.sample(generator=torch.Generator().manual_seed(3)), before[0])


def test_seeding(way):
    make, device = way
    sampler, x = make("rbf", 0.1), torch.rand(10, device=device)
    assert not torch.equal(sampler(x), sampler(x))
    state = torch.get_rng_state()
    assert torch.equal(*(sampler(x, generator=torch.Generator(device).manual_seed(1)) for _ in range(2)))
    assert torch.equal(state, torch.get_rng_state())


def test_a_batch_of_means_gets_independent_draws(way):
    make, device = way
    mean, x = torch.randn(3, 5, dtype=torch.float64, device=device), torch.rand(5, 1).double().to(device)
    prior = make("rbf", 0.1, mean).prepare(x)
    assert prior.sample((3,)).shape == (3, 3, 5)
    assert len((prior.sample((3,)) - mean).unique()) == 45
    assert_certified(prior, named("rbf", x, noise=0.1))


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(("n", "spread"), [(1, 1), (2, 1), (17, 0), (67, 1)])
def test_degenerate_sizes(way, n, spread, noise):
    make, device = way
    x = 3 + spread * torch.rand(n, 2, dtype=torch.float64, device=device)
    assert_certified(make("matern32", noise).prepare(x), named("matern32", x, noise=noise))


@pytest.mark.parametrize("method", [*PRECONDITIONED.values()], ids=[*PRECONDITIONED])
@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("n", [1, 2, 17])
def test_equal_points_under_every_preconditioner(method, noise, n):
    x = torch.ones(n, 2, dtype=torch.float64)
    assert_certified(GPPriorSampler("rbf", noise, method=method).prepare(x), named("rbf", x, noise=noise))


def test_empty_shapes(way):
    make, device = way
    assert make("rbf", 0.1)(torch.rand(3, 0, 2, device=device), (4,)).shape == (4, 3, 0)
    assert make("rbf", 0.1)(torch.rand(0, 5, 2, device=device)).shape == (0, 5)
    assert make("rbf", 0.1)(torch.rand(5, 2, device=device), (0,)).shape == (0, 5)


def test_a_prior_with_no_variance(way):
    make, device = way
    assert make("rbf", mean=2.0, outputscale=0.0)(torch.rand(5, device=device)).tolist() == [2.0] * 5


POINTS = torch.rand(2, 6, 3)


@pytest.mark.parametrize("method", ["auto", *METHODS, RFF(4)], ids=str)
@pytest.mark.parametrize(
    ("name", "x", "options"),
    [
        ("x", POINTS.index_fill(1, torch.tensor(2), math.nan), {}),
        ("x", POINTS.index_fill(1, torch.tensor(0), -math.inf), {}),
        ("x", torch.tensor(1.0), {}),
        ("x", ["a"], {}),
        ("x", POINTS.to(torch.complex64), {}),
        ("x", POINTS.double() * 1e200, {}),
        ("lengthscale", POINTS, {"lengthscale": 0.0}),
        ("lengthscale", POINTS, {"lengthscale": torch.tensor([1.0, -1, 1])}),
        ("lengthscale", POINTS, {"lengthscale": torch.ones(2)}),
        ("lengthscale", POINTS, {"lengthscale": torch.ones(6, 1)}),
        ("lengthscale", POINTS, {"lengthscale": torch.ones(3, 1, 1)}),
        ("lengthscale", POINTS, {"lengthscale": torch.ones(3, device="meta")}),
        ("outputscale", POINTS, {"outputscale": torch.tensor([1.0, -1])}),
        ("noise", POINTS, {"noise": -1e-3}),
        ("noise", POINTS, {"noise": torch.full((6,), -1e-9)}),
        ("noise", POINTS, {"noise": torch.ones(2)}),
        ("noise", POINTS, {"noise": torch.ones(6, device="meta")}),
        ("mean", POINTS, {"mean": math.nan}),
        ("mean", POINTS, {"mean": lambda x: x}),
        ("mean", POINTS, {"mean": torch.ones(3, 6)}),
        ("tv", POINTS, {"tv": 0}),
        ("backend", POINTS, {"backend": "gpu"}),
    ],
)
def test_bad_input_is_named(name, x, options, method):
    with pytest.raises(ValueError, match=rf"\b{name}\b") as caught:
        GPPriorSampler("rbf", **{"noise": 0.1, **options}, method=method)(x)
    assert not isinstance(caught.value, CertificationError)


def test_bad_input_is_refused_before_heavy_work():
    x = torch.rand(1_000_000, 2)
    x[-1] = math.nan
    with pytest.raises(ValueError, match="x must be finite"):
        GPPriorSampler("matern12", 0.1, method="cholesky")(x)
