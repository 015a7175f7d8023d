"""y = S (B^(1/2) u + sqrt(c) v),  with  B = S^-1 C S^-T - c I  and u, v standard normal.

Under a jitter the low-rank part L^T z is drawn on its own and C is what it leaves. That keeps S
small, and the RMS distance grows with ||S||.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...certificate import Certificate
from ...certificate.ledger import Ledger
from ...certificate.rounding import UNIT_ROUNDOFF, summation_error
from ...certificate.terms import Term
from ...linalg.msminres import ShiftedSolver
from ...linalg.quadrature import points_needed, quadrature
from ...planning.method import Gradients, Outcome, Route
from ...planning.probes import Probes
from ...preconditioners import BUILDERS
from ...preconditioners.base import Diagonal, Request
from ...preconditioners.whitened import Spectrum, Whitened
from ...runtime import memory
from ...runtime.chunks import spans
from ...runtime.progress import progress_bar
from .costs import worth_probing
from .settings import Settings
from .shifted import SOLVED_AT_ONCE, SOLVER_ARRAYS, Precision, ShiftedSystems, Tally

# Shares of the tolerance: the most for what is fixed before the solver starts, and of the rest, for the rule.
_MOST_FIXED, _QUADRATURE_SHARE, _MOST_QUADRATURE = 0.9, 0.1, 0.95
_SPENT = 0.999  # so that the sum of the terms, rounded, is still within the tolerance
# Errors of whitened size F move an eigenvalue by F in each of two products; the rest covers second order.
_MARGIN_PER_ERROR, _MOST_MARGIN = 2.5, 0.5
_TILE, _TILE_SUMS = 4096, 64  # a product sums at most a tile, and then one number for each so many points
_LARGE = 4096  # points; below, iterations are cheap and float32 saves nothing
_MOST_FLOAT32_ENTRY_ERROR = 1e-10  # in float64; features that far out would have no digits left in float32
_TELLING_FLOAT32_ERROR = 0.01  # of the mean eigenvalue
_ROOM_FOR_ROUNDING = 30  # times its estimate, within the error allowed to the root
_WIDE_SUM = 100  # about the roundings in the rule's sum, over the root of its interval's top
_EAGER_FLOAT32_ERROR = 0.02  # of the lowest eigenvalue: refinement then gains a factor of 50 each time


class KrylovRoute(Route):
    def __init__(
        self, probes: Probes, settings: Settings, solver: type[ShiftedSolver], try_out: Callable[[Whitened, bool], None]
    ) -> None:
        """The preconditioner, the rank and the neighbours in `settings` have been chosen.

        `try_out` gets the preconditioned matrix, and whether float32 products show its spectrum.
        """
        assert isinstance(settings.rank, int)
        self.problem = problem = probes.problem
        self._settings, self._name = settings, type(settings).__name__
        covariance, summary, n = probes.skipping.covariance, problem.summary, problem.covariance.n
        noise = problem.noise[0] + summary.jitter
        fixed = self._fixed_errors(probes.skipping.cutoff, settings.rank)
        margin = _MARGIN_PER_ERROR * sum(term.whitened for term in fixed.terms)
        if not margin <= _MOST_MARGIN:
            fixed = fixed.plus(Term("no bound on the spectrum", tv=1, rms=1))
        if not margin <= _MOST_MARGIN or (
            fixed.bound > _MOST_FIXED * problem.promise.tolerance and not settings.iterations
        ):
            raise fixed.rounding_refusal(self._name)

        with progress_bar(covariance.progress, "preconditioner") as report:
            request = Request(
                covariance=covariance, noise=noise, summary=summary, rank=settings.rank,
                neighbours=settings.neighbours or 0, remove_low_rank=summary.jitter > 0 and not problem.square_root,
                pivots=probes.pivots, report=report,
            )  # fmt: skip
            whitened = Whitened(covariance, noise, BUILDERS[settings.preconditioner](request))
        spectrum, self._float32_error = whitened.spectrum(), self._error_in_float32(whitened)
        try_out(
            whitened, self._float32_error < _TELLING_FLOAT32_ERROR * (1 if whitened.is_local else spectrum.trace / n)
        )
        if whitened.is_local and self._needs_true_floor(probes, whitened, spectrum, fixed):
            with progress_bar(covariance.progress, "spectral bound") as report:
                spectrum = whitened.tightened(spectrum, report)
        self._plan_solves(whitened, spectrum.widened(margin), fixed, solver)
        self._removed = whitened.preconditioner.removed
        self.base_size = n if problem.square_root else 2 * n + (self._removed.rank if self._removed else 0)
        self.ledgers = [self._ledger(self._systems.tolerance)]
        self._how = {
            "failure_probability": spectrum.failure_probability, "method": self._name.lower(),
            "backend": covariance.backend.name, "rank": whitened.preconditioner.rank,
            "quadrature_points": len(self._systems.rule.shifts), "preconditioner": settings.preconditioner,
            "jitter": summary.jitter, "estimated": settings.iterations is not None,
        }  # fmt: skip

    def _fixed_errors(self, cutoff: float, rank: int) -> Ledger:
        """What is spent before the solver starts."""
        problem, summary, promise = self.problem, self.problem.summary, self.problem.promise
        error = summary.entry_error + summation_error(min(summary.n, _TILE + summary.n / _TILE_SUMS) + rank)
        return problem.ledger.plus(
            promise.rounding(summary, error, lambda: problem.error_norm),
            promise.skipping(summary, cutoff),
            Term("jitter", nuclear=summary.jitter / summary.variance),
        )

    def _error_allowed(self, whitened: Whitened, spectrum: Spectrum, fixed: Ledger) -> tuple[float, Term, float]:
        """The split c, what an error of ||u|| in the root costs, and how much of that the tolerance has room for.

        It costs sqrt(n / (2 pi c)) in TV, and ||S|| / deviation in RMS.
        """
        summary, promise = self.problem.summary, self.problem.promise
        split = (1 - (self._settings.eta or 0.5)) * spectrum.lo
        norm = whitened.squared_factor_norm(spectrum.lo, sharp=summary.jitter > 0 and whitened.is_local)
        unit = Term("", tv=math.sqrt(summary.n / (2 * math.pi * split)), rms=math.sqrt(norm / summary.variance))
        spare = max(promise.tolerance - fixed.bound, (1 - _MOST_FIXED) * promise.tolerance)
        return split, unit, _SPENT * spare / promise.distance([unit])

    def _needs_true_floor(self, probes: Probes, whitened: Whitened, spectrum: Spectrum, fixed: Ledger) -> bool:
        """If it pays, or the fidelity is fixed, or the wide bounds would ask the root for more digits than it has."""
        if self._settings.quadrature_points or self._settings.iterations or worth_probing(probes):
            return True
        products, cancellation = spectrum.trace / math.sqrt(probes.covariance.n), _WIDE_SUM * math.sqrt(spectrum.hi)
        rounding = UNIT_ROUNDOFF * (products + cancellation)
        return not self._error_allowed(whitened, spectrum, fixed)[2] > _ROOM_FOR_ROUNDING * rounding

    def _plan_solves(self, whitened: Whitened, spectrum: Spectrum, fixed: Ledger, solver: type[ShiftedSolver]) -> None:
        problem, settings, n = self.problem, self._settings, self.problem.summary.n
        split, self._unit_error, allowed = self._error_allowed(whitened, spectrum, fixed)
        split = 0.0 if problem.square_root else split
        floor = spectrum.lo - split

        # A small problem's budget per point is wide and its iterations are cheap: a few more sharpen its gradients.
        aim = min(1.0, math.sqrt(n / _LARGE))
        typical_root = math.sqrt(spectrum.trace / n)  # E ||B^(1/2) u||^2 = tr B
        points = settings.quadrature_points or points_needed(
            floor, spectrum.hi, _QUADRATURE_SHARE * aim * allowed / typical_root
        )
        rule = quadrature(floor, spectrum.hi, points, whitened.noise.device)
        cancellation = (points + 2) * UNIT_ROUNDOFF * 2 * problem.covariance.read(rule.weights.sum())
        rule_error = rule.error * typical_root + cancellation
        self._before_solver = fixed.plus(
            self._unit_error.scaled("quadrature", rule.error * typical_root),
            self._unit_error.scaled("cancellation", cancellation),
        )
        if rule_error >= _MOST_QUADRATURE * allowed and not settings.iterations:
            if settings.quadrature_points:
                raise self._before_solver.refusal(self._name, "raise quadrature_points")
            raise self._before_solver.rounding_refusal(self._name)
        self._systems = ShiftedSystems(
            whitened=whitened, split=split, floor=floor, ceiling=spectrum.hi, rule=rule, tolerance=allowed - rule_error,
            aim=aim, iterations=settings.iterations, precision=self._precision(whitened, floor), solver=solver,
        )  # fmt: skip

    def _error_in_float32(self, whitened: Whitened) -> float:
        """Infinite where float32 is not to be used."""
        covariance, wanted = whitened.covariance, self._settings.precision
        worthwhile = wanted == "mixed" or (
            wanted == "auto" and covariance.n >= _LARGE and not self._settings.iterations
        )
        usable = covariance.has_float32 and self.problem.entry_error < _MOST_FLOAT32_ENTRY_ERROR
        return whitened.float32_error() if worthwhile and usable else math.inf

    def _precision(self, whitened: Whitened, floor: float) -> Precision:
        error = self._float32_error
        eager = whitened.covariance.profile.slow_float64 and error < _EAGER_FLOAT32_ERROR * floor
        return Precision(error, eager, steering=math.isfinite(error))

    def _ledger(self, solver_error: float) -> Ledger:
        unsplit = [Term("no noise split", tv=1.0)] if self.problem.square_root else []
        return self._before_solver.plus(self._unit_error.scaled("solver", solver_error), *unsplit)

    def _groups(self, count: int, kept: bool) -> list[slice]:
        """Draws are solved in groups of bounded memory."""
        each = len(self._systems.rule.shifts) * self.problem.covariance.n
        size = max(1, SOLVED_AT_ONCE // each)
        need = 8 * each * (SOLVER_ARRAYS * min(size, count) + count * kept)
        memory.require(need, self.problem.covariance.device, f"the solver for {count} draws", "draw fewer at once")
        return list(spans(count, size))

    def draw(self, base: Tensor, keep: bool) -> Outcome:
        systems, n, base = self._systems, self.problem.covariance.n, base[0]
        groups = self._groups(len(base), keep)
        values, tallies, errors, kept = base.new_empty(len(base), n), [], [], []
        with progress_bar(self.problem.covariance.progress, self._name) as report:
            for index, group in enumerate(groups):
                rhs, tally = base[group, :n], Tally()
                solutions, error, largest = systems.solve_and_confirm(
                    rhs,
                    tally,
                    lambda done, index=index: report((index + done) / len(groups)),  # type: ignore[misc]
                )
                if not largest <= (math.inf if systems.iterations else systems.tolerance):
                    remedy = f"it stalled after {tally.matvecs} matvecs; raise the rank, the noise or the tolerance"
                    raise self._ledger(largest).refusal(self._name, remedy)
                whitened = systems.root(rhs, solutions)
                if systems.split:
                    whitened.add_(base[group, n : 2 * n], alpha=math.sqrt(systems.split))
                values[group] = systems.whitened.colour(whitened)
                tallies.append(tally)
                errors.append(error)
                kept += [solutions] * keep
        if self._removed:
            values += self._removed.expand(base[:, 2 * n :])

        def pullback(cotangent: Tensor, everything: bool) -> Gradients:
            parts = [
                self._pull(base[g], values[g], x, cotangent[0, g], everything)
                for g, x in zip(groups, kept, strict=True)
            ]
            by_base = torch.cat([part[0] for part in parts])[None]
            if not everything:
                return Gradients(by_base)
            by_noise, *by_covariance = (sum(terms[1:], terms[0]) for terms in zip(*(p[1:] for p in parts), strict=True))
            return Gradients(by_base, by_noise, by_covariance)

        return Outcome(values[None], self._certify(tallies, torch.cat(errors)), pullback)

    def _certify(self, tallies: list[Tally], errors: Tensor) -> Certificate:
        error = self._systems.tolerance  # it holds for every u, which the error of these draws does not
        if self._systems.iterations:
            error = self.problem.covariance.read((errors.square().sum() / (errors > 0).sum().clamp(min=1)).sqrt())
        return self._ledger(error).certificate(
            matvecs=max(tally.matvecs for tally in tallies),
            working_dtype="float32" if any(tally.used_float32 for tally in tallies) else "float64",
            **self._how,
        )

    def _pull(
        self, base: Tensor, values: Tensor, solutions: Tensor, cotangent: Tensor, everything: bool
    ) -> list[Tensor]:
        """The gradients of one group, in its base samples, the noise and the covariance's tensors.

        With S and c fixed, d(B^(1/2) u) = sum_q w_q t_q (B + t_q)^-1 dB x_q.
        """
        systems, removed, n = self._systems, self._removed, values.shape[-1]
        factor, rule = systems.whitened.preconditioner.factor, systems.rule
        rhs = factor.multiply(cotangent, transposed=True).contiguous()
        with progress_bar(self.problem.covariance.progress, f"{self._name} backward") as report:
            adjoints = systems.solve(rhs, Tally(), report)
        by_base = [systems.root(rhs, adjoints)] + [math.sqrt(systems.split) * rhs] * (systems.split > 0)
        by_base += [removed.project(cotangent)] if removed else []
        if not everything:
            return [torch.cat(by_base, -1)]

        strengths = (rule.weights * rule.shifts)[:, None]
        left, right = (systems.whitened.spread(vectors) for vectors in (adjoints * strengths, solutions))
        by_noise = (left * right).sum(0)
        by_covariance = self.problem.covariance.gradients(left[None], right[None])
        if removed:
            cotangents = torch.cat([cotangent, left, right])
            coefficients = torch.cat([base[:, 2 * n :], -removed.project(right), -removed.project(left)])
            by_covariance = [
                a + b for a, b in zip(by_covariance, removed.gradients(cotangents, coefficients), strict=True)
            ]
        elif isinstance(factor, Diagonal) and not self.problem.summary.jitter:
            # Here S = sqrt(noise) has no set-up to hold fixed, so its own derivative is included.
            offsets = (rule.shifts - systems.split)[:, None]
            crossed = adjoints * (base[:, None, :n] - 2 * offsets * solutions) + solutions * rhs[:, None]
            by_noise += ((cotangent * values).sum(0) - (strengths * crossed).sum((0, 1))) / (2 * systems.whitened.noise)
        return [torch.cat(by_base, -1), by_noise[None], *by_covariance]
