"""What a method is asked to do."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from ..certificate import NotPositiveSemidefiniteError
from ..certificate.ledger import Ledger
from ..certificate.promises import Promise, RootMeanSquare, Summary, TotalVariation
from ..covariance.base import Covariance

OVERFLOW = "the kernel overflows on these points: rescale x, the lengthscale or the outputscale"
LARGEST_VARIANCE = 1e100  # its square, times any n, is still a float64
_SMALLEST_VARIANCE = 1e-200  # stands in for the variance of a prior that is identically zero
# Far more than Cholesky needs: MINRES drifts from its true residual by about the squared condition number.
_SOLVER_HEADROOM = 1024


@dataclasses.dataclass
class Problem:
    """A batch of priors. `summary`, `promise` and `ledger` are for a batch of one."""

    covariance: Covariance
    noise: Tensor  # (B, n)
    _: dataclasses.KW_ONLY
    with_noise: TotalVariation
    """The promise to an item that has noise at every point."""
    without_noise: RootMeanSquare
    draws: int
    noisy: bool = False
    """Whether the noise is known to be positive everywhere, without reading the device."""
    square_root: bool = False
    """Whether a draw must take just n base samples. It then has a 2-norm error bound, but no TV bound."""

    def item(self, index: int) -> "Problem":
        return dataclasses.replace(self, covariance=self.covariance.item(index), noise=self.noise[index, None])

    def _promise_for(self, least_noise: float) -> Promise:
        return self.with_noise if least_noise > 0 else self.without_noise

    @functools.cached_property
    @torch.no_grad()
    def summary(self) -> Summary:
        covariance, own = self.covariance, self.covariance.variances
        total, error = own + self.noise, covariance.entry_error()[0]
        numbers = [own.min(), *self.noise.aminmax(), total.mean(), total.max(), error, (own / self.noise).sum()]
        lowest, *rest = covariance.read(torch.stack(numbers))
        summary = Summary(covariance.n, *rest)
        if lowest < 0:
            raise NotPositiveSemidefiniteError(f"a variance is {lowest:.2g}")
        if not summary.variance + summary.entry_error < LARGEST_VARIANCE:
            raise ValueError(OVERFLOW)
        variance = max(summary.variance, _SMALLEST_VARIANCE)
        jitter = variance * self._promise_for(summary.least_noise).relative_jitter(covariance.n, _SOLVER_HEADROOM)
        trace = covariance.read((own / (self.noise + jitter)).sum()) if jitter else summary.whitened_trace
        return summary._replace(variance=variance, jitter=jitter, whitened_trace=trace)

    @property
    def promise(self) -> Promise:
        return self._promise_for(self.summary.least_noise)

    @property
    def ledger(self) -> Ledger:
        """For a route to add its terms to."""
        return Ledger(self.promise)


class BatchSummary:
    """For a method that takes the batch whole: each item's numbers stay on the device, to be read all at once."""

    def __init__(self, problem: Problem) -> None:
        self._problem, total = problem, problem.covariance.variances + problem.noise
        self.traces, self.largest_variances = total.sum(-1), total.amax(-1)
        self.whitened_traces = (total / problem.noise).sum(-1)
        """tr(D^-1 C), or zero for an item whose promise does not depend on it."""
        self.jitters: Tensor | None = None
        if not problem.noisy:
            n, noise_free = problem.covariance.n, problem.noise.amin(-1) == 0
            variances = (self.traces / n).clamp_(min=_SMALLEST_VARIANCE)
            self.jitters = variances.mul_(problem.without_noise.relative_jitter(n)).mul_(noise_free)
            self.whitened_traces.masked_fill_(noise_free, 0)

    def ledgers(self, largest_whitened: float, largest_jitter: float) -> list[Ledger]:
        """One for each promise that some item has, given the largest of each of two numbers that have been read."""
        problem = self._problem
        made = (problem.with_noise, largest_whitened), (problem.without_noise, largest_jitter)
        return [Ledger(promise) for promise, evidence in made if evidence or math.isnan(evidence)]
