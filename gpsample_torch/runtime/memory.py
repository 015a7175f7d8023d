"""How much memory a device has left, and the refusal of work that needs more."""

import contextlib
import mmap
from pathlib import Path

import psutil
import torch

from .device import profile_of

_NOT_WORTH_ASKING = 2**26


def _container_headroom() -> float:
    """The operating system reports the host's memory, even where a cgroup allows less."""
    group = Path("/sys/fs/cgroup")
    try:
        usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int((group / "memory.max").read_text()) - int(usage["anon"])
    except (OSError, ValueError, KeyError):
        return float("inf")


def available(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min(psutil.virtual_memory().available, _container_headroom(), profile_of(device).memory)


def large_matrix(rows: int, cols: int, device: torch.device, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    """Uninitialised, and in huge pages if possible: first touching small ones can cost more than filling them."""
    size = dtype.itemsize * rows * cols
    if (
        profile_of(device).is_gpu
        or device.type != "cpu"
        or size < _NOT_WORTH_ASKING
        or not hasattr(mmap, "MADV_HUGEPAGE")
    ):
        return torch.empty(rows, cols, dtype=dtype, device=device)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(OSError):  # a kernel without them
        pages.madvise(mmap.MADV_HUGEPAGE)
    return torch.frombuffer(pages, dtype=dtype).view(rows, cols)


def readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def require(size: float, device: torch.device, purpose: str, remedy: str) -> None:
    if size > _NOT_WORTH_ASKING and size > (free := available(device)):
        raise MemoryError(
            f"{purpose} needs {readable(size)} of memory, but {device} has {readable(free)} free: {remedy}"
        )
