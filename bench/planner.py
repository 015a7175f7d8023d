"""method="auto" beside each forced choice, set-up included.

A forced choice is stopped once it has taken 1.2 times as long as the best before it, and is shown as "-".
"""

import argparse
import contextlib
import signal
from functools import partial
from typing import Any, NoReturn

from gpsample_torch import CertificationError
from gpsample_torch.methods import CIQ

from .measure import best_times, header, row, timed, warm_up
from .workloads import WORKLOADS, certified_draw

FORCED = {
    "cholesky": "cholesky",
    "split": "split",
    "lowrank": "lowrank",
    "nystrom": CIQ("nystrom"),
    "vecchia": CIQ("vecchia"),
    "lanczos": "lanczos",
}


def give_up(*_: Any) -> NoReturn:
    raise TimeoutError


def within(limit: float, rounds: int, *problem: Any) -> float | None:
    signal.setitimer(signal.ITIMER_REAL, rounds * limit)
    try:
        with contextlib.suppress(TimeoutError, CertificationError, MemoryError, ValueError):
            return best_times(partial(certified_draw, *problem), rounds=rounds)[0]
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return None


def compare(name: str, n: int, draws: int) -> None:
    first, certificate = timed(partial(certified_draw, name, n, "auto", draws))
    rounds = min(15, max(1, int(4 / first)))
    auto = min(first, within(first, rounds, name, n, "auto", draws) or first) if first < 4 else first
    best, times = auto, []
    for method in FORCED.values():
        times.append(within(1.2 * best + 0.002, rounds, name, n, method, draws))
        best = min(best, times[-1] or best)
    finished = [seconds for seconds in times if seconds]
    route = certificate.preconditioner if certificate.method == "ciq" else certificate.method
    row(
        name, n, draws, route, auto, *(seconds or "-" for seconds in times), auto / min(finished) if finished else "< 1"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 2048, 16384])
    parser.add_argument("--draws", type=int, nargs="+", default=[1, 128])
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    options = parser.parse_args()
    signal.signal(signal.SIGALRM, give_up)
    warm_up()
    header("workload", "n", "draws", "auto chose", "auto, s", *FORCED, "auto / best")
    for size in options.sizes:
        for count in options.draws:
            for workload in options.workloads:
                compare(workload, size, count)
