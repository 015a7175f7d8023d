"""Joins the other ranks, if torchrun started this process."""

import contextlib
import datetime
import os
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist


@contextlib.contextmanager
def launched_ranks(device: torch.device, timeout: float) -> Iterator[tuple[Any, torch.device]]:
    """The process group, or None, and this rank's device."""
    if not 0 < timeout < 1e9:
        raise ValueError(f"--timeout must be a positive number of seconds, got {timeout}")
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "MASTER_ADDR" not in os.environ:
        yield None, device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index)
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=datetime.timedelta(seconds=timeout))
    try:
        yield dist.group.WORLD, device
    finally:
        dist.destroy_process_group()
