"""Two one-thread gloo ranks beside one, on `rough`."""

import argparse
import os
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing

from .measure import header, row, timed
from .workloads import WORKLOADS


def rank_main(rank: int, size: int, n: int, folder: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    sampler, x = WORKLOADS["rough"].sampler(process_group=dist.group.WORLD), WORKLOADS["rough"].points(n)
    dist.barrier()
    seconds, _ = timed(lambda: sampler(x))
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
    one, two = (seconds_on(size, parser.parse_args().n) for size in (1, 2))
    header("one rank, s", "two ranks, s", "ratio")
    row(one, two, one / two)
