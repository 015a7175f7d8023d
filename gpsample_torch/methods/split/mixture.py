"""A radial kernel as a positive sum of Gaussians: k(r) = sum_j w_j exp(-r^2 / (4 t_j)), with k(0) = 1.

Matérn and RQ kernels are integrals over the scale t. The trapezoid rule in log t turns them into sums.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray
from scipy.special import digamma, gammaln, loggamma

from ...backends.description import MATERN_ORDERS, RBF, RQ
from ...certificate.rounding import UNIT_ROUNDOFF

Array = NDArray[np.float64]

LEFT_OUT = 1e-30
"""A bound on the variance of the Gaussians beyond the ends of a mixture."""
_LAST_LOG_WEIGHT = -80.0  # beyond it the weights fall by a tenth or more a step, or faster than geometrically
_LEAST_EXPONENT = -200.0  # far below any tolerance, and clear of subnormal numbers, which are slow
_DECAY = math.log(2)  # of a Matérn kernel in its features, which is 2^-r times a polynomial
_LONGEST_STEP, _STEP_RATIO = 0.9, 2 ** (-1 / 16)  # steps come from a list, so that a plan is locally constant
_MATERN_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, _DECAY], 2.5: [1.0, _DECAY, _DECAY**2 / 3]}


class ClosedForm(NamedTuple):
    """2^-(r^power) p(r)."""

    coefficients: Array
    power: int


class Mixture(NamedTuple):
    scales: Array
    """The t_j, longest first."""
    weights: Array
    slopes: Array
    """The derivatives of the weights' logarithms in the kernel's shape parameter."""
    spectral_error: float = 0.0
    """The relative error of its spectral density, at every frequency."""
    entry_error: float = 0.0
    ripple: float = 0.0
    """The trapezoid rule makes its fine end oscillate in log r, by about this share of that end's variance."""
    closed_form: ClosedForm | None = None
    """Of the kernel itself. It stands for the Gaussians as long as they are all together."""

    @property
    def variance(self) -> float:
        return float(self.weights.sum())

    def part(self, start: int, stop: int | None = None) -> "Mixture":
        own = slice(start, stop)
        form = self.closed_form if len(self.scales[own]) == len(self.scales) else None
        return Mixture(self.scales[own], self.weights[own], self.slopes[own], *self[3:6], form)

    def times(self, variance: float) -> "Mixture":
        form = self.closed_form and self.closed_form._replace(coefficients=variance * self.closed_form.coefficients)
        return self._replace(weights=variance * self.weights, entry_error=variance * self.entry_error, closed_form=form)

    def at(self, distances: Array | float) -> Array:
        if form := self.closed_form:
            return np.exp2(-np.power(distances, form.power)) * polyval(distances, form.coefficients)
        exponents = np.multiply.outer(np.square(distances), -0.25 / self.scales)
        return np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents) @ self.weights


def trapezoid_error(power: float, step: float) -> float:
    """Relative, of the rule in log t for the integral of t^power exp(-c t), whatever c and the nodes' offset.

    By Poisson summation it is at most 2 sum_m |Gamma(power + i m y)| / Gamma(power), for y = 2 pi / step.
    """
    y = math.tau / step
    first = math.exp(loggamma(complex(power, y)).real - gammaln(power))
    return 2 * first / -math.expm1(-y * math.atan2(y, power))


def _ripple(order: float, step: float) -> float:
    """Measured against the error of the best polynomials, which it overstates a little."""
    return 5 * 4**order * math.exp(loggamma(complex(-order, math.tau / step)).real)


def _gamma_nodes(shape: float, step: float, lowest: float) -> tuple[Array, Array, float]:
    """Nodes u from exp(lowest) up, the rule's weights for u^shape exp(-u) / Gamma(shape), and their rounding."""
    spread = -_LAST_LOG_WEIGHT / shape
    low = max(lowest, math.log(shape) - spread - math.sqrt(2 * spread))
    high = math.log(shape) + math.log1p(spread + math.sqrt(2 * spread))
    logs = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
    nodes = np.exp(logs)
    sizes = shape * np.abs(logs) + nodes * (1 + np.abs(logs)) + abs(gammaln(shape)) + 4
    return nodes, step * np.exp(shape * logs - nodes - gammaln(shape)), 4 * UNIT_ROUNDOFF * float(sizes.max())


def _matern(order: float, dims: int, error: float, ripple: float) -> Mixture:
    step = _LONGEST_STEP
    while trapezoid_error(order + dims / 2, step) > error or _ripple(order, step) > ripple:
        step *= _STEP_RATIO
    nodes, weights, rounding = _gamma_nodes(order, step, -math.inf)
    spectral_error = trapezoid_error(order + dims / 2, step) + 2 * rounding
    form = ClosedForm(np.array(_MATERN_POLYNOMIALS[order]), 1)
    return Mixture(nodes[::-1] / _DECAY**2, weights[::-1], 0 * nodes, spectral_error, 0.0, _ripple(order, step), form)


def _rational_quadratic(alpha: float, error: float, diameter: float) -> Mixture:
    """Its longest scales, of which there is no end, are constant over the points and become one."""
    step = _LONGEST_STEP * _STEP_RATIO ** math.floor(max(0.0, 8 * math.log2(alpha) - 32))
    while trapezoid_error(alpha, step) > error:
        step *= _STEP_RATIO
    lowest = math.log(LEFT_OUT / 4) - 2 * math.ceil(math.log1p(diameter))
    nodes, weights, rounding = _gamma_nodes(alpha, step, lowest)
    slopes = np.log(nodes) - digamma(alpha)
    if math.log(nodes[0]) <= lowest + step / 2:  # a geometric series, since exp(-u) is 1 from here on
        weights[0] /= -math.expm1(-alpha * step)
        slopes[0] -= step / math.expm1(alpha * step)
    return Mixture(0.25 / nodes, weights, slopes, 2 * rounding, trapezoid_error(alpha, step))


def gaussian_mixture(
    kind: int, alpha: float, dims: int, diameter: float, *, spectral_error: float, entry_error: float, ripple: float
) -> Mixture:
    """With the longest step that keeps these three, but for rounding. It holds for distances up to `diameter`."""
    if kind == RBF:
        return Mixture(np.array([0.25 / _DECAY]), np.ones(1), np.zeros(1), closed_form=ClosedForm(np.ones(1), 2))
    if kind == RQ:
        return _rational_quadratic(alpha, max(entry_error, LEFT_OUT), diameter)
    return _matern(MATERN_ORDERS[kind], dims, max(spectral_error, UNIT_ROUNDOFF), max(ripple, UNIT_ROUNDOFF))
