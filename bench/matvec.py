"""kernel_matvec with one right-hand side, beside KeOps and tiled torch."""

import argparse
from functools import partial

import torch
from pykeops.torch import LazyTensor

from gpsample_torch.ops import kernel_matvec

from .measure import best_times, header, row, warm_up
from .peak import multiply_adds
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
    header("kernel", "ours, s", "KeOps, s", "tiled torch, s", "ratio", "1e9 entries/s", "error")
    for name in INSTRUCTIONS:
        workload = WORKLOADS[name]
        x, v = workload.points(n, device).to(dtype), torch.randn(n, 1, dtype=dtype, device=device)
        ours = partial(kernel_matvec, workload.gpytorch_kernel().to(device), x, v)
        peers = partial(keops, workload, x, v), partial(tiled, workload, x, v)
        exact = tiled(workload, x.double(), v.double())
        error = ((ours() - exact).abs().max() / exact.abs().max()).item()
        mine, *theirs = best_times(ours, *peers, rounds=6)
        label = f"{workload.kernel}, d = {workload.dim}, {str(dtype)[6:]}"
        row(label, mine, *theirs, min(theirs) / mine, n * n / mine / 1e9, error)


def shares_of_peak(n: int) -> None:
    """Of the rate of vector instructions, where a multiply-add counts once. A matrix product is there to compare."""
    square, v = torch.ones(2000, 2000, dtype=torch.float64), torch.randn(n, 1, dtype=torch.float64)
    works = {
        "multiply-adds in registers": multiply_adds(),
        "torch's matrix product": (lambda: square @ square, 2000**3),
    }
    for name, instructions in INSTRUCTIONS.items():
        workload = WORKLOADS[name]
        product = partial(kernel_matvec, workload.gpytorch_kernel(), workload.points(n), v)
        works[f"matvec, {workload.kernel}, d = {workload.dim}"] = product, instructions * n * n / 2
    times = best_times(*(work for work, _ in works.values()), rounds=20)
    rates = [count / seconds for (_, count), seconds in zip(works.values(), times, strict=True)]
    header("float64 work", "1e9 operations/s", "share of peak")
    for label, rate in zip(works, rates, strict=True):
        row(label, rate / 1e9, f"{rate / rates[0]:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=16384)
    warm_up()
    table(parser.parse_args().n, "cpu", torch.float64)
    if torch.backends.cpu.get_cpu_capability() == "AVX512":
        shares_of_peak(parser.parse_args().n)
