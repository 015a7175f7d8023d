"""Runs the command that the arguments name, and turns its errors into one line."""

import sys
import warnings
from collections.abc import Sequence

import torch
from torch.distributed import DistError

from ..backends.interface import KernelMismatchError
from ..certificate import CertificationError
from . import check, plan, sample, validate
from .arguments import Parser
from .interrupts import while_listening

_EXPECTED = (
    ValueError,
    OSError,
    MemoryError,
    torch.OutOfMemoryError,
    CertificationError,
    KernelMismatchError,
    DistError,
)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print("gpsample: warning:", message, file=sys.stderr)


def dispatch(argv: Sequence[str] | None) -> int:
    parser = Parser(prog="gpsample", description="Certified samples from Gaussian-process priors.")
    parser.add_version()
    commands = parser.add_subparsers(dest="command", required=True)
    for command in (sample, plan, validate, check):
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    try:
        options = parser.parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return while_listening(lambda: options.run(options))
    except _EXPECTED as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print("gpsample: error:", " ".join(message.split()) or "out of memory", file=sys.stderr)
        return 2
