"""The shifted solves behind a Krylov draw.

The iteration is not trusted. It may drift, and it moves to float32 products once their error no
longer matters. What is trusted is the true residual, from one more product in float64.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...certificate import NotPositiveSemidefiniteError
from ...certificate.errors import RoundingError
from ...linalg.msminres import ShiftedSolver, reciprocal_or_zero
from ...linalg.quadrature import Quadrature
from ...preconditioners.whitened import Whitened
from ...runtime.chunks import spans
from ...runtime.progress import Report

SOLVED_AT_ONCE = 2**24
"""Numbers in one of the solver's arrays."""
SOLVER_ARRAYS = 5
"""Two directions, the solution, and while it is confirmed its residual and product."""

_REFINEMENTS = 4
# The recurrence stops below the tolerance, since the true residual is a little above its own: more so in float32.
_FLOAT64_AIM, _FLOAT32_AIM = 0.97, 0.8
# A refinement aims at these shares of the tolerance: one split as the shifts' errors are, and one evenly.
_PROPORTIONAL_TARGET, _EVEN_TARGET = 0.7, 0.2
_BELOW_FLOOR = 0.99  # a Ritz value under this share of the proven floor is no rounding error
_HARMLESS_FLOAT32 = 0.2  # of the tolerance, even if the error were amplified by the worst case
_FLOAT32_SHARE = 1.2  # of the tolerance, by an estimate that errs high
_CONFIRMED_AT_ONCE = 2**23  # numbers
_EXHAUSTED = 1e-14  # where fixed iterations stop early, with nothing left to gain
# The solver gives up after this many steps for each root of the condition number, several times what theory needs.
# In exact arithmetic n steps would do, but rounding delays that, so the other limit is this many for each point.
_STEPS_PER_ROOT, _STEPS_PER_POINT, _SPARE_STEPS = 40, 50, 64
_CACHED_VECTORS = 192  # on a CPU, a product with more costs more for each


@dataclasses.dataclass
class Tally:
    matvecs: int = 0
    used_float32: bool = False


class Precision(NamedTuple):
    float32_error: float = math.inf
    eager: bool = False
    """Use float32 from the start and mend the result by refinement, as pays where float64 is slow."""
    steering: bool = False
    """Whether products may round a little more than the confirming one."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShiftedSystems:
    """(B + t_q I) x_q = b, for B = A - split * I with its spectrum above `floor`."""

    whitened: Whitened
    split: float
    floor: float
    ceiling: float
    rule: Quadrature
    tolerance: float
    """On sum_q gains_q ||r_q|| / ||b||."""
    aim: float
    """The share of the tolerance at which the iteration stops."""
    iterations: int | None
    precision: Precision
    solver: type[ShiftedSolver]

    @property
    def gains(self) -> Tensor:
        """What a unit residual can add to the error of sum_q w_q (b - t_q x_q)."""
        return self.rule.weights * self.rule.shifts / (self.floor + self.rule.shifts)

    def root(self, rhs: Tensor, solutions: Tensor) -> Tensor:
        """B^(1/2) b."""
        return self.rule.weights.sum() * rhs - (self.rule.weights * self.rule.shifts) @ solutions

    def solve(self, rhs: Tensor, tally: Tally, report: Report) -> Tensor:
        """(r, Q, n), by the recurrence's own account."""
        margin = _FLOAT32_AIM if math.isfinite(self.precision.float32_error) else _FLOAT64_AIM
        tolerance = _EXHAUSTED if self.iterations else min(margin, self.aim) * self.tolerance
        return self._iterate(rhs, self.rule.shifts, self.gains, tolerance, self.precision, tally, report)

    def solve_and_confirm(self, rhs: Tensor, tally: Tally, report: Report) -> tuple[Tensor, Tensor, float]:
        """The solutions, each column's true relative error, and the largest of those."""
        solutions = self.solve(rhs, tally, report)
        for attempts_left in range(_REFINEMENTS, -1, -1):
            residuals = self._residuals(rhs, solutions, tally)
            shares = torch.linalg.vector_norm(residuals, dim=-1) * self.gains
            shares *= reciprocal_or_zero(torch.linalg.vector_norm(rhs, dim=-1, keepdim=True))
            errors = shares.sum(-1)
            largest = self.whitened.covariance.read(errors.max())
            if self.iterations or not attempts_left or not self.tolerance < largest < math.inf:
                break
            # Each shift now has a right-hand side of its own.
            portions = shares * reciprocal_or_zero(errors)[:, None]
            targets = self.tolerance * (_PROPORTIONAL_TARGET * portions + _EVEN_TARGET / len(self.gains))
            gains = (shares / targets * (errors > self.tolerance)[:, None])[..., None]
            precision = self.precision if attempts_left > 1 else Precision()
            corrections = self._iterate(residuals, self.rule.shifts[:, None], gains, 1.0, precision, tally, report)
            solutions += corrections[:, :, 0]
        return solutions, errors, largest

    def _residuals(self, rhs: Tensor, solutions: Tensor, tally: Tally) -> Tensor:
        residuals = torch.addcmul(rhs[:, None], solutions, (self.split - self.rule.shifts)[:, None])
        vectors = _CONFIRMED_AT_ONCE // rhs.shape[-1]
        vectors = vectors if self.whitened.covariance.profile.is_gpu else min(vectors, _CACHED_VECTORS)
        for span in spans(len(rhs), max(1, vectors // len(self.rule.shifts))):
            residuals[span] -= self.whitened.times(solutions[span])
        tally.matvecs += 1
        return residuals

    def _iterate(
        self,
        rhs: Tensor,
        shifts: Tensor,
        gains: Tensor,
        tolerance: float,
        precision: Precision,
        tally: Tally,
        report: Report,
    ) -> Tensor:
        covariance = self.whitened.covariance
        lowest = _BELOW_FLOOR * (self.split + self.floor)
        solver = self.solver(rhs, shifts - self.split, gains, tolerance, lowest, covariance.backend.minres_step)
        needed = min(_STEPS_PER_ROOT * math.sqrt(self.ceiling / self.floor), _STEPS_PER_POINT * (covariance.n + 100))
        limit = self.iterations or int(needed) + _SPARE_STEPS
        harmless = _HARMLESS_FLOAT32 * tolerance * self.floor / self.ceiling**0.5
        single = precision.eager or precision.float32_error <= harmless
        first_error, interval = math.inf, covariance.check_interval(rhs.numel() // covariance.n)
        for step in range(1, limit + 1):
            solver.advance(functools.partial(self.whitened.times, single=single, steering=precision.steering))
            tally.matvecs += 1
            tally.used_float32 |= single
            if step % interval and step < limit:
                continue
            running, below_floor, error, inverse = covariance.read(solver.progress())
            if below_floor and single:
                return self._iterate(rhs, shifts, gains, tolerance, Precision(), tally, report)
            if below_floor and math.isnan(error):
                raise ValueError("the kernel gave NaN or infinite values on these points: check its parameters")
            if below_floor and covariance.always_semidefinite:
                raise RoundingError(
                    "rounding took the solver below the spectrum's floor: raise the noise or the tolerance"
                )
            if below_floor:
                raise NotPositiveSemidefiniteError("the solver met a direction whose variance is below the noise")
            if not running:
                break
            first_error = error if math.isinf(first_error) else first_error
            converged = math.log(first_error / error) / math.log(first_error / tolerance)
            report(step / limit if self.iterations else converged)
            # A product's error reaches the result in proportion to how much the solution has yet to move.
            single = (
                single or precision.float32_error * error * min(inverse, 1 / self.floor) <= _FLOAT32_SHARE * tolerance
            )
        return solver.solutions()
