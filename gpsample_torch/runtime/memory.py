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


def _card_headroom(device: torch.device) -> float:
    """Torch can hand back its cache, but for the gaps in blocks that are partly in use."""
    index = torch.cuda.current_device() if device.index is None else device.index
    (free, total), statistics = torch.cuda.mem_get_info(index), torch.cuda.memory_stats(index)
    reserved, allocated, gaps = (
        statistics.get(f"{kind}_bytes.all.current", 0) for kind in ("reserved", "allocated", "inactive_split")
    )
    allowed = torch.cuda.get_per_process_memory_fraction(index) * total
    return max(0, min(free + reserved, allowed) - allocated - gaps)


def available(device: torch.device) -> float:
    if device.type == "cuda":
        return _card_headroom(device)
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
