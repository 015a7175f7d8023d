"""A sum of Gaussians as a table of polynomials in the squared distance s, for kernels that have no simple formula.

Each octave of s has 16 pieces, so the top 16 bits of a float64 name its piece, and the rest are the variable
x in [-1/2, 1/2). Row 0 holds the offset from those bits to a row, and the last row's number. Row 1 serves every smaller
s, and the last row every larger one.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..certificate.rounding import UNIT_ROUNDOFF, summation_error
from .mixture import Array, Mixture, matern, matern_reach

TERMS, PIECE_BITS = 8, 4
LOWEST_OCTAVE = -800
_PIECES, _BIAS = 2**PIECE_BITS, 1023
_WIDEST, _NARROWEST = 1e-30, 50.0  # beyond these exponents a Gaussian is its weight, or nothing
_NEGLIGIBLE = 1e-20
# An eighth derivative is at most (8 / e s)^8, so interpolation at Chebyshev's points misses by 9 roundings.
# Horner's rule and the coefficients, which come from differences, add a few more.
_FIT_ROUNDINGS = 24


class Lookup(NamedTuple):
    rows: Array
    error: float
    """Of a computed entry up to the last piece, if s is zero or at least 2^LOWEST_OCTAVE."""
    error_below: float
    """And for a smaller s."""


def tabulate(gaussians: Mixture, top: float) -> Lookup:
    """Up to this squared distance. The errors hold if no weight is negative."""
    weights, rates, size = gaussians.weights, 0.25 / gaussians.scales, float(np.abs(gaussians.weights).sum())
    last = math.floor(math.log2(top))
    octaves = np.arange(LOWEST_OCTAVE, last + 1)[::-8][::-1]
    losses = np.minimum(1, np.outer(2.0**octaves, rates)) @ np.abs(weights)
    start = max(0, int((losses <= UNIT_ROUNDOFF * size).sum()) - 1)
    first, nodes = int(octaves[start]), np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS) / 2
    middles, from_values = 1 + (np.arange(_PIECES) + 0.5) / _PIECES, np.linalg.inv(np.vander(nodes, increasing=True))
    rows, longest = np.zeros((_PIECES * (last + 1 - first) + 3, TERMS)), 0
    rows[0, :2], rows[1, 0] = (2 - _PIECES * (first + _BIAS), len(rows) - 1), math.fsum(weights)
    for octave, own in enumerate(rows[2:-1].reshape(-1, _PIECES, TERMS), first):
        low, high = np.searchsorted(rates, np.array([_WIDEST, _NARROWEST]) / 2.0**octave)
        exponents, longest = -(2.0**octave) * rates[low:high], max(longest, int(high - low))
        at_middles = weights[low:high] * np.exp(np.outer(middles, exponents))
        own[:] = at_middles @ (np.expm1(np.outer(exponents, nodes / _PIECES)) @ from_values.T)
        own[:, 0] += at_middles.sum(1) + math.fsum(weights[:low])
    error = size * (summation_error(longest) + _FIT_ROUNDINGS * UNIT_ROUNDOFF)
    return Lookup(rows, error, error + float(losses[start]))


@functools.lru_cache(maxsize=16)
def matern_lookup(order: float) -> Lookup:
    """Its errors are from the Matérn kernel itself, at any distance."""
    gaussians = matern(order, dims=1, error=_NEGLIGIBLE, ripple=math.inf, finest=2.0 ** (LOWEST_OCTAVE - 10))
    lookup = tabulate(gaussians, matern_reach(order, _NEGLIGIBLE) ** 2)
    own = gaussians.mean_rounding + 4 * _NEGLIGIBLE
    return Lookup(lookup.rows, lookup.error + own, lookup.error_below + own)
