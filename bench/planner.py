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

from .measure import best_times, header, row, warm_up
from .workloads import WORKLOADS, certified_draw

FORCED = {
    "cholesky": "cholesky",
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
        with contextlib.suppress(TimeoutError, CertificationError, MemoryError):
            return best_times(partial(certified_draw, *problem), rounds=rounds)[0]
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return None


def compare(name: str, n: int, draws: int) -> None:
    rounds, chosen = 15 if n < 1000 else 5 if n < 5000 else 1, []
    (auto,) = best_times(lambda: chosen.append(certified_draw(name, n, "auto", draws)), rounds=rounds)
    best, times = auto, []
    for method in FORCED.values():
        times.append(within(1.2 * best + 0.002, rounds, name, n, method, draws))
        best = min(best, times[-1] or best)
    finished = [seconds for seconds in times if seconds]
    route = chosen[0].preconditioner if chosen[0].method == "ciq" else chosen[0].method
    row(
        name, n, draws, route, auto, *(seconds or "-" for seconds in times), auto / min(finished) if finished else "< 1"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 2048, 16384])
    signal.signal(signal.SIGALRM, give_up)
    warm_up()
    header("workload", "n", "draws", "auto chose", "auto, s", *FORCED, "auto / best")
    for size in parser.parse_args().sizes:
        for count in (1, 128):
            for workload in WORKLOADS:
                compare(workload, size, count)
