"""kernel_matvec with one right-hand side, beside KeOps and tiled torch."""

import argparse
from functools import partial

import torch
from pykeops.torch import LazyTensor

from gpsample_torch.ops import kernel_matvec

from .measure import best_times, header, row, warm_up
from .workloads import WORKLOADS, Workload, kernel_rows

# Vector instructions for each pair of the AVX-512 float64 loop, from csrc: distance, root, exp2 and two sums.
INSTRUCTIONS = {"smooth": 4 + 12 + 2, "rough": 20 + 7 + 12 + 2}


def keops(workload: Workload, x: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
    z = x / workload.lengthscale
    squared = ((LazyTensor(z[:, None]) - LazyTensor(z[None])) ** 2).sum(-1)
    return (-(squared / 2 if workload.kernel == "rbf" else squared.sqrt())).exp() @ v


def tiled(workload: Workload, x: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
    return torch.cat([kernel_rows(workload, rows, x) @ v for rows in x.split(1024 if x.is_cuda else 64)])


def table(n: int, device: str, dtype: torch.dtype) -> None:
    square = torch.ones(3000, 3000, dtype=dtype, device=device)
    header("kernel", "ours, s", "KeOps, s", "tiled torch, s", "ratio", "1e9 entries/s", "error", "share of peak")
    for name, instructions in INSTRUCTIONS.items():
        workload = WORKLOADS[name]
        x, v = workload.points(n, device).to(dtype), torch.randn(n, 1, dtype=dtype, device=device)
        ours = partial(kernel_matvec, workload.gpytorch_kernel().to(device), x, v)
        peers = partial(keops, workload, x, v), partial(tiled, workload, x, v)
        exact = tiled(workload, x.double(), v.double())
        error = ((ours() - exact).abs().max() / exact.abs().max()).item()
        mine, *theirs, product = best_times(ours, *peers, lambda: square @ square, rounds=6)
        # A matrix product issues one multiply-add for every two of its flops, and stands for the peak.
        share = f"{instructions * n * n / 2 / mine / (3000**3 / product):.0%}" if device == "cpu" else ""
        label = f"{workload.kernel}, d = {workload.dim}, {str(dtype)[6:]}"
        row(label, mine, *theirs, min(theirs) / mine, n * n / mine / 1e9, error, share)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=16384)
    warm_up()
    table(parser.parse_args().n, "cpu", torch.float64)
