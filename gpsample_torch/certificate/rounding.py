"""The model of float64 rounding that the bounds rest on."""

import math

UNIT_ROUNDOFF = 2.0**-53


def summation_error(terms: float) -> float:
    """min(m, 4 sqrt(m)) u, for m = terms + 2: a sum of this many products errs by that, times their absolute sum."""
    return min(terms + 2, 4 * math.sqrt(terms + 2)) * UNIT_ROUNDOFF
