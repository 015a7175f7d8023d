"""The `gpsample` command. Exit status: 0 done, 1 a data set was rejected, 2 an error, 130 interrupted."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait

from torch.distributed import DistError

from ..certificate import CertificationError
from . import plan, sample, validate
from .arguments import Parser

__all__ = ["main"]


def _interruptibly(work: Callable[[], int]) -> int:
    """Python hears Ctrl-C only between calls, so the work goes to a thread while this one listens."""
    outcome: Future[int] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=run, daemon=True)
    try:
        worker.start()
        while not wait([outcome], timeout=0.1).done:
            pass
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sample.PUBLISHING.acquire(timeout=30)  # files already being put in place are finished
        print("gpsample: interrupted", file=sys.stderr, flush=True)
        os._exit(130)  # the worker may be inside a call that cannot be cancelled
    worker.join()
    return outcome.result()


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="gpsample", description="Certified samples from Gaussian-process priors.")
    parser.add_version()
    commands = parser.add_subparsers(dest="command", required=True)
    for command in (sample, plan, validate):
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    try:
        options = parser.parse_args(argv)
        return _interruptibly(lambda: options.run(options))
    except (ValueError, OSError, MemoryError, CertificationError, DistError) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print("gpsample: error:", " ".join(message.split()) or "out of memory", file=sys.stderr)
        return 2
