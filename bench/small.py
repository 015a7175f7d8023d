"""Draws inside a training step: float32 points, new hyperparameters and a new sampler every time."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial

import gpytorch
import torch
from gpytorch import kernels

from gpsample_torch import GPPriorSampler

from .measure import best_times, header, row, timed, warm_up
from .workloads import Workload, dense_factor

_LONGEST_WITH_BACKWARD = 1000  # beyond, GPyTorch's graph takes tens of gigabytes
STEPS = {  # batch, n, d, lengthscales per item, kernel, noise
    "neural processes": (16, 50, 1, 1, "rbf", 4e-4),
    "prior-fitted networks": (128, 60, 18, 18, "matern32", 1e-2),
    "the same, longer": (64, 1000, 5, 1, "matern52", 1e-2),
    "field": (16, 4096, 2, 1, "matern32", 1e-3),
}


def ours(name: str, x: torch.Tensor, lengthscale: torch.Tensor, scale: torch.Tensor, noise: float) -> None:
    values = GPPriorSampler(name, noise, lengthscale=lengthscale, outputscale=scale)(x)
    if values.requires_grad:
        torch.autograd.grad(values.square().sum(), [lengthscale, scale])


def theirs(
    kernel: kernels.ScaleKernel, x: torch.Tensor, lengthscale: torch.Tensor, scale: torch.Tensor, noise: float
) -> None:
    """GPyTorch keeps its kernel from step to step, works in float32, and is made to use Cholesky."""
    if not scale.requires_grad:  # a kernel that is being trained holds its values already
        kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, scale
    with gpytorch.settings.max_cholesky_size(10**6), torch.set_grad_enabled(scale.requires_grad):
        covariance = kernel(x).add_jitter(noise)
        values = gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:2]), covariance).rsample()
    if values.requires_grad:
        torch.autograd.grad(values.square().sum(), list(kernel.parameters()))


def steps(label: str, device: str, backward: bool) -> list[Callable[[], None]]:
    """Ours, and GPyTorch's."""
    batch, n, dims, scales, name, noise = STEPS[label]
    x, scale = 4 * torch.rand(batch, n, dims, device=device) - 2, 0.1 + 0.9 * torch.rand(batch, device=device)
    lengthscale = (0.1 + 0.5 * torch.rand(batch, 1, scales, device=device)) * dims
    if label == "field":
        x, lengthscale = torch.randn_like(x) / dims**0.5, 0.08 + 0.04 * torch.rand_like(lengthscale)
    options = {"batch_shape": torch.Size([batch]), "ard_num_dims": scales if scales > 1 else None}
    base = kernels.RBFKernel(**options) if name == "rbf" else kernels.MaternKernel(int(name[-2]) / 2, **options)
    kernel = kernels.ScaleKernel(base, batch_shape=torch.Size([batch])).to(device)
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, scale
    rest = x, lengthscale.requires_grad_(backward), scale.requires_grad_(backward), noise
    return [partial(ours, name, *rest), partial(theirs, kernel, *rest)]


def fresh_samplers(device: str, labels: Sequence[str] = tuple(STEPS)) -> None:
    header("workload", "batch x n", "with backward", "ours, ms", "GPyTorch, ms", "ratio")
    for label in labels:
        batch, n, *_ = STEPS[label]
        for backward in (False, True) if n <= _LONGEST_WITH_BACKWARD else (False,):
            mine, peer = best_times(*steps(label, device, backward), rounds=2, seconds=4)
            row(label, f"{batch} x {n}", backward, 1e3 * mine, 1e3 * peer, peer / mine)


def fixed_points(device: str, draws: int = 128) -> None:
    """The prior is prepared once, for a hundred steps."""
    header("128 draws, no noise", "n", "route", "set-up, s", "dense set-up, s", "step, ms", "dense step, ms", "ratio")
    for name in ("matern12", "rbf"):
        for side in (64, 100):
            x = torch.cartesian_prod(*2 * [torch.linspace(0, 1, side, device=device)])
            set_up, prior = timed(partial(GPPriorSampler(name, lengthscale=0.2).prepare, x, draws=100 * draws))
            dense_set_up, lower = timed(partial(dense_factor, Workload(name, 2, 0.2, 1e-9), x.double()))
            mine, peer = best_times(
                partial(prior.sample, (draws,)),
                lambda lower=lower: (
                    torch.randn(draws, len(lower), dtype=lower.dtype, device=device) @ lower.T
                ).float(),
            )
            row(
                name, len(x), prior.draw().certificate.method, set_up, dense_set_up, 1e3 * mine, 1e3 * peer, peer / mine
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    chosen = parser.parse_args().device
    warm_up(chosen)
    fresh_samplers(chosen)
    fixed_points(chosen)
