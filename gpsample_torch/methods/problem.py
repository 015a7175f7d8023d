"""What a method is asked to do, and what it gives back."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..certificate import Certificate, NotPositiveSemidefiniteError
from ..covariance.base import Covariance

OVERFLOW = "the kernel overflows on these points: rescale x, the lengthscale or the outputscale"
SMALLEST_VARIANCE = 1e-200
"""Stands in for the variance of a prior that is identically zero."""


class Summary(NamedTuple):
    """One item's numbers, on the host."""

    least_noise: float
    variance: float
    """The mean of the diagonal of K + noise."""
    largest_variance: float
    entry_error: float

    @property
    def noise_free(self) -> bool:
        return self.least_noise == 0


@dataclasses.dataclass
class Problem:
    covariance: Covariance
    noise: Tensor  # (B, n)
    tv: float
    rms: float
    draws: int
    progress: bool | None
    noisy: bool = False
    """Whether the noise is known to be positive everywhere, without reading the device."""
    square_root: bool = False
    """Whether a draw must take just n base samples. It then has a 2-norm error bound, but no TV bound."""

    def item(self, index: int) -> "Problem":
        return dataclasses.replace(self, covariance=self.covariance.item(index), noise=self.noise[index, None])

    @functools.cached_property
    @torch.no_grad()
    def summary(self) -> Summary:
        """Of a single item."""
        own = self.covariance.diagonal()
        total = own + self.noise
        numbers = [own.min(), self.noise.min(), total.mean(), total.max(), self.covariance.entry_error()[0]]
        lowest, least_noise, variance, largest, error = self.covariance.team.read(torch.stack(numbers))
        if lowest < 0:
            raise NotPositiveSemidefiniteError(f"a variance is {lowest:.2g}")
        if not variance + error < 1e100:
            raise ValueError(OVERFLOW)
        return Summary(least_noise, max(variance, SMALLEST_VARIANCE), largest, error)

    @property
    def allowed(self) -> float:
        """A single item's tolerance: `rms` or `tv`."""
        return self.rms if self.summary.noise_free else self.tv


class Gradients(NamedTuple):
    base: Tensor
    noise: Tensor | None = None
    covariance: list[Tensor] | None = None


class Outcome(NamedTuple):
    values: Tensor
    certificate: Certificate
    pullback: Callable[[Tensor, bool], Gradients]
    """From the cotangent of `values`, and whether more than the base samples' gradient is wanted."""


class Route(abc.ABC):
    """A method after its set-up. Everything here runs under no_grad."""

    problem: Problem
    base_size: int
    largest_deviation: float = math.inf
    """For a linear route whose factor is known to be finite: a bound on the norm of its rows."""

    @abc.abstractmethod
    def draw(self, base: Tensor, keep: bool) -> Outcome:
        """From base samples (B, r, base_size) to values (B, r, n). The pullback may be used only with `keep`."""


def noise_gradient(noise: Tensor, cotangent: Tensor, white: Tensor) -> Tensor:
    """Of sum(cotangent * sqrt(noise) * white), taken as 0 where the noise is."""
    return (cotangent * white).sum(0, keepdim=True) * torch.where(noise > 0, 0.5 * noise.rsqrt(), 0)
