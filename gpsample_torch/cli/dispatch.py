"""Runs the command that the arguments name, and turns its errors into one line."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence

from .interrupts import while_listening
from .options import build_parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print("gpsample: warning:", message, file=sys.stderr)


def _failed(error: Exception) -> int:
    message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
    print("gpsample: error:", " ".join(message.split()) or "out of memory", file=sys.stderr)
    return 2


def _run(options: argparse.Namespace) -> int:
    """Only now is torch imported, which takes seconds."""
    import torch
    from torch.distributed import DistError

    with warnings.catch_warnings():
        # Importing GPyTorch raises this, and a user of the command can do nothing about it.
        warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
        from ..backends.interface import KernelMismatchError
        from ..certificate import CertificationError

        command = importlib.import_module(f".{options.command}", __package__)
    expected = CertificationError, KernelMismatchError, DistError, torch.OutOfMemoryError
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return while_listening(lambda: command.run(options))
    except (ValueError, OSError, MemoryError, *expected) as error:
        return _failed(error)


def dispatch(argv: Sequence[str] | None) -> int:
    try:
        options = build_parser().parse_args(argv)
    except ValueError as error:
        return _failed(error)
    return _run(options)
