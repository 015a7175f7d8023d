import gpytorch
import pytest
import torch

from gpsample_torch import GPPriorSampler
from gpsample_torch.interop import as_gpytorch
from gpsample_torch.prior import Prior

from .reference import METHODS, named


def observed(distribution, noise):
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double().to(distribution.mean.device)
    likelihood.noise = noise
    return likelihood(distribution)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("noise", "added"), [(0.05, 0), (0.0, 0), (0.0, 0.3), (0.05, 0.3)])
def test_samples_have_the_right_law(method, noise, added, device, monkeypatch):
    x = torch.rand(2, 12, 2, dtype=torch.float64, device=device)
    distribution = as_gpytorch(GPPriorSampler("matern32", noise, 1.5, lengthscale=0.4, method=method).prepare(x))
    distribution = observed(distribution, added) if added else distribution
    expected, calls, draw = named("matern32", x, 0.4, noise=noise + added), [], Prior._draw
    monkeypatch.setattr(Prior, "_draw", lambda *arguments: calls.append(1) or draw(*arguments))

    basis = torch.eye(12, dtype=torch.float64, device=device)[:, None].expand(12, 2, 12)
    root = (distribution.rsample(base_samples=basis) - 1.5).movedim(0, -1)
    torch.testing.assert_close(root @ root.mT, expected, atol=3e-3, rtol=0)
    y = (distribution.sample(torch.Size([6000])) - 1.5).movedim(0, -1)
    torch.testing.assert_close(y @ y.mT / 6000, expected, atol=0.1, rtol=0)
    assert len(calls) == 2


def test_the_rest_of_the_interface_and_its_gradients():
    x, lengthscale = torch.rand(2, 15, 2).double(), torch.tensor(0.4).double().requires_grad_()
    ours = as_gpytorch(GPPriorSampler("rbf", 0.1, lengthscale=lengthscale).prepare(x)).add_jitter(0.05)
    theirs = gpytorch.distributions.MultivariateNormal(
        torch.zeros(2, 15).double(), named("rbf", x, lengthscale, noise=0.15)
    )
    y = torch.randn(2, 15).double()
    torch.testing.assert_close(ours.variance, theirs.variance)
    torch.testing.assert_close(ours.covariance_matrix, theirs.covariance_matrix)
    torch.testing.assert_close(ours[1].covariance_matrix, theirs.covariance_matrix[1])
    torch.testing.assert_close(ours[:, 2:5].covariance_matrix, theirs.covariance_matrix[:, 2:5, 2:5])
    assert ours.expand(torch.Size([3, 2])).sample().shape == (3, 2, 15)
    with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.cg_tolerance(1e-9):
        iterative = ours.lazy_covariance_matrix.inv_quad(y[..., None])
    direct = (y * torch.linalg.solve(theirs.covariance_matrix, y)).sum(-1)
    for pair in ((ours.log_prob(y), theirs.log_prob(y)), (iterative, direct)):
        torch.testing.assert_close(*pair, atol=1e-4, rtol=1e-4)
        gradients = [torch.autograd.grad(value.sum(), lengthscale, retain_graph=True) for value in pair]
        torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


def test_a_large_prior_is_never_made_dense():
    x = torch.rand(100_000, 1)
    distribution = observed(as_gpytorch(GPPriorSampler("rbf", lengthscale=0.5).prepare(x)), 0.01)
    assert distribution.rsample().diff().isfinite().all()
    assert distribution.variance.mean().item() == pytest.approx(1.01)
