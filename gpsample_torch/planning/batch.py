"""Promises and errors for a method that takes the batch whole. Each item's stay on the device, to be read at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..certificate.ledger import Ledger
from ..certificate.promises import LEAST_JITTER, MOST_JITTER, MOST_RESERVED
from ..certificate.terms import Term, nuclear_norm
from .problem import LARGEST_VARIANCE, OVERFLOW, SMALLEST_VARIANCE, Problem


class BatchAccount:
    """For a method that is exact for C + jitter + E, with |E_ij| <= (arithmetic + `own_error`) sqrt(C_ii C_jj).

    The items in `as_jitter` get the RMS promise although they have noise.
    """

    def __init__(self, problem: Problem, own_error: float, as_jitter: Tensor | None = None) -> None:
        self._problem, self._gave_up_tv, n = (
            problem,
            as_jitter is not None or problem.noise_as_jitter,
            problem.covariance.n,
        )
        total, self._rounding = problem.covariance.variances + problem.noise, problem.covariance.rounding
        self.errors, self.variances, self._largest = (
            self._rounding.arithmetic + own_error,
            total.mean(-1),
            total.amax(-1),
        )
        self._outputs, self._whitened_traces = problem.output_errors(self.variances), (total / problem.noise).sum(-1)
        self.under_rms: Tensor | None = None
        self.noise = problem.noise
        """With the jitter."""
        if self._gave_up_tv or not problem.noisy:
            self.under_rms = (problem.noise.amin(-1) == 0) | problem.noise_as_jitter
            self.under_rms |= False if as_jitter is None else as_jitter
            rms, reserved = problem.without_noise.tolerance, (self._outputs * self.under_rms).max()
            room = torch.where(reserved > MOST_RESERVED * rms, rms, rms - reserved).square()
            self._ratios = (n * self.errors).clamp(LEAST_JITTER * room, MOST_JITTER * room) * self.under_rms
            self._jitters = self._ratios * self.variances.clamp(min=SMALLEST_VARIANCE)
            self.noise = problem.noise + self._jitters[:, None]
            self._whitened_traces.masked_fill_(self.under_rms, 0)

    def tv_terms(self, inverse_norms: Tensor | None = None) -> dict[str, Tensor]:
        """Each item's whitened rounding, and its TV distances. ||C^-1||_F, if given, may stand in for the noise."""
        traces, rounding = self._whitened_traces, self._rounding
        if inverse_norms is not None:
            traces = torch.fmin(traces, self.variances * self._problem.covariance.n * inverse_norms)
        entries = rounding.moved_entries * traces  # as in `total_variation`; past one, the other bound takes over
        moved = torch.minimum(
            entries / (1 - entries).clamp_(min=0).mul_(math.sqrt(8)),
            rounding.moved_draws * (self._whitened_traces / math.tau).sqrt(),
        )
        terms = {"whitened": self.errors * traces, "moved": moved}
        if self._problem.trend is not None:
            trend = self._problem.trend_errors()
            terms["trend"] = trend if self.under_rms is None else trend.masked_fill(self.under_rms, 0)
        return terms

    @staticmethod
    def _distances(terms: dict[str, Tensor]) -> Tensor:
        size = terms["whitened"]
        return size / (math.sqrt(8) * (1 - size).clamp(min=0)) + terms["moved"] + terms.get("trend", 0)

    def beyond_tv(self, terms: dict[str, Tensor]) -> Tensor:
        return ~(self._distances(terms) <= self._problem.with_noise.tolerance)

    def of_worst_item(self, terms: dict[str, Tensor]) -> dict[str, Tensor]:
        """Each term's largest value may be another item's, and their sum too much although every item holds."""
        worst = self._distances(terms).argmax(keepdim=True)
        return {name: values.index_select(0, worst).expand_as(values) for name, values in terms.items()}

    def read(self, terms: dict[str, Tensor], failed: Tensor, read: Callable[[Tensor], list[float]]) -> dict[str, float]:
        """The largest of each number over the batch."""
        numbers = {"failed": failed, "largest_variance": self._largest, "error": self.errors, "output": self._outputs}
        numbers |= {"moved_draws": self._rounding.moved_draws, "moved_entries": self._rounding.moved_entries}
        if self._problem.trend is not None:
            numbers["trend_error"] = self._problem.trend.error
        if self.under_rms is not None:
            numbers |= {"ratio": self._ratios, "jitter": self._jitters, "reserved": self._outputs * self.under_rms}
        maxima = read(torch.stack([*numbers.values(), *terms.values()]).amax(-1))
        found = dict(zip([*numbers, *terms], maxima, strict=True))
        sizes = found["error"] + found["moved_entries"] + found.get("jitter", 0)
        if not (sizes < LARGEST_VARIANCE and math.isfinite(found["largest_variance"])):
            raise ValueError(OVERFLOW)
        return found

    def ledgers(self, found: dict[str, float]) -> list[Ledger]:
        """One for each promise that some item has."""
        problem, ratio, measured, ledgers = (
            self._problem,
            found.get("ratio", 0.0),
            self._problem.covariance.measured,
            [],
        )
        terms = [
            Term("rounding", found["whitened"], nuclear_norm(found["error"], problem.covariance.n) * (1 + ratio)),
            Term("moved points", tv=found["moved"], rms=found["moved_draws"]),
        ] + ([Term("trend", tv=found["trend"], rms=found["trend_error"])] if "trend" in found else [])
        if found["whitened"]:
            ledgers.append(Ledger(problem.with_noise, measured).plus(*terms, Term("output", rms=found["output"])))
        if ratio:
            promise = problem.without_noise.leaving_room_for(found["reserved"], in_place_of_tv=self._gave_up_tv)
            own = Term("jitter", nuclear=ratio), Term("output", rms=found["reserved"])
            ledgers.append(Ledger(promise, measured).plus(*terms, *own))
        return ledgers
