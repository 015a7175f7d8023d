"""The Jacobi-elliptic rule  x^(-1/2) ~ sum_q w_q / (x + t_q)  on an interval [lo, hi]."""

import math
from typing import NamedTuple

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


def quadrature(lo: float, hi: float, points: int, device: torch.device) -> Quadrature:
    """The midpoint rule in z, after substituting t = lo * sc(z)^2 in the Stieltjes integral.

    dn and cs are summed from their poles, as hyperbolic series. Those work from lo/hi itself, which
    the elliptic parameter 1 - lo/hi would round away.
    """
    real, imaginary = _quarter_periods(lo, hi)
    rate = math.pi / (2 * imaginary)
    nodes = (torch.arange(points, dtype=torch.float64, device=device) + 0.5) / points
    periods = torch.arange(-_PERIODS, _PERIODS + 1, dtype=torch.float64, device=device)
    arguments = (nodes[:, None] - 2 * periods) * (rate * real)
    dn = rate * arguments.cosh().reciprocal().sum(-1)
    sc_squared = (rate * arguments.sinh().reciprocal().sum(-1)) ** -2
    weights = 2 * real * math.sqrt(lo) / (math.pi * points) * dn * (1 + sc_squared)
    decay = 2 * math.pi * points * imaginary / real
    return Quadrature(lo * sc_squared, weights, 4 * math.exp(-decay) / -math.expm1(-decay) + _NODE_ROUNDING)
