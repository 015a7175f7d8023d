"""Joins the other ranks, if torchrun started this process."""

import contextlib
import datetime
import os
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist


@contextlib.contextmanager
def patient_threads() -> Iterator[None]:
    """Threads started in here do not preempt others when they wake. Linux only.

    When ranks keep every core busy, a waking gloo thread can displace the one that it is waiting
    for, and the collective then loses a time slice of some milliseconds.
    """
    with contextlib.ExitStack() as restore:
        with contextlib.suppress(AttributeError, OSError):  # another system, or a sandbox that forbids it
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                restore.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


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
    backend = "nccl" if device.type == "cuda" else "gloo"
    with patient_threads() if backend == "gloo" else contextlib.nullcontext():
        dist.init_process_group(backend, timeout=datetime.timedelta(seconds=timeout))
    try:
        yield dist.group.WORLD, device
    finally:
        dist.destroy_process_group()
