"""Kernel entries inside a Triton program. description.py gives the formulas.

The parameters are called `hypers` in kernels, since Triton's launcher keeps the name `params` for itself.
"""

import math

import triton
import triton.language as tl

from .. import description
from .lookup import look_up

RBF = tl.constexpr(description.RBF)
MATERN12 = tl.constexpr(description.MATERN12)
MATERN32 = tl.constexpr(description.MATERN32)
MATERN52 = tl.constexpr(description.MATERN52)
RQ = tl.constexpr(description.RQ)
LINEAR = tl.constexpr(description.LINEAR)
CONSTANT = tl.constexpr(description.CONSTANT)
COSINE = tl.constexpr(description.COSINE)
WENDLAND = tl.constexpr(description.WENDLAND)
SPECTRAL = tl.constexpr(description.SPECTRAL)
MATERN = tl.constexpr(description.MATERN)
CANCELLATION = tl.constexpr(description.CANCELLATION)
DOT_DEPTH = tl.constexpr(16)  # the least that tl.dot takes
KIND, START, WIDTH, SLOT, ENDS_TERM = (tl.constexpr(field) for field in range(5))
# Always read through tl.full: a bare float that is bound to a name is rounded to float32.
LN2, LOG2E, TAU = tl.constexpr(math.log(2)), tl.constexpr(1 / math.log(2)), tl.constexpr(math.tau)
# sin(2 pi x) / x in powers of x^2, highest first. The library cosine would keep a stack for huge angles.
_SINE = tl.constexpr(tuple((-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)))


@triton.jit
def cosine_of_turns(turns: tl.tensor) -> tl.tensor:
    x = 0.25 - tl.abs(turns - tl.floor(turns + 0.5))
    series = tl.zeros(x.shape, x.dtype)
    for k in tl.static_range(11):
        series = series * (x * x) + tl.full((), _SINE[k], x.dtype)
    return x * series


@triton.jit
def whole_power(x: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """For 0 <= x <= 1, and zero at zero."""
    return tl.where(x > 0, tl.exp2(exponent * tl.log2(tl.where(x > 0, x, 1))), 0)


@triton.jit
def wave(z: tl.tensor, c: tl.tensor, s: tl.tensor, col: tl.tensor, components: tl.constexpr) -> tl.tensor:
    """One component of a spectral factor. `col` points at the column's z."""
    gap = z - tl.load(col)
    return tl.exp2(-gap * gap) * (c * tl.load(col + components) + s * tl.load(col + 2 * components))


@triton.jit
def _accumulate(s: tl.tensor, row: tl.tensor, col: tl.tensor, kind: tl.constexpr) -> tl.tensor:
    if kind == LINEAR:
        s += row * col
    else:
        gap = row - col
        s += gap * gap
    return s


@triton.jit
def separation(
    rows: tl.tensor, cols: tl.tensor, zero: tl.tensor, FACTORS: tl.constexpr, f: tl.constexpr, HELD: tl.constexpr
) -> tl.tensor:
    """Of factor f. `cols` points at points. So does `rows`, unless HELD: then it is coordinates in registers."""
    kind: tl.constexpr = FACTORS[f][KIND]
    start: tl.constexpr = FACTORS[f][START]
    stop: tl.constexpr = start + FACTORS[f][WIDTH]
    count: tl.constexpr = FACTORS[f][WIDTH] // 3
    s = zero
    if kind == SPECTRAL:  # its value, which `profile` passes on
        if HELD:
            for d in tl.static_range(start, start + count):
                s += wave(rows[d], rows[d + count], rows[d + 2 * count], cols + d, count)
        else:
            for d in tl.range(start, start + count, loop_unroll_factor=1):
                s += wave(tl.load(rows + d), tl.load(rows + d + count), tl.load(rows + d + 2 * count), cols + d, count)
    elif kind == MATERN:
        half: tl.constexpr = FACTORS[f][WIDTH] // 2
        if HELD:
            for d in tl.static_range(start, start + half):
                s = _accumulate(s, rows[d] - tl.load(cols + d), tl.load(cols + d + half) - rows[d + half], kind)
        else:
            for d in tl.range(start, start + half, loop_unroll_factor=1):
                leading = tl.load(rows + d) - tl.load(cols + d)
                s = _accumulate(s, leading, tl.load(cols + d + half) - tl.load(rows + d + half), kind)
    elif HELD:
        for d in tl.static_range(start, stop):
            s = _accumulate(s, rows[d], tl.load(cols + d), kind)
    else:
        for d in tl.range(start, stop, loop_unroll_factor=1):
            s = _accumulate(s, tl.load(rows + d), tl.load(cols + d), kind)
    return s


@triton.jit
def profile(s: tl.tensor, own_hypers: tl.tensor, lookup: tl.tensor, kind: tl.constexpr) -> tl.tensor:
    if kind == RBF:
        value = tl.exp2(-s)
    elif kind == RQ:
        lost = tl.where(s < 1, s - ((1 + s) - 1), 0)  # by the rounding of 1 + s, which alpha would multiply
        value = tl.exp2(-tl.load(own_hypers + 1) * (tl.log2(1 + s) + tl.full((), LOG2E, s.dtype) * lost))
    elif kind == LINEAR or kind == SPECTRAL:  # noqa: SIM109 (Triton has no `in`)
        value = s
    elif kind == COSINE:
        value = cosine_of_turns(tl.sqrt(s))
    elif kind == WENDLAND:
        r = tl.sqrt(tl.minimum(s, 1))
        polynomial = 1 + r * (tl.load(own_hypers + 2) + r * (tl.load(own_hypers + 3) + r * tl.load(own_hypers + 4)))
        value = whole_power(1 - r, tl.load(own_hypers + 1)) * polynomial
    elif kind == MATERN:
        value = look_up(lookup, s.to(tl.float64), False).to(s.dtype)
    elif kind == CONSTANT:
        value = tl.full(s.shape, 1, s.dtype)
    else:
        r = tl.sqrt(s)
        value = tl.exp2(-r)
        ln2 = tl.full((), LN2, s.dtype)
        if kind == MATERN32:
            value *= 1 + ln2 * r
        elif kind == MATERN52:
            value *= 1 + ln2 * r + ln2 * ln2 / 3 * s
    return value


@triton.jit
def entries(
    rows: tl.tensor,
    cols: tl.tensor,
    hypers: tl.tensor,
    lookup: tl.tensor,
    zero: tl.tensor,
    FACTORS: tl.constexpr,
    HELD: tl.constexpr,
) -> tl.tensor:
    """Shaped like `zero`. A lone factor's weight is left to `weighted`, which applies it to the sums."""
    if len(FACTORS) == 1:
        total = profile(separation(rows, cols, zero, FACTORS, 0, HELD), hypers, lookup, FACTORS[0][KIND])
    else:
        total, term = zero, zero + 1
        for f in tl.static_range(len(FACTORS)):
            own = hypers + FACTORS[f][SLOT]
            term *= tl.load(own) * profile(
                separation(rows, cols, zero, FACTORS, f, HELD), own, lookup, FACTORS[f][KIND]
            )
            if FACTORS[f][ENDS_TERM]:
                total, term = total + term, zero + 1
    return total


@triton.jit
def entries_by_products(
    rows: tl.tensor, cols: tl.tensor, hypers: tl.tensor, lookup: tl.tensor, zero: tl.tensor, FACTORS: tl.constexpr
) -> tl.tensor:
    """`entries` of a lone radial factor, whose points end in their squared norm. A tile that cancels is done again."""
    width: tl.constexpr = FACTORS[0][WIDTH]
    products = zero
    for first in tl.range(0, width, DOT_DEPTH, loop_unroll_factor=1):
        axis = first + tl.arange(0, DOT_DEPTH)
        left = tl.load(rows + axis[None, :], mask=axis[None, :] < width, other=0)
        right = tl.load(cols + axis[:, None], mask=axis[:, None] < width, other=0)
        products = tl.dot(left, right, products, input_precision="ieee", out_dtype=zero.dtype)
    norms = tl.load(rows + width)
    s = norms + tl.load(cols + width) - 2 * products
    if tl.min(s - CANCELLATION * norms) < 0:
        s = separation(rows, cols, zero, FACTORS, 0, False)
    return profile(s, hypers, lookup, FACTORS[0][KIND])


@triton.jit
def weighted(sums: tl.tensor, hypers: tl.tensor, FACTORS: tl.constexpr) -> tl.tensor:
    if len(FACTORS) == 1:
        sums *= tl.load(hypers).to(sums.dtype)
    return sums
