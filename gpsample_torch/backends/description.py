"""The form in which every back end receives a kernel: a sum of products of factors on features.

A factor reads `width` feature columns from `start`. With s their squared distance between two
points, r = sqrt(s) and p = r ln 2, its value is its weight, `params[slot]`, times

    RBF        2^-s                     RQ        (1 + s)^-alpha, with alpha = params[slot + 1]
    MATERN12   2^-r                     LINEAR    the dot product of the features
    MATERN32   (1 + p) 2^-r             CONSTANT  1
    MATERN52   (1 + p + p^2/3) 2^-r

Lengthscales, periods and the change to base 2 are all in the features.
"""

from collections.abc import Sequence
from typing import NamedTuple

RBF, MATERN12, MATERN32, MATERN52, RQ, LINEAR, CONSTANT = range(7)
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
