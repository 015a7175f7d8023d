"""The memory that the operating system has left, and the words for too little. It imports no torch."""

from collections.abc import Callable
from pathlib import Path

import psutil

WORTH_ASKING = 2**26
"""Bytes below which asking the system would cost more than the work."""


def _container_headroom() -> float:
    """The operating system reports the host's memory, even where a cgroup allows less."""
    group = Path("/sys/fs/cgroup")
    try:
        usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int((group / "memory.max").read_text()) - int(usage["anon"])
    except (OSError, ValueError, KeyError):
        return float("inf")


def available() -> float:
    return min(psutil.virtual_memory().available, _container_headroom())


def readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def require(size: float, purpose: str, remedy: str, place: str = "cpu", free: Callable[[], float] = available) -> None:
    if size > WORTH_ASKING and size > (left := free()):
        raise MemoryError(
            f"{purpose} needs {readable(size)} of memory, but {place} has {readable(left)} free: {remedy}"
        )
