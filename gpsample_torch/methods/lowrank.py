"""y = L^T z + sqrt(noise) v, with L grown until the trace of K - L^T L is small enough."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..certificate.ledger import Ledger
from ..certificate.record import worst
from ..certificate.rounding import summation_error
from ..checks import check_optional_counts
from ..factors.decay import predicted_rank
from ..factors.partial_cholesky import PartialCholesky
from ..factors.stacked_cholesky import StackedCholesky
from ..planning.costs import Cost, chunk_memory, factor_seconds, nominal_seconds
from ..planning.method import Candidate, Gradients, Method, Outcome, Route
from ..planning.planner import NEAR_TIE
from ..planning.probes import Probes, negligible_trace
from ..planning.problem import Problem
from ..planning.stack import Stack
from ..runtime import memory
from ..runtime.decisions import Decisions
from ..runtime.progress import progress_bar
from .noise import noise_gradient

_EXPLORATION = 0.35  # the largest share of the best plan's cost that may go on looking for a low rank
_ROUND = 128  # about the pivots that one more round adds
_ALWAYS_FITS = 2048  # points, at full rank
_MOST_SAMPLED = 2048  # points, for a look at their eigenvalues
_EIGENVALUE_FLOPS = 6  # times the size cubed, at the rate of a matrix product
_RETRIES = 3  # where rounding takes more than its share, each quarters the trace
# Beyond this rank the account of rounding costs as much as the factor, so a second one is worth avoiding. It is
# foreseen from one point in so many, and allowed to grow by this factor with the last pivots. Nor does such a
# factor gain from a stack.
_COSTLY_RANK, _SAMPLED_EVERY, _GROWTH = 1024, 32, 1.3
# Base samples for the pivots that a later prior, prepared like this one, may add: a share of the rank, and a few more.
_SPARE_SHARE, _SPARE_PLACES = 0.25, 8
# Early extrapolations run high, so a rank is refused ahead only past this one, and if it is this far out of reach.
_TRUSTED_RANK, _CLEARLY_BEYOND = 512, 8


def _cost(problem: Problem, rank: float) -> Cost:
    covariance, size = problem.covariance, problem.covariance.points_held * rank
    copy = 8 * size if covariance.profile.is_gpu else 0  # there the factor is copied as it grows
    seconds = factor_seconds(covariance, rank) + nominal_seconds(covariance, flops=2 * size * problem.draws)
    return Cost(seconds, 8 * (size + rank**2) + max(copy, chunk_memory(covariance, 2, size)))


def _fixed(problem: Problem, rank: int, amplification: float) -> Ledger:
    """With the rounding. It moves the remainder by at most error * amplification, in weighted trace and in norm."""
    summary = problem.summary
    moved = problem.promise.remainder("rounding", summary, (summary.peak_error + summation_error(rank)) * amplification)
    return problem.ledger.plus(moved._replace(tv=3 * moved.tv, rms=math.sqrt(math.sqrt(rank) * moved.nuclear)))


def _with_truncation(problem: Problem, fixed: Ledger, trace: float) -> Ledger:
    return fixed.plus(problem.promise.remainder("truncation", problem.summary, trace))


def _least_ledger(problem: Problem) -> Ledger:
    """What any factor would pay: the amplification is at least the weighted trace."""
    trace = (problem.covariance.variances * problem.promise.weights(problem.noise)).sum()
    return _fixed(problem, 0, problem.covariance.read(trace))


def _cannot_win(probes: Probes, rival: float) -> bool:
    """Whether even a few of the points need a rank that costs more than the rival. At large n that spares the probe."""
    covariance, ranks = probes.covariance, range(1, min(probes.covariance.n, _MOST_SAMPLED))
    rank = bisect.bisect(ranks, NEAR_TIE * rival, key=lambda rank: _cost(probes.problem, rank).seconds)
    size = rank + rank // 4 + _ROUND // 8
    look = nominal_seconds(covariance, flops=_EIGENVALUE_FLOPS * size**3, calls=20)
    worth_a_look = rank < len(ranks) and look < _EXPLORATION * factor_seconds(covariance, probes.first_rank)
    return worth_a_look and probes.least_trace_beyond(rank, size) > probes.negligible_trace


@dataclass(frozen=True)
class LowRank(Method):
    """Pivoted Cholesky, stopped once what is left cannot be detected."""

    max_rank: int | None = None
    """By default, what fits in half of the free memory."""

    direct = continues_probe = True

    def __post_init__(self) -> None:
        check_optional_counts(self, max_rank=1)

    def _offer(self, probes: Probes) -> Candidate:
        factor, target = probes.factor, probes.negligible_trace
        if factor.exhausted or factor.trace <= target:
            spent = factor_seconds(probes.covariance, factor.rank)
            return Candidate(self, _cost(probes.problem, factor.rank)._replace(spent=spent))
        return Candidate(self, _cost(probes.problem, min(predicted_rank(factor, target), probes.covariance.n)))

    def estimate(self, probes: Probes, rival: float) -> list[Candidate]:
        needs_too_many_samples = probes.problem.square_root and probes.problem.summary.largest_noise > 0
        return (
            []
            if needs_too_many_samples or _cannot_win(probes, rival) or not _least_ledger(probes.problem).holds
            else [self._offer(probes)]
        )

    def refine(self, offers: list[Candidate], probes: Probes, rival: float) -> list[Candidate]:
        """A decay can steepen, so a rank that is predicted to lose gets an allowance:

        _EXPLORATION * rival * (rival / predicted)^1.5, which is more the nearer it is.
        """
        if not offers:
            return []
        while True:
            predicted, spent = self._offer(probes).seconds, _cost(probes.problem, probes.factor.rank + _ROUND).seconds
            promising = predicted <= rival or spent < _EXPLORATION * rival * (rival / predicted) ** 1.5
            if not (promising and probes.grow_factor()):
                break
        left = probes.factor.trace / probes.negligible_trace
        probes.notes.insert(0, f"rank {probes.factor.rank} leaves {left:.3g} times the trace allowed")
        return [self._offer(probes)]

    def _limit(self, problem: Problem, decisions: Decisions) -> int:
        covariance, n = problem.covariance, problem.covariance.n
        if decisions.repeating:
            return min(self.max_rank or n, decisions.earlier["places"])
        fitting = n if n <= _ALWAYS_FITS else covariance.free_memory() / 2 / (8 * covariance.points_held)
        return int(min(self.max_rank or fitting, n))

    def set_up(self, problem: Problem, probes: Probes) -> Route:
        if not (least := _least_ledger(problem)).holds:
            raise least.rounding_refusal("the low-rank method")
        factor, decisions = probes.factor_so_far(), probes.decisions
        if decisions.repeating:
            factor.adopt(decisions.earlier["pivots"])
        ledger = _Growth(problem, factor, self._limit(problem, decisions)).until_certified(probes.negligible_trace)
        decisions.record("pivots", factor.pivots)
        return LowRankRoute(problem, factor, [problem], [ledger], decisions)

    def stacks(self, probes: Probes) -> bool:
        """Unless it is named, planning has grown the factor already."""
        return probes.problem.named

    def set_up_stack(self, stack: Stack) -> Route:
        problem, items, decisions = stack
        weights, errors = items[0].promise.weights(problem.noise), [item.summary.peak_error for item in items]
        factor = StackedCholesky(problem.covariance, weights, errors, [0.0] * len(items))
        if decisions.repeating:
            factor.adopt(*decisions.earlier["pivots"])
        limit = (
            self._limit(items[0], decisions)
            if decisions.repeating
            else min(self.max_rank or math.inf, problem.covariance.n, _COSTLY_RANK)
        )
        limits, targets = [int(limit)] * len(items), [negligible_trace(item) for item in items]
        for _ in range(_RETRIES):
            while factor.grow(limits, targets):
                pass
            states = zip(items, factor.ranks, factor.amplification(), factor.traces, strict=True)
            ledgers = [_with_truncation(item, _fixed(item, rank, size), trace) for item, rank, size, trace in states]
            if not (missed := [index for index, ledger in enumerate(ledgers) if not ledger.holds]):
                decisions.record("pivots", (factor.pivots, factor.ranks))
                return LowRankRoute(problem, factor, items, ledgers, decisions)
            for index in missed:
                targets[index] = factor.traces[index] / 4
        raise ledgers[missed[0]].refusal("the low-rank method", f"it stopped at rank {factor.ranks[missed[0]]}")


class _Growth:
    """Of one item's factor, up to a rank of `limit`."""

    def __init__(self, problem: Problem, factor: PartialCholesky, limit: int) -> None:
        self.problem, self._factor, self._limit = problem, factor, limit

    def until_certified(self, target: float) -> Ledger:
        problem, factor, limit = self.problem, self._factor, self._limit
        for _ in range(_RETRIES):
            self._grow(target)
            if factor.rank > _COSTLY_RANK:
                self._grow(self._leaving_room_for_rounding(target))
            fixed = _fixed(problem, factor.rank, factor.amplification())
            ledger, target = _with_truncation(problem, fixed, factor.trace), factor.trace / 4
            if ledger.holds or not fixed.holds or factor.exhausted or factor.rank >= limit:
                break
        if not ledger.holds and fixed.holds and factor.rank >= limit and not factor.exhausted:
            remedy = problem.advice('raise max_rank, or use method="auto" or "ciq"')
            raise ledger.refusal("the low-rank method", f"it stopped at its limit of rank {limit}; {remedy}")
        if not ledger.holds:
            raise ledger.rounding_refusal("the low-rank method")
        return ledger

    def _leaving_room_for_rounding(self, target: float) -> float:
        """A trace that the full account is likely to accept, by a sample of the points."""
        problem, factor = self.problem, self._factor
        fixed = _fixed(problem, factor.rank, _GROWTH * factor.amplification(_SAMPLED_EVERY))
        traces = (target * 0.8**step for step in range(7))
        return next((trace for trace in traces if _with_truncation(problem, fixed, trace).holds), target)

    def _grow(self, target: float) -> None:
        factor, covariance, n, limit = self._factor, self.problem.covariance, self.problem.covariance.n, self._limit
        with progress_bar(covariance.progress, "low-rank factor") as report:
            while factor.trace > target and factor.rank < limit and not factor.exhausted:
                factor.reserve_ahead(limit)
                factor.grow(limit, target)
                predicted = predicted_rank(factor, target)
                expected = min(predicted, n)
                report((factor.rank / max(expected, 1)) ** 2)
                if factor.rank >= _TRUSTED_RANK and limit < min(predicted / _CLEARLY_BEYOND, n):
                    purpose = f"a low-rank factor of rank {expected:,.0f} or so"
                    memory.require(
                        8 * n * expected, covariance.device, purpose, self.problem.advice('use method="auto" or "ciq"')
                    )


class LowRankRoute(Route):
    """For one item or a stack. Its base samples are v if there is noise, and then z, with spare places at the end."""

    def __init__(
        self, problem: Problem, factor: PartialCholesky | StackedCholesky, items: Sequence[Problem],
        ledgers: list[Ledger], decisions: Decisions,
    ) -> None:  # fmt: skip
        self.problem, self._factor, self.ledgers, n = problem, factor, ledgers, problem.covariance.n
        self._white = n * (items[0].summary.largest_noise > 0)
        places = decisions.make("places", lambda: min(n, int((1 + _SPARE_SHARE) * factor.rank) + _SPARE_PLACES))
        self.base_size, self._own = self._white + places, slice(self._white, self._white + factor.rank)
        self.largest_deviation = math.sqrt(max(item.summary.largest_variance for item in items))
        how = {"method": "lowrank", "backend": problem.covariance.backend.name, "rank": factor.rank}
        self._certificate = worst([ledger.certificate(**how) for ledger in ledgers])

    def draw(self, base: Tensor, keep: bool) -> Outcome:
        factor, noise = self._factor, self.problem.noise[:, None]
        items = 0 if isinstance(factor, PartialCholesky) else slice(None)
        white, coefficients = base[..., : self._white], base[items, :, self._own]
        values = factor.expand(coefficients).view(*base.shape[:2], -1)
        if self._white:
            values.addcmul_(white, noise.sqrt())

        def pullback(cotangent: Tensor, everything: bool) -> Gradients:
            by_base = torch.zeros_like(base)
            by_base[..., self._own] = factor.project(cotangent[items])
            by_base[..., : self._white] = (cotangent * noise.sqrt())[..., : self._white]
            if not everything:
                return Gradients(by_base)
            by_noise = noise_gradient(noise, cotangent, white) if self._white else torch.zeros_like(noise)
            return Gradients(by_base, by_noise[:, 0], factor.gradients(cotangent[items], coefficients))

        return Outcome(values, self._certificate, pullback)
