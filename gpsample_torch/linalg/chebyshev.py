"""sqrt(A) u by a polynomial in A, which is linear in u and needs no look at a residual."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
from torch import Tensor

Product = Callable[[Tensor], Tensor]
"""With A, on the rows of its argument. It returns a new tensor."""

_NEGLIGIBLE = 1e-18  # of sqrt(highest): the series beyond the coefficients that are computed


class RootPolynomial(NamedTuple):
    """p(x) = sum_k c_k T_k(slope * (x - middle)), which is within `error` of sqrt(x)."""

    coefficients: list[float]
    slope: float
    middle: float
    error: float

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def sensitivity(self) -> float:
        """A relative error e in each step of the recurrence moves the result by at most e times this."""
        return sum((k + 1) ** 2 * abs(c) for k, c in enumerate(self.coefficients))


def convergence_rate(lowest: float, highest: float) -> float:
    """The coefficients fall at least as fast as its powers."""
    return (highest - lowest) / (math.sqrt(highest) + math.sqrt(lowest)) ** 2


def predicted_degree(lowest: float, highest: float, error: float) -> float:
    """About that of `root_polynomial`, from the series' tail for a wide interval and for a narrow one."""
    decay = -math.log(max(min(convergence_rate(lowest, highest), 1 - 1e-15), 1e-15))

    def log_excess(log_terms: float) -> float:
        terms = math.exp(log_terms)
        return (
            math.log(math.sqrt(highest) / (math.pi * terms * error)) - terms * decay - math.log1p(terms * decay / 2) / 2
        )

    return math.exp(scipy.optimize.brentq(log_excess, 0, 100, xtol=0.01)) - 1 if log_excess(0) > 0 else 0.0


def root_polynomial(
    lowest: float, highest: float, error: float, heights: Sequence[tuple[float, float]] = ((1.0, 0.0),)
) -> RootPolynomial:
    """The shortest part of the Chebyshev series that is within `error`, for 0 < lowest < highest.

    `heights` are shares of the eigenvalues, each with a part of the interval that they are known to lie above.
    The error is the root mean square over them all.
    """
    rate = convergence_rate(lowest, highest)
    count = scipy.fft.next_fast_len(math.ceil(math.log(_NEGLIGIBLE * (1 - rate)) / math.log(rate)) + 2, real=True)
    half_angles = np.pi * (np.arange(count) + 0.5) / (2 * count)
    series = scipy.fft.dct(np.sqrt(lowest + (highest - lowest) * np.cos(half_angles) ** 2)) / count
    series[0] /= 2
    # Coefficient k is below sqrt(highest) rate^k, and interpolation at most doubles what the series leaves.
    beyond = math.sqrt(highest) * (2 * _NEGLIGIBLE + 8 * math.log2(2 * count) * np.finfo(float).eps)
    tails = np.append(np.abs(series[:0:-1]).cumsum()[::-1], 0) + beyond
    # The coefficients alternate and shrink, so Abel's summation bounds the rest by its first term.
    firsts = np.append(np.abs(series[1:]), 0) + beyond
    squares = sum(
        share * (np.minimum(tails, firsts / math.sqrt(h) + beyond) if h else tails) ** 2 for share, h in heights
    )
    errors = np.sqrt(squares)
    degree = int(np.argmax(errors <= max(error, 2 * beyond)))
    return RootPolynomial(series[: degree + 1].tolist(), 2 / (highest - lowest), (highest + lowest) / 2, errors[degree])


def _step(root: RootPolynomial, image: Tensor, current: Tensor, other: Tensor | None) -> Tensor:
    """2 X current - other, or X current at an end of the recurrence, where X = slope (A - middle)."""
    shifted = image.sub(current, alpha=root.middle)
    return shifted.mul_(root.slope) if other is None else shifted.mul_(2 * root.slope).sub_(other)


def apply_root(root: RootPolynomial, product: Product, vectors: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor | None]]:
    """p(A) u, and the recurrence's last two vectors, the latest first."""
    result, current, previous = root.coefficients[0] * vectors, vectors, None
    for coefficient in root.coefficients[1:]:
        current, previous = _step(root, product(current), current, previous), current
        result.add_(current, alpha=coefficient)
    return result, (current, previous)


class Pair(NamedTuple):
    """The derivative of sum(cotangent * p(A) u) is the sum over such pairs of weight * sum(left * (dA right))."""

    weight: float
    left: Tensor
    right: Tensor
    left_image: Tensor
    """A left."""
    right_image: Tensor


def derivative_pairs(
    root: RootPolynomial, products: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    ends: tuple[Tensor, Tensor | None], cotangent: Tensor,
) -> Iterator[Pair]:  # fmt: skip
    """Runs the recurrence backwards from its `ends`, beside its adjoint, so that no step need be stored."""
    later, right = ends
    left, later_left = root.coefficients[-1] * cotangent, 0 * cotangent
    for k in reversed(range(root.degree)):
        assert right is not None
        left_image, right_image = products(left, right)
        yield Pair(root.slope * (2 if k else 1), left, right, left_image, right_image)
        if k:
            right, later = _step(root, right_image, right, later), right
            left, later_left = (
                _step(root, left_image, left, later_left).add_(cotangent, alpha=root.coefficients[k]),
                left,
            )
