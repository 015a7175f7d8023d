"""Posterior draws with their set-up: few observations beside GPyTorch's exact sample, and many beside Cholesky."""

import argparse
from functools import partial

import gpytorch
import torch

from gpsample_torch import Certificate, Grid

from .measure import header, in_fresh_process, row, timed, warm_up
from .workloads import WORKLOADS, Workload, dense_draw

_OBSERVATIONS, _CANDIDATES, _NOISE = 200, 16_384, 1e-4
_LENGTHSCALES = {2: 0.2, 6: 0.5}  # in the unit cube, by dimension


class _Model(gpytorch.models.ExactGP):
    def __init__(self, workload: Workload, x: torch.Tensor, y: torch.Tensor) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
        likelihood.noise = workload.noise
        super().__init__(x, y, likelihood)
        self.kernel = workload.gpytorch_kernel()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def _problem(dim: int) -> tuple[Workload, torch.Tensor, torch.Tensor, torch.Tensor]:
    workload, generator = Workload("matern52", dim, _LENGTHSCALES[dim], _NOISE), torch.Generator().manual_seed(0)
    x, new = torch.rand(_OBSERVATIONS + _CANDIDATES, dim, dtype=torch.float64, generator=generator).split(
        [_OBSERVATIONS, _CANDIDATES]
    )
    return workload, x, workload.sampler()(x, generator=generator), new


def ours(dim: int) -> Certificate:
    workload, x, y, new = _problem(dim)
    return workload.sampler().condition(x, y).prepare(new).draw().certificate


@torch.no_grad()
def theirs(dim: int) -> None:
    workload, x, y, new = _problem(dim)
    with gpytorch.settings.max_cholesky_size(10**6):
        _Model(workload, x, y).eval()(new).rsample()


def field(observations: int, side: int) -> Certificate:
    """On a grid over all of the observed points."""
    workload = WORKLOADS["field"]
    x = workload.points(observations)
    posterior = workload.sampler().condition(x, workload.sampler()(x))
    grid = Grid((side, side), torch.stack(x.aminmax(dim=0), 1), dtype=torch.float64)
    return posterior.prepare(grid).draw().certificate


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=int, default=100_000)
    parser.add_argument("--side", type=int, default=1000)
    parser.add_argument("--parts", nargs="+", default=["few", "many"], choices=["few", "many"])
    options = parser.parse_args()
    warm_up()
    if "few" in options.parts:
        header("d", "ours, s", "GB added", "GPyTorch, s", "GB added", "ratio", "certificate")
        for dims in _LENGTHSCALES:
            (seconds, size, certificate), (peer, peer_size, _) = (
                in_fresh_process(each, dims) for each in (ours, theirs)
            )
            row(dims, seconds, size / 1e9, peer, peer_size / 1e9, peer / seconds, certificate)
    if "many" in options.parts:
        header("observations", "grid", "seconds", "GB added", "Cholesky for 16,384, s", "certificate")
        seconds, size, certificate = in_fresh_process(field, options.observations, options.side)
        peer = timed(partial(dense_draw, "rough", _CANDIDATES))[0]
        row(options.observations, f"{options.side} x {options.side}", seconds, size / 1e9, peer, certificate)
