"""What a Krylov draw spends of its tolerance before the solver starts: jitter, skipped tiles and rounding."""

import dataclasses
import math

from torch import Tensor

from ..certificate import relative_jitter, rms_of_perturbation, tv_of_perturbation
from ..covariance.base import Covariance
from .problem import Problem

_SKIPPING_SHARE = 0.05


def jitter_of(problem: Problem) -> float:
    """Far more than Cholesky needs: MINRES drifts from its true residual by about the squared condition number."""
    summary = problem.summary
    return summary.variance * relative_jitter(problem.covariance.n, problem.rms, 1024) if summary.noise_free else 0.0


def thinned(problem: Problem) -> tuple[Covariance, float, float]:
    """The covariance with far tiles skipped, the share of pairs kept, and the largest correlation dropped."""
    n, summary = problem.covariance.n, problem.summary
    if n < 2048:
        return problem.covariance, 1.0, 0.0
    floor = (summary.least_noise + jitter_of(problem)) / summary.largest_variance
    cutoff = _SKIPPING_SHARE * floor / n * (1 if summary.noise_free else math.sqrt(8) * problem.tv)
    covariance, kept = problem.covariance.skipping_below(cutoff)
    return covariance, kept, 0.0 if covariance is problem.covariance else cutoff


@dataclasses.dataclass
class Budget:
    """Each bound is a fixed part, plus a price on the solver's and the rule's error relative to ||u||."""

    tv: float
    rms: float
    margin: float
    """How far rounding and skipped tiles can move an eigenvalue of A between two products, relatively."""
    tv_price: float = 0.0
    rms_price: float = 0.0

    def bounds(self, error: float) -> tuple[float, float]:
        return min(1.0, self.tv + self.tv_price * error), self.rms + self.rms_price * error


def fixed_costs(problem: Problem, covariance: Covariance, noise: Tensor, error: float, cutoff: float) -> Budget:
    n, summary, read = covariance.n, problem.summary, covariance.team.read
    jitter = jitter_of(problem)
    rms = rms_of_perturbation(error + cutoff, n, jitter / summary.variance)
    if summary.noise_free:
        return Budget(1.0, rms, 2.5 * (error * math.sqrt(n) + cutoff * n) * summary.largest_variance / jitter)
    mass = read((covariance.diagonal()[0] / noise).sum())
    size = (error + cutoff) * mass + error * n
    if error * mass > 0.5 * problem.tv:
        size = error * (read(problem.covariance.error_norm(1 / noise)) + n) + cutoff * mass
    return Budget(tv_of_perturbation(size), rms, 2.5 * size)
