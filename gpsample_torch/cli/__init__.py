"""The `gpsample` command. Exit status: 0 done, 1 a test or check failed, 2 an error, 130 interrupted."""

from collections.abc import Sequence

from .interrupts import exit_on_interrupt

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    with exit_on_interrupt():
        from .dispatch import dispatch  # only now, since importing torch takes seconds

        return dispatch(argv)
