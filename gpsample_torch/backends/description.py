"""The form in which every back end receives a kernel: a sum of products of factors on features.

A factor reads `width` feature columns from `start`. With s their squared distance between two
points, r = sqrt(s) and p = r ln 2, its value is its weight, `params[slot]`, times

    RBF        2^-s                     RQ        (1 + s)^-alpha
    MATERN12   2^-r                     LINEAR    the dot product of the features
    MATERN32   (1 + p) 2^-r             CONSTANT  1
    MATERN52   (1 + p + p^2/3) 2^-r     COSINE    cos(2 pi r)

    WENDLAND   max(1 - r, 0)^m (1 + c1 r + c2 r^2 + c3 r^3)
    SPECTRAL   sum_q 2^-(z_q - z'_q)^2 (c_q c'_q + s_q s'_q), on the features (z_1 .. z_Q, c_1 .. c_Q, s_1 .. s_Q)
    MATERN     2^(1 - nu) p^nu K_nu(p) / Gamma(nu), on features whose second half refines the first

RQ's alpha, and WENDLAND's m, c1, c2 and c3, follow the weight in `params`. The last four have no gradient.
Lengthscales, periods and the change to base 2 are all in the features.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

RBF, MATERN12, MATERN32, MATERN52, RQ, LINEAR, CONSTANT, COSINE, WENDLAND, SPECTRAL, MATERN = range(11)
SHAPE_PARAMETERS = {RQ: 1, WENDLAND: 4}
MATERN_ORDERS = {MATERN12: 0.5, MATERN32: 1.5, MATERN52: 2.5}
RADIAL = (RBF, MATERN12, MATERN32, MATERN52, RQ, MATERN)
MAX_FACTORS = 32

CANCELLATION = 1 / 16
"""A squared distance that comes from a dot product, and is below this share of a squared norm, is computed again."""

NEAR_TILE = 8
"""The most points that share their ranges of neighbours."""
BLOCK_SIDES = {1: 16, 2: 16, 3: 8}
"""A lattice is stored in cubes of this many nodes a side, by dimension. Smaller ones would follow the points more
closely, but cost more to keep track of than to fill."""
LARGEST_RADIUS = 20
"""Of a window, in nodes."""


class Factor(NamedTuple):
    kind: int
    start: int
    width: int
    slot: int
    ends_term: int


def factors_of(table: Sequence[int]) -> list[Factor]:
    """Operators take the factors as one flat list of integers. With a MATERN factor, it ends in the bits of nu."""
    size = len(Factor._fields)
    return [Factor(*table[at : at + size]) for at in range(0, len(table) - size + 1, size)]


def allows_products(table: Sequence[int], dims: int) -> bool:
    """Whether the kernel is a closed form in the one distance between all of the features."""
    first, *others = factors_of(table)
    return not others and first.kind <= RQ and first.width == dims


def table_of(factors: Sequence[Factor], order: float = 0.0) -> list[int]:
    return [value for factor in factors for value in factor] + [*struct.unpack("q", struct.pack("d", order))] * (
        order > 0
    )


def order_of(table: Sequence[int]) -> float:
    """Zero if there is no MATERN factor."""
    return struct.unpack("d", struct.pack("q", table[-1]))[0] if len(table) % len(Factor._fields) else 0.0
