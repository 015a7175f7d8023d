"""The Jacobi-elliptic rule  x^(-1/2) ~ sum_q w_q / (x + t_q)  on an interval [lo, hi]."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Neighbouring periods fall off by exp(-pi) or faster, since the interval is widened to hi >= 2 lo.
_PERIODS = 14
_NODE_ROUNDING = 2e-14


class Quadrature(NamedTuple):
    shifts: Tensor
    weights: Tensor
    error: float
    """Bounds the relative error of x^(-1/2), and so of x^(1/2), over the interval."""


def _quarter_period(complementary_modulus: float) -> float:
    """K(k) from k' = sqrt(1 - k^2), by the arithmetic-geometric mean."""
    a, b = 1.0, complementary_modulus
    while abs(a - b) > 1e-15 * a:
        a, b = (a + b) / 2, math.sqrt(a * b)
    return math.pi / (a + b)


def _quarter_periods(lo: float, hi: float) -> tuple[float, float]:
    if not 0 < lo <= hi < math.inf:
        raise ValueError(f"the spectrum must satisfy 0 < lo <= hi < inf, got [{lo}, {hi}]")
    ratio = min(lo / hi, 0.5)
    return _quarter_period(math.sqrt(ratio)), _quarter_period(math.sqrt(1 - ratio))


def points_needed(lo: float, hi: float, error: float) -> int:
    """The fewest nodes whose relative error, rounding aside, is at most `error`."""
    real, imaginary = _quarter_periods(lo, hi)
    return max(1, math.ceil(math.log1p(4 / max(error, 1e-16)) * real / (2 * math.pi * imaginary)))


def quadratures(rules: Sequence[tuple[float, float, int]], device: torch.device) -> tuple[Tensor, Tensor, list[float]]:
    """For each (lo, hi, points), the midpoint rule in z, after substituting t = lo * sc(z)^2 in the Stieltjes integral.

    Shifts and weights are (B, Q), and a shorter rule repeats its last shift with no weight. dn and cs are summed from
    their poles, as hyperbolic series. Those work from lo/hi itself, which the parameter 1 - lo/hi would round away.
    """
    table, errors = [], []
    for lo, hi, points in rules:
        real, imaginary = _quarter_periods(lo, hi)
        rate, decay = math.pi / (2 * imaginary), 2 * math.pi * points * imaginary / real
        table.append((lo, points, rate, rate * real, 2 * real * math.sqrt(lo) / (math.pi * points)))
        errors.append(4 * math.exp(-decay) / -math.expm1(-decay) + _NODE_ROUNDING)
    options: dict[str, Any] = {"dtype": torch.float64, "device": device}
    lows, counts, rates, steps, gains = torch.tensor(table, **options).split(1, 1)
    places = torch.arange(max(points for *_, points in rules), **options)
    nodes = (places.minimum(counts - 1) + 0.5) / counts
    arguments = (nodes[..., None] - 2 * torch.arange(-_PERIODS, _PERIODS + 1, **options)) * steps[..., None]
    dn = rates * arguments.cosh().reciprocal().sum(-1)
    sc_squared = (rates * arguments.sinh().reciprocal().sum(-1)) ** -2
    return lows * sc_squared, gains * dn * (1 + sc_squared) * (places < counts), errors


def quadrature(lo: float, hi: float, points: int, device: torch.device) -> Quadrature:
    shifts, weights, errors = quadratures([(lo, hi, points)], device)
    return Quadrature(shifts[0], weights[0], errors[0])
