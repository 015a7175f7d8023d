"""The near part's kernel as a Gaussian times a polynomial in the distance, with a bound on the difference."""

import bisect
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, polynomial
from scipy.fft import dct
from scipy.linalg import solve_triangular

from ...certificate.rounding import UNIT_ROUNDOFF
from ...linalg.lookup import tabulate
from ...linalg.mixture import Array, Mixture

_BEST_FIT, _BEST_TABLE = 1e-11, 1e-13  # about the least error that the bound can show, over the variance
_HIGHEST_DEGREE = 24
_FITTED_POINTS = 160
# The bound interpolates on intervals [a, 2a]. Their Bernstein ellipse of this size stays where |arg r| <= pi / 4,
# so that no Gaussian exceeds its weight on it, and within 2.62 a of zero.
_INTERVALS, _NODES, _ELLIPSE, _ELLIPSE_END = 56, 40, 4.2, 1.31
_ENTRY_ROUNDINGS = 32  # of the distance, its root and the Gaussian, beside two for each degree
_LN2 = math.log(2)


class Profile(NamedTuple):
    """2^-(s^power) p(s) for s^2 = rate r^2 below `limit`, and zero beyond. With a power of 0, a table in s^2."""

    coefficients: Array
    rate: float
    limit: float
    power: int = 2

    def at(self, s: Array) -> Array:
        return np.exp2(-(s**self.power)) * polynomial.polyval(s, self.coefficients)


def slope(near: Mixture, profile: Profile) -> Array:
    """The coefficients with which the near product gives the derivative along an axis."""
    if near.tabulated:
        return tabulate(near._replace(weights=-near.weights / (2 * near.scales)), profile.limit).rows.flatten()
    own, decay = Polynomial(profile.coefficients), _LN2 * Polynomial.basis(profile.power).deriv()
    return profile.rate * (own.deriv() - decay * own).coef.astype(float)


def reach(near: Mixture, error: float) -> float:
    """A distance from which on the kernel is below `error`. It is one of a list, so that a plan is locally constant."""
    unit = math.sqrt(near.scales[0]) / 16
    return unit * bisect.bisect(range(320), False, lo=8, key=lambda steps: bool(near.at(unit * steps) <= error))


@functools.cache
def _to_powers() -> Array:
    """Column k holds the coefficients of Chebyshev's polynomial k on [0, 1]."""
    size = _HIGHEST_DEGREE + 1
    columns = (Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef.astype(float) for k in range(size))
    return np.stack([np.pad(column, (0, size - len(column))) for column in columns], 1)


@functools.cache
def _chebyshev_points(count: int) -> Array:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def fit(near: Mixture, distance: float, error: float) -> Profile:
    """By least squares, of the lowest degree that seems within `error` up to this distance, or else the best."""
    if near.tabulated:
        return Profile(tabulate(near, distance**2).rows.flatten(), 1.0, distance**2, 0)
    if form := near.closed_form:
        return Profile(form.coefficients, 1.0, distance**2, form.power)
    rate = 0.25 / (near.scales[0] * _LN2)
    end, points = distance * math.sqrt(rate), _chebyshev_points(_FITTED_POINTS)
    roots = end * (points + 1) / 2
    basis = chebyshev.chebvander(points, _HIGHEST_DEGREE) * np.exp2(-np.square(roots))[:, None]
    orthonormal, triangle = np.linalg.qr(basis)
    wanted = near.at(roots / math.sqrt(rate))
    projections = wanted @ orthonormal
    misses = np.abs((orthonormal * projections).cumsum(1) - wanted[:, None]).max(0)
    size = 1 + int(np.argmax(misses <= max(error / 2, 2 * misses.min())))
    series = solve_triangular(triangle[:size, :size], projections[:size])
    return Profile(_to_powers()[:size, :size] @ series / end ** np.arange(size), rate, end**2)


def error_bound(near: Mixture, profile: Profile) -> float:
    """Of a computed entry within the profile's limit: on each interval an interpolant, and what that can miss."""
    if near.tabulated:
        return tabulate(near, profile.limit).error_below
    end, sizes = math.sqrt(profile.limit), np.abs(profile.coefficients)
    powers, variance = np.arange(len(sizes)), near.variance
    peaks = (powers / (profile.power * math.e * _LN2)) ** (powers / profile.power)  # of s^k 2^-(s^power)
    rounding = UNIT_ROUNDOFF * float(sizes * peaks @ (_ENTRY_ROUNDINGS + 2 * powers))
    if near.closed_form:
        return rounding
    tops = end * 0.5 ** np.arange(_INTERVALS)
    roots, unit = np.outer(tops, (_chebyshev_points(_NODES) + 3) / 4), math.sqrt(profile.rate)
    interpolants = np.abs(dct(near.at(roots / unit) - profile.at(roots))).sum(-1).max() / _NODES
    on_ellipse = variance + polynomial.polyval(_ELLIPSE_END * end, sizes)
    missed = 4 * on_ellipse * _ELLIPSE ** (1 - _NODES) / (_ELLIPSE - 1)
    last = tops[-1] / 2  # below it, each side changes by no more than this
    at_zero = abs(variance - float(near.at(last / unit))) + 2 * polynomial.polyval(last, sizes * (powers > 0))
    # The values that the interpolants go through round too, which their Lebesgue constant, below 4, amplifies.
    return float(interpolants + missed + at_zero + (1 + 4) * rounding)


def can_reach(near: Mixture, accuracy: float) -> bool:
    """Whether a profile is within this share of the variance, or would be if the mixture had less ripple."""
    if near.tabulated:
        return accuracy > _BEST_TABLE
    if accuracy < _BEST_FIT and not near.closed_form:
        return False
    error = near.variance * (accuracy if near.closed_form else max(accuracy, near.ripple))
    return error_bound(near, fit(near, reach(near, near.variance * accuracy), error)) <= error
