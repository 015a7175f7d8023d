"""Extrapolates how the trace that a pivoted Cholesky factor leaves falls with its rank."""

import math

from .partial_cholesky import PartialCholesky

_USUAL_POWER = 0.5  # as for a smooth kernel in the plane
_LEAST_POWER, _MOST_POWER = 0.25, 1.5  # a few noisy rounds can suggest anything
_FITTED_FROM = 0.6  # of the rank reached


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


def extrapolated_trace(factor: PartialCholesky, rank: int) -> float:
    """The weighted trace left at `rank`, by a power law through the part of the decay seen so far."""
    later = next((seen for seen in factor.history if seen[0] >= rank), factor.history[-1])
    earlier = min(factor.history, key=lambda seen: abs(seen[0] - later[0] / 2))
    if rank == 0 or later[1] == 0 or earlier[0] == later[0]:
        return factor.history[0][1] if rank == 0 else later[1]
    exponent = math.log(earlier[1] / later[1]) / math.log((later[0] + 1) / (earlier[0] + 1))
    return min(factor.history[0][1], later[1] * ((later[0] + 1) / (rank + 1)) ** exponent)
