"""Two one-thread gloo ranks beside one, on `rough`. They take turns."""

import argparse
import cProfile
import os
import pstats
import statistics
import tempfile
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing

from gpsample_torch.cli.ranks import patient_threads

from .measure import header, row, timed
from .workloads import WORKLOADS

PARTS = {
    "kernel products": "_matvec_part",
    "set-up": "_prepare",
    "preconditioner": "_apply",
    "collectives and waiting": "_collective",
}


def draw(n: int, group: Any) -> Callable[[], Any]:
    sampler, x = WORKLOADS["rough"].sampler(process_group=group), WORKLOADS["rough"].points(n)
    return lambda: sampler(x, generator=torch.Generator().manual_seed(0))


def profiled(work: Callable[[], Any]) -> list[float]:
    """Seconds in all, and then in each of PARTS, which overlap."""
    profile = cProfile.Profile()
    seconds, _ = timed(lambda: profile.runcall(work))
    spent = pstats.Stats(profile).get_stats_profile().func_profiles
    return [seconds, *(spent[name].cumtime if name in spent else 0.0 for name in PARTS.values())]


def in_turn(measure: Callable[[Callable[[], Any]], Any], n: int) -> tuple[Any, Any]:
    """Rank 0 alone while the other sleeps, and then both."""
    alone = measure(draw(n, None)) if dist.get_rank() == 0 else None
    dist.barrier()
    return alone, measure(draw(n, dist.group.WORLD))


def report(profiles: tuple[list[float], list[float]], times: list[tuple[float, float]]) -> None:
    header("ranks", "seconds", *PARTS)
    for size, profile in enumerate(profiles, 1):
        row(size, *profile)
    header("round", "one rank, s", "two ranks, s", "ratio")
    lines = dict(enumerate(times, 1))
    for label, summary in (("best", min), ("median", statistics.median)):
        lines[label] = tuple(map(summary, zip(*times, strict=True)))
    for label, (one, two) in lines.items():
        row(label, one, two, one / two)


def rank_main(rank: int, n: int, rounds: int, folder: str) -> None:
    torch.set_num_threads(1)
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[rank % len(cores)]})  # or waking from a collective can put both ranks on one core
    with patient_threads():  # as the command does
        dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    profiles = in_turn(profiled, n)
    times = [in_turn(lambda work: timed(work)[0], n) for _ in range(rounds)]
    if rank == 0:
        report(profiles, times)
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=32768)
    parser.add_argument("--rounds", type=int, default=11)
    options = parser.parse_args()
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as store:
        torch.multiprocessing.spawn(rank_main, (options.n, options.rounds, store), nprocs=2)
