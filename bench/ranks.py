"""Two one-thread gloo ranks beside one, on `rough`. They take turns, and the best time of each counts."""

import argparse
import cProfile
import os
import pstats
import tempfile
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing

from .measure import header, row, timed
from .workloads import WORKLOADS

PARTS = {
    "kernel products": "_matvec_part",
    "set-up": "_prepare",
    "preconditioner": "_apply",
    "collectives and waiting": "_collective",
}


def profiled_draw(n: int, group: Any) -> list[float]:
    """Seconds in all, and then in each of PARTS, which overlap."""
    sampler, x = WORKLOADS["rough"].sampler(process_group=group), WORKLOADS["rough"].points(n)
    profile, generator = cProfile.Profile(), torch.Generator().manual_seed(0)
    seconds, _ = timed(lambda: profile.runcall(sampler, x, generator=generator))
    spent = pstats.Stats(profile).get_stats_profile().func_profiles
    return [seconds, *(spent[name].cumtime if name in spent else 0.0 for name in PARTS.values())]


def rank_main(rank: int, n: int, rounds: int, folder: str) -> None:
    torch.set_num_threads(1)
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[rank % len(cores)]})  # or waking from a collective can put both ranks on one core
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    times = []
    for turn in range(rounds):
        alone = profiled_draw(n, None) if rank == 0 else []
        dist.barrier()
        shared = profiled_draw(n, dist.group.WORLD)
        if rank == 0:
            row(turn + 1, 1, *alone)
            row(turn + 1, 2, *shared)
            times.append((alone[0], shared[0]))
    if rank == 0:
        one, two = map(min, zip(*times, strict=True))
        header("one rank, s", "two ranks, s", "ratio", "in each round")
        row(one, two, one / two, ", ".join(f"{a / b:.2f}" for a, b in times))
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=32768)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    header("round", "ranks", "seconds", *PARTS)
    with tempfile.TemporaryDirectory() as store:
        torch.multiprocessing.spawn(rank_main, (options.n, options.rounds, store), nprocs=2)
