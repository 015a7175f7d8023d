"""Kernel entries inside a Triton program. description.py gives the formulas.

The parameters are called `hypers` in kernels, since Triton's launcher keeps the name `params` for itself.
"""

import math

import triton
import triton.language as tl

from .. import description

RBF = tl.constexpr(description.RBF)
MATERN12 = tl.constexpr(description.MATERN12)
MATERN32 = tl.constexpr(description.MATERN32)
MATERN52 = tl.constexpr(description.MATERN52)
RQ = tl.constexpr(description.RQ)
LINEAR = tl.constexpr(description.LINEAR)
CONSTANT = tl.constexpr(description.CONSTANT)
KIND, START, WIDTH, SLOT, ENDS_TERM = (tl.constexpr(field) for field in range(5))
# Always read through tl.full: a bare float that is bound to a name is rounded to float32.
LN2 = tl.constexpr(math.log(2))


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
    s = zero
    if HELD:
        for d in tl.static_range(start, stop):
            s = _accumulate(s, rows[d], tl.load(cols + d), kind)
    else:
        for d in tl.range(start, stop, loop_unroll_factor=1):
            s = _accumulate(s, tl.load(rows + d), tl.load(cols + d), kind)
    return s


@triton.jit
def profile(s: tl.tensor, own_hypers: tl.tensor, kind: tl.constexpr) -> tl.tensor:
    if kind == RBF:
        value = tl.exp2(-s)
    elif kind == RQ:
        value = tl.exp2(-tl.load(own_hypers + 1) * tl.log2(1 + s))
    elif kind == LINEAR:
        value = s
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
    rows: tl.tensor, cols: tl.tensor, hypers: tl.tensor, zero: tl.tensor, FACTORS: tl.constexpr, HELD: tl.constexpr
) -> tl.tensor:
    """Shaped like `zero`. A lone factor's weight is left to `weighted`, which applies it to the sums."""
    if len(FACTORS) == 1:
        total = profile(separation(rows, cols, zero, FACTORS, 0, HELD), hypers, FACTORS[0][KIND])
    else:
        total, term = zero, zero + 1
        for f in tl.static_range(len(FACTORS)):
            own = hypers + FACTORS[f][SLOT]
            term *= tl.load(own) * profile(separation(rows, cols, zero, FACTORS, f, HELD), own, FACTORS[f][KIND])
            if FACTORS[f][ENDS_TERM]:
                total, term = total + term, zero + 1
    return total


@triton.jit
def weighted(sums: tl.tensor, hypers: tl.tensor, FACTORS: tl.constexpr) -> tl.tensor:
    if len(FACTORS) == 1:
        sums *= tl.load(hypers).to(sums.dtype)
    return sums
