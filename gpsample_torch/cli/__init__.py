"""The `gpsample` command. Exit status: 0 done, 1 a test or check failed, 2 an error, 130 interrupted."""

from collections.abc import Sequence

from .dispatch import dispatch
from .interrupts import exit_on_interrupt

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    with exit_on_interrupt():
        return dispatch(argv)
