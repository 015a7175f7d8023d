"""y = L^T z + sqrt(noise) v, with L grown until the trace of K - L^T L is small enough."""

import math

import torch
from torch import Tensor

from ..certificate import Certificate, refusal, rounding_remedy, summation_error
from ..factors.partial_cholesky import PartialCholesky
from ..runtime import memory
from ..runtime.progress import progress_bar
from .options import LowRank
from .problem import Gradients, Outcome, Problem, Route, noise_gradient

_TRACE_SHARE = 0.75  # the rest of the budget is kept for rounding


def empty_factor(problem: Problem) -> PartialCholesky:
    noise = problem.noise[0]
    return PartialCholesky(problem.covariance, torch.ones_like(noise) if problem.summary.noise_free else 1 / noise)


def trace_target(problem: Problem) -> float:
    if problem.summary.noise_free:
        return (_TRACE_SHARE * problem.rms) ** 2 * problem.covariance.n * problem.summary.variance
    return _TRACE_SHARE * problem.tv * math.sqrt(8)


def predicted_rank(factor: PartialCholesky, target: float) -> float:
    """Extrapolates the trace as exp(-c rank^p), with p fitted to the last rounds."""
    start = factor.history[0][1]
    if factor.trace <= target or factor.trace >= start:
        return factor.rank if factor.trace <= target else math.inf
    fallen, power = math.log(start / factor.trace), 0.5  # as for a smooth kernel in the plane
    if earlier := [(rank, trace) for rank, trace in factor.history[1:-1] if trace < start]:
        rank, trace = min(earlier, key=lambda seen: abs(seen[0] - 0.6 * factor.rank))
        power = min(1.5, max(0.25, math.log(fallen / math.log(start / trace)) / math.log(factor.rank / rank)))
    return factor.rank * (math.log(start / target) / fallen) ** (1 / power)


def affordable_rank(problem: Problem) -> int:
    covariance, team = problem.covariance, problem.covariance.team
    if covariance.n <= 2048:
        return covariance.n
    free = team.least(memory.available(covariance.device), covariance.device)
    return min(covariance.n, int(free / 2 / (8 * covariance.n / team.size)))


def grow_towards(factor: PartialCholesky, target: float, limit: int, affordable: int) -> None:
    """One round. A CPU makes room ahead, which is free until it is touched; a GPU copies fast, and would commit it."""
    if factor.room < 256 and not factor.covariance.profile.is_gpu:
        factor.reserve(min(affordable, max(512, 3 * factor.rank)))
    factor.grow(limit, target)


class LowRankRoute(Route):
    def __init__(self, problem: Problem, options: LowRank, factor: PartialCholesky | None = None) -> None:
        self.problem, self._factor = problem, factor or empty_factor(problem)
        factor, summary, n = self._factor, problem.summary, problem.covariance.n
        limit, target = min(options.max_rank or affordable_rank(problem), n), trace_target(problem)
        self._grow(target, limit)
        for _ in range(3):
            tv, rms = self._bounds()
            bound = rms if summary.noise_free else tv
            if bound <= problem.allowed or factor.exhausted or factor.rank >= limit:
                break
            self._grow(factor.trace / 4, limit)
        if not bound <= problem.allowed:
            remedy = rounding_remedy(summary.noise_free) + ', or use method="auto"'
            if factor.rank >= limit and not factor.exhausted:
                remedy = f'it stopped at its limit of rank {limit}; raise max_rank, or use method="auto" or "ciq"'
            raise refusal("the low-rank method", bound, problem.allowed, summary.noise_free, remedy)
        self._noisy = not summary.noise_free or problem.covariance.team.read(problem.noise.max()) > 0
        self.base_size, self.largest_deviation = factor.rank + n * self._noisy, math.sqrt(summary.largest_variance)
        self._certificate = Certificate(
            tv, rms, method="lowrank", backend=problem.covariance.backend.name, rank=factor.rank,
            noise_free=summary.noise_free,
        )  # fmt: skip

    def _grow(self, target: float, limit: int) -> None:
        factor, n = self._factor, self.problem.covariance.n
        with progress_bar(self.problem.progress, "low-rank factor") as report:
            while factor.trace > target and factor.rank < limit and not factor.exhausted:
                grow_towards(factor, target, limit, limit)
                expected = min(predicted_rank(factor, target), n)
                report((factor.rank / max(expected, 1)) ** 2)
                # Early extrapolations run high, so only a rank far out of reach is refused ahead.
                if factor.rank >= 512 and limit < n and min(predicted_rank(factor, target) / 8, n) > limit:
                    purpose = f"a low-rank factor of rank {expected:,.0f} or so"
                    memory.require(8 * n * expected, factor.weights.device, purpose, 'use method="auto" or "ciq"')

    def _bounds(self) -> tuple[float, float]:
        factor, summary, covariance = self._factor, self.problem.summary, self.problem.covariance
        error = summary.entry_error + summation_error(factor.rank)
        amplified, least_weight = covariance.team.read(torch.stack([factor.amplification(), factor.weights.min()]))
        rounding, scale = error * amplified, covariance.n * summary.variance * least_weight
        rms = math.sqrt((factor.trace + rounding) / scale) + math.sqrt(math.sqrt(factor.rank) * rounding / scale)
        return 1.0 if summary.noise_free else min(1.0, (factor.trace + 3 * rounding) / math.sqrt(8)), rms

    def draw(self, base: Tensor, keep: bool) -> Outcome:
        factor, noise = self._factor, self.problem.noise
        coefficients, white = base[0, :, : factor.rank], base[0, :, factor.rank :]
        values = factor.expand(coefficients)
        if self._noisy:
            values.addcmul_(white, noise.sqrt())

        def pullback(cotangent: Tensor, everything: bool) -> Gradients:
            cotangent = cotangent[0]
            by_base = torch.cat([factor.project(cotangent), (cotangent * noise.sqrt())[:, : white.shape[1]]], -1)[None]
            if not everything:
                return Gradients(by_base)
            by_noise = noise_gradient(noise, cotangent, white) if self._noisy else torch.zeros_like(noise)
            return Gradients(by_base, by_noise, factor.gradients(cotangent, coefficients))

        return Outcome(values[None], self._certificate, pullback)
