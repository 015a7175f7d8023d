"""One draw beside GPyTorch's ciq_samples, at its default settings, and dense Cholesky.

The whitened variance of an exact draw is 1, give or take sqrt(2 / n).
"""

import argparse
import warnings
from collections.abc import Iterable
from functools import partial

import gpytorch
import torch

from .measure import header, row, timed, warm_up
from .workloads import WORKLOADS, Workload, dense_factor


@torch.no_grad()
def gpytorch_ciq(workload: Workload, x: torch.Tensor) -> torch.Tensor:
    covariance = workload.gpytorch_kernel().to(x.device)(x).add_jitter(workload.noise)
    with gpytorch.settings.ciq_samples(True), warnings.catch_warnings(action="ignore"):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), covariance).rsample()


def table(n: int, device: str, names: Iterable[str] = WORKLOADS, rounds: int = 1) -> None:
    header("workload", "ours, s", "variance", "GPyTorch CIQ, s", "variance", "ratio", "Cholesky, s", "ratio")
    for name in names:
        workload = WORKLOADS[name]
        x, works = workload.points(n, device), (workload.sampler(), partial(gpytorch_ciq, workload))
        if x.is_cuda:  # the first call compiles
            works[0](x), works[1](x[:2048]), dense_factor(workload, x[:2048])
        turns = [[timed(partial(work, x)) for work in works] for _ in range(rounds)]
        (mine, y), (peer, theirs) = (min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True))
        dense, lower = timed(partial(dense_factor, workload, x))
        variances = (
            torch.linalg.solve_triangular(lower, torch.stack([y, theirs], 1), upper=False).square().mean(0).tolist()
        )
        del lower
        row(name, mine, f"{variances[0]:.3f}", peer, f"{variances[1]:.3f}", peer / mine, dense, dense / mine)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=16384)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    parser.add_argument("--rounds", type=int, default=1, help="take turns this often, and keep the best of each")
    options = parser.parse_args()
    torch.manual_seed(0)
    warm_up()
    table(options.n, "cpu", options.workloads, options.rounds)
