"""The two things a draw can promise. A method asks its promise what an error costs, and never which one it is."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from .rounding import summation_error
from .terms import Term, nuclear_norm, root_mean_square, total_variation

_LEAST_JITTER, _MOST_JITTER = 1 / 1024, 1 / 4  # of rms^2: a thirty-second of the tolerance, and half of it
_ROUNDING_CAUSE = "float64 rounding is too large for this size and spread of points; "


class Summary(NamedTuple):
    """One item's numbers, on the host. D is the diagonal of noise variances."""

    n: int
    least_noise: float
    largest_noise: float
    variance: float
    """The mean of the diagonal of K + D."""
    largest_variance: float
    entry_error: float
    whitened_trace: float
    """tr((D + jitter)^-1 K)."""
    jitter: float = 0.0
    """The variance that an iterative method adds to D."""


@dataclasses.dataclass(frozen=True)
class Promise(abc.ABC):
    tolerance: float

    argument: ClassVar[str]
    """The sampler's name for the tolerance."""
    distance_name: ClassVar[str]
    bounds_total_variation: ClassVar[bool]
    rounding_remedy: ClassVar[str]

    @abc.abstractmethod
    def distance(self, terms: Sequence[Term]) -> float:
        """What these errors cost, in the distance that the tolerance is about."""

    @property
    @abc.abstractmethod
    def draw_accuracy(self) -> float:
        """About the error that a whitened draw may have, for the planner's iteration counts."""

    @abc.abstractmethod
    def relative_jitter(self, n: int, headroom: float = 1.0) -> float:
        """What may be added to the diagonal, over the mean variance, to lift K `headroom` times clear of rounding."""

    @abc.abstractmethod
    def weights(self, noise: Tensor) -> Tensor:
        """How much variance that is left out matters at each point."""

    @abc.abstractmethod
    def remainder(self, name: str, summary: Summary, trace: float) -> Term:
        """For leaving out a semidefinite part of K, of this weighted trace."""

    @abc.abstractmethod
    def trace_allowed(self, summary: Summary, share: float) -> float:
        """The weighted trace whose `remainder` costs this share of the tolerance."""

    @abc.abstractmethod
    def rounding(self, summary: Summary, error: float, sharper_trace: Callable[[], float]) -> Term:
        """For errors |E_ij| <= error * sqrt(C_ii C_jj). `sharper_trace` may replace the whitened trace, at a cost."""

    @abc.abstractmethod
    def skipping(self, summary: Summary, cutoff: float) -> Term:
        """For leaving out entries of K whose correlation is below `cutoff`."""

    @abc.abstractmethod
    def cutoff_allowed(self, summary: Summary, share: float) -> float:
        """The cutoff whose `skipping` takes at most this share of what the promise can bear."""


class TotalVariation(Promise):
    """The law of a draw is within the tolerance of the exact one. It needs noise, behind which errors can hide."""

    argument, distance_name, bounds_total_variation = "tv", "TV", True
    rounding_remedy = _ROUNDING_CAUSE + "raise noise or tv, or set noise=0 for the rms promise"

    def distance(self, terms: Sequence[Term]) -> float:
        return total_variation(terms)

    @property
    def draw_accuracy(self) -> float:
        return self.tolerance

    def relative_jitter(self, n: int, headroom: float = 1.0) -> float:
        return 0.0

    def weights(self, noise: Tensor) -> Tensor:
        return noise.reciprocal()

    def remainder(self, name: str, summary: Summary, trace: float) -> Term:
        nuclear = trace * summary.largest_noise / (summary.n * summary.variance)
        return Term(name, nuclear=nuclear, tv=trace / math.sqrt(8))

    def trace_allowed(self, summary: Summary, share: float) -> float:
        return share * self.tolerance * math.sqrt(8)

    def rounding(self, summary: Summary, error: float, sharper_trace: Callable[[], float]) -> Term:
        costly = error * summary.whitened_trace > self.tolerance / 2
        trace = sharper_trace() if costly else summary.whitened_trace
        return Term("rounding", error * (trace + summary.n), nuclear_norm(error, summary.n))

    def skipping(self, summary: Summary, cutoff: float) -> Term:
        return Term("skipped pairs", cutoff * summary.whitened_trace, nuclear_norm(cutoff, summary.n))

    def cutoff_allowed(self, summary: Summary, share: float) -> float:
        return self.trace_allowed(summary, share) * summary.least_noise / (summary.n * summary.largest_variance)


class RootMeanSquare(Promise):
    """A draw is within the tolerance of an exact one, per point and relative to the prior's standard deviation.

    Here a term's `whitened` only widens the bounds on a spectrum, so it is a 2-norm, over the jitter.
    """

    argument, distance_name, bounds_total_variation = "rms", "RMS error", False
    rounding_remedy = _ROUNDING_CAUSE + "raise rms"

    def distance(self, terms: Sequence[Term]) -> float:
        return root_mean_square(terms)

    @property
    def draw_accuracy(self) -> float:
        return self.tolerance / 10  # the preconditioner's factor amplifies it

    def relative_jitter(self, n: int, headroom: float = 1.0) -> float:
        needed, squared = headroom * n * summation_error(n), self.tolerance**2
        return min(max(needed, _LEAST_JITTER * squared), _MOST_JITTER * squared)

    def weights(self, noise: Tensor) -> Tensor:
        return noise.new_ones(noise.shape)

    def remainder(self, name: str, summary: Summary, trace: float) -> Term:
        return Term(name, nuclear=trace / (summary.n * summary.variance))

    def trace_allowed(self, summary: Summary, share: float) -> float:
        return (share * self.tolerance) ** 2 * summary.n * summary.variance

    def _entry_errors(self, name: str, summary: Summary, error: float, growth: float) -> Term:
        """Of a 2-norm up to `growth` times the largest entry."""
        nuclear = nuclear_norm(error, summary.n) * (1 + summary.jitter / summary.variance)
        return Term(name, error * growth * summary.largest_variance / summary.jitter, nuclear)

    def rounding(self, summary: Summary, error: float, sharper_trace: Callable[[], float]) -> Term:
        return self._entry_errors("rounding", summary, error, math.sqrt(summary.n))

    def skipping(self, summary: Summary, cutoff: float) -> Term:
        return self._entry_errors("skipped pairs", summary, cutoff, summary.n)

    def cutoff_allowed(self, summary: Summary, share: float) -> float:
        return share * summary.jitter / (summary.n * summary.largest_variance)
