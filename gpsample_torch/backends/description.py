"""The form in which every back end receives a kernel: a sum of products of factors on features.

A factor reads `width` feature columns from `start`. With s their squared distance between two
points, r = sqrt(s) and p = r ln 2, its value is its weight, `params[slot]`, times

    RBF        2^-s                     RQ        (1 + s)^-alpha
    MATERN12   2^-r                     LINEAR    the dot product of the features
    MATERN32   (1 + p) 2^-r             CONSTANT  1
    MATERN52   (1 + p + p^2/3) 2^-r     COSINE    cos(2 pi r)

    WENDLAND   max(1 - r, 0)^m (1 + c1 r + c2 r^2 + c3 r^3)
    SPECTRAL   sum_q 2^-(z_q - z'_q)^2 (c_q c'_q + s_q s'_q), on the features (z_1 .. z_Q, c_1 .. c_Q, s_1 .. s_Q)

RQ's alpha, and WENDLAND's m, c1, c2 and c3, follow the weight in `params`. The last four have no gradient.
Lengthscales, periods and the change to base 2 are all in the features.
"""

from collections.abc import Sequence
from typing import NamedTuple

RBF, MATERN12, MATERN32, MATERN52, RQ, LINEAR, CONSTANT, COSINE, WENDLAND, SPECTRAL = range(10)
SHAPE_PARAMETERS = {RQ: 1, WENDLAND: 4}
MAX_FACTORS = 32


class Factor(NamedTuple):
    kind: int
    start: int
    width: int
    slot: int
    ends_term: int


def factors_of(table: Sequence[int]) -> list[Factor]:
    """Operators take the factors as one flat list of integers."""
    size = len(Factor._fields)
    return [Factor(*table[at : at + size]) for at in range(0, len(table), size)]
