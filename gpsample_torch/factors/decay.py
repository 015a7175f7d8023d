"""Extrapolates how the trace that a pivoted Cholesky factor leaves falls with its rank."""

import math

from .partial_cholesky import PartialCholesky

_USUAL_POWER = 0.5  # as for a smooth kernel in the plane
_LEAST_POWER, _MOST_POWER = 0.25, 1.5  # a few noisy rounds can suggest anything
_FITTED_FROM = 0.6  # of the rank reached
# This mix of the two laws is within a factor of two for most kernels, at five to ten times the rank seen.
_SMOOTH_SHARE, _MOST_GROWTH = 0.7, 1.5


def predicted_rank(factor: PartialCholesky, target: float) -> float:
    """Where trace(rank) = trace(0) exp(-c rank^p) reaches `target`, with c and p fitted to the last rounds."""
    start = factor.history[0][1]
    if factor.trace <= target or factor.trace >= start:
        return factor.rank if factor.trace <= target else math.inf
    fallen, power = math.log(start / factor.trace), _USUAL_POWER
    if earlier := [(rank, trace) for rank, trace in factor.history[1:-1] if trace < start]:
        rank, trace = min(earlier, key=lambda seen: abs(seen[0] - _FITTED_FROM * factor.rank))
        power = math.log(fallen / math.log(start / trace)) / math.log(factor.rank / rank)
    return factor.rank * (math.log(start / target) / fallen) ** (1 / min(_MOST_POWER, max(_LEAST_POWER, power)))


def extrapolated_trace(traces: list[float], rank: int) -> float:
    """What is left at `rank`, from the traces at ranks 0, 1, 2, ...

    Each doubling of the rank divides the trace by a constant for a rough kernel, and by ever more for a smooth one.
    """
    if rank < len(traces) or len(traces) < 3 or not 0 < traces[-1] < traces[len(traces) // 2] < traces[0]:
        return traces[min(rank, len(traces) - 1)]
    halfway, fallen = (math.log(traces[0] / traces[at]) for at in (len(traces) // 2, -1))
    doublings = math.log2(rank / (len(traces) - 1))
    rough, smooth = fallen + (fallen - halfway) * doublings, fallen * min(fallen / halfway, _MOST_GROWTH) ** doublings
    return traces[0] * math.exp(-(1 - _SMOOTH_SHARE) * rough - _SMOOTH_SHARE * smooth)
