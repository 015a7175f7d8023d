"""method="auto" in 4 to 40 dimensions beside dense Cholesky: one draw, set-up included.

The planner's constants were fitted on seeds 1 to 3. Cholesky takes the same time for every problem of a size, so it
is timed once for every few of them, which follows the machine's slow spells.
"""

import argparse
import statistics
from collections.abc import Sequence

import torch

from gpsample_torch import Certificate

from .measure import header, row, timed, warm_up
from .problems import HARD_CASES, LARGE_CASE, LARGE_SIZE, Case, random_cases
from .workloads import Workload, dense_factor

_SIZE, _CASES_PER_CHOLESKY, _PEERS_SIZE = 12_000, 10, 16_384
_PARTS = ("random", "hard", "large")


def cholesky_seconds(case: Case, n: int) -> float:
    x, workload = case.points(n), Workload(case.kernel, case.dim, case.lengthscale, max(case.noise, 1e-8))
    return timed(lambda: dense_factor(workload, x) @ torch.randn_like(x[:, 0]))[0]


def route_of(certificate: Certificate) -> str:
    name = certificate.preconditioner if certificate.method == "ciq" else certificate.method
    return f"{name} {certificate.rank or ''}".strip()


def compare(case: Case, n: int, peer: float) -> float:
    x = case.points(n)
    seconds, (_, certificate) = timed(lambda: case.sampler().prepare(x).draw())
    row(*case[:5], route_of(certificate), certificate.matvecs, seconds, peer, peer / seconds)
    return peer / seconds


def table(cases: Sequence[Case], n: int, peers_size: int) -> None:
    header(*Case._fields[:5], "route", "matvecs", "seconds", "Cholesky, s", "times as fast")
    ratios = []
    for start in range(0, len(cases), _CASES_PER_CHOLESKY):
        peer = cholesky_seconds(cases[start], peers_size)
        ratios += [compare(case, n, peer) for case in cases[start : start + _CASES_PER_CHOLESKY]]
    print(f"\ngeometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=4)
    parser.add_argument("--parts", nargs="+", default=_PARTS, choices=_PARTS)
    options = parser.parse_args()
    warm_up()
    if "random" in options.parts:
        table(random_cases(options.seed), _SIZE, _SIZE)
    if "hard" in options.parts:
        table(HARD_CASES, _SIZE, _SIZE)
    if "large" in options.parts:
        table([LARGE_CASE], LARGE_SIZE, _PEERS_SIZE)
