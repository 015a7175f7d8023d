"""Ctrl-C ends the command at once, whatever it is doing."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import NoReturn

PUBLISHING = threading.Lock()
"""Held while files are being put in place, so that Ctrl-C does not cut that short."""


def _exit(*_: object) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    PUBLISHING.acquire(timeout=30)
    with contextlib.suppress(OSError):
        os.write(2, b"gpsample: interrupted\n")  # print could be what was interrupted
    os._exit(130)  # the work may be inside a call that cannot be cancelled


@contextlib.contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """A KeyboardInterrupt would not do: an import may catch it, or turn it into another error."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # the caller has its own plans for the signal
        return
    signal.signal(signal.SIGINT, _exit)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def while_listening(work: Callable[[], int]) -> int:
    """Python hears a signal only between calls, so the work goes to a thread while this one listens."""
    outcome: Future[int] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=run, daemon=True)
    worker.start()
    while not wait([outcome], timeout=0.1).done:
        pass
    worker.join()
    return outcome.result()
