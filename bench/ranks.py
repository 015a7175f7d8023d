"""Two one-thread gloo ranks beside one, on `rough`."""

import argparse
import cProfile
import os
import pstats
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing

from .measure import header, row, timed
from .workloads import WORKLOADS

PARTS = {"kernel products": "_matvec_part", "set-up": "_prepare", "collectives and waiting": "_collective"}


def rank_main(rank: int, size: int, n: int, folder: str) -> None:
    torch.set_num_threads(1)
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[rank % len(cores)]})  # or waking from a collective can put both ranks on one core
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    sampler, x = WORKLOADS["rough"].sampler(process_group=dist.group.WORLD), WORKLOADS["rough"].points(n)
    dist.barrier()
    profile = cProfile.Profile()
    seconds, _ = timed(lambda: profile.runcall(sampler, x))
    spent = pstats.Stats(profile).get_stats_profile().func_profiles
    parts = [spent[name].cumtime if name in spent else 0.0 for name in PARTS.values()]
    row(f"{rank + 1} of {size}", seconds, *parts)
    if rank == 0:
        Path(folder, "seconds").write_text(str(seconds))
    dist.destroy_process_group()


def seconds_on(size: int, n: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(rank_main, (size, n, folder), nprocs=size)
        return float(Path(folder, "seconds").read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=32768)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    header("rank", "seconds", *PARTS)
    one, two = (seconds_on(size, parser.parse_args().n) for size in (1, 2))
    header("one rank, s", "two ranks, s", "ratio")
    row(one, two, one / two)
