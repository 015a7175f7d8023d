"""Forward plus backward beside forward alone, on `rough`, with gradients in the points and all hyperparameters."""

import torch

from gpsample_torch.methods import CIQ

from .measure import header, in_fresh_process, row
from .workloads import WORKLOADS

RANK = 512


def step(n: int, backward: bool) -> None:
    workload = WORKLOADS["rough"]
    values = {"lengthscale": workload.lengthscale, "outputscale": 1.0, "noise": workload.noise}
    leaves = {name: torch.tensor(value, dtype=torch.float64, requires_grad=backward) for name, value in values.items()}
    y = workload.sampler(**leaves, method=CIQ("nystrom", RANK))(workload.points(n).requires_grad_(backward))
    if backward:
        y.square().sum().backward()


if __name__ == "__main__":
    header("n", "forward, s", "with backward, s", "ratio", "MB added", "of which the preconditioner")
    for size in (8192, 16384, 32768):
        (forward, _, _), (both, added, _) = (in_fresh_process(step, size, backward) for backward in (False, True))
        row(f"{size:,}", forward, both, both / forward, added / 1e6, 4 * size * RANK / 1e6)
