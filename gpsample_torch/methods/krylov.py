"""CIQ and Lanczos:  y = S (B^(1/2) u + sqrt(c) v),  with  B = S^-1 C S^-T - c I.

With zero noise the low-rank part L^T z is drawn on its own and C is what it leaves. That keeps S
small, and the rms bound grows with ||S||.
"""

import dataclasses
import math

import torch
from torch import Tensor

from ..certificate import (
    UNIT_ROUNDOFF,
    Certificate,
    refusal,
    rounding_remedy,
    summation_error,
)
from ..linalg.lanczos import GalerkinSolver
from ..linalg.msminres import ShiftedSolver
from ..linalg.quadrature import points_needed, quadrature
from ..preconditioners import BUILDERS
from ..preconditioners.base import Diagonal, Request
from ..runtime import memory
from ..runtime.chunks import spans
from ..runtime.progress import progress_bar
from .budget import fixed_costs, jitter_of, thinned
from .options import CIQ, Lanczos
from .problem import Gradients, Outcome, Problem, Route
from .shifted import Precision, ShiftedSystems, Tally
from .whitened import Spectrum, Whitened

_QUADRATURE_SHARE = 0.1
_SOLVED_AT_ONCE = 2**24  # numbers in one of the solver's arrays


class KrylovRoute(Route):
    def __init__(self, problem: Problem, options: CIQ | Lanczos) -> None:
        """`options` has been through the planner: its preconditioner, rank and neighbours are settled."""
        assert isinstance(options.rank, int)
        self.problem, self._options = problem, options
        self._name = type(options).__name__
        n, summary = problem.covariance.n, problem.summary
        noise = problem.noise[0] + jitter_of(problem)
        covariance, _, cutoff = thinned(problem)
        # The longest sums: a tile and then the tiles of a product, and the preconditioner's rank.
        error = summary.entry_error + summation_error(min(n, 4096 + n / 64) + options.rank)
        self._budget = budget = fixed_costs(problem, covariance, noise, error, cutoff)
        fixed = budget.rms if summary.noise_free else budget.tv
        eta = options.eta or 0.5
        if budget.margin > 0.5 or (fixed > 0.9 * problem.allowed and not options.iterations):
            remedy = rounding_remedy(summary.noise_free)
            raise refusal(self._name, fixed if budget.margin <= 0.5 else 1, problem.allowed, summary.noise_free, remedy)

        remove = summary.noise_free and not problem.square_root
        with progress_bar(problem.progress, "preconditioner") as report:
            request = Request(
                covariance, noise, options.rank, options.neighbours or 0, remove, summary.entry_error, report
            )
            whitened = Whitened(covariance, noise, BUILDERS[options.preconditioner](request))
        with progress_bar(problem.progress, "spectral bound") as report:
            spectrum = whitened.spectrum(report)
        self._systems = self._plan_solves(whitened, spectrum, eta)
        self._removed = whitened.preconditioner.removed
        self.base_size = n if problem.square_root else 2 * n + (self._removed.rank if self._removed else 0)
        self._certificate = Certificate(
            1.0, math.inf, spectrum.failure_probability, self._name.lower(), covariance.backend.name,
            rank=whitened.preconditioner.rank, quadrature_points=len(self._systems.rule.shifts),
            preconditioner=options.preconditioner, jitter=jitter_of(problem), noise_free=summary.noise_free,
            estimated=options.iterations is not None,
        )  # fmt: skip

    def _plan_solves(self, whitened: Whitened, spectrum: Spectrum, eta: float) -> ShiftedSystems:
        problem, options, budget, summary = self.problem, self._options, self._budget, self.problem.summary
        n, lowest = problem.covariance.n, spectrum.lo * (1 - budget.margin)
        split = (1 - eta) * lowest
        floor, ceiling = lowest - split, spectrum.hi * (1 + budget.margin)

        norm = whitened.squared_factor_norm(lowest, sharp=summary.noise_free and spectrum.failure_probability > 0)
        budget.rms_price = math.sqrt(norm / summary.variance)
        budget.tv_price = math.sqrt(n / (2 * math.pi * split))
        fixed, price = (budget.rms, budget.rms_price) if summary.noise_free else (budget.tv, budget.tv_price)
        allowed = 0.999 * max(problem.allowed - fixed, 0.1 * problem.allowed) / price
        if problem.square_root:
            split, floor = 0.0, lowest

        # A small problem's budget per point is wide and its iterations are cheap: a few more sharpen its gradients.
        aim = min(1.0, math.sqrt(n / 4096))
        typical_root = math.sqrt(spectrum.trace * (1 + budget.margin) / n)  # E ||B^(1/2) u||^2 = tr B
        points = options.quadrature_points or points_needed(
            floor, ceiling, _QUADRATURE_SHARE * aim * allowed / typical_root
        )
        rule = quadrature(floor, ceiling, points, whitened.noise.device)
        cancellation = (points + 2) * UNIT_ROUNDOFF * 2 * whitened.covariance.team.read(rule.weights.sum())
        self._rule_error = rule.error * typical_root + cancellation
        if self._rule_error >= 0.95 * allowed and not options.iterations:
            remedy = "raise quadrature_points" if options.quadrature_points else rounding_remedy(summary.noise_free)
            raise self._refusal(self._rule_error, remedy)
        solver = GalerkinSolver if isinstance(options, Lanczos) else ShiftedSolver
        tolerance, precision = allowed - self._rule_error, self._precision(whitened, floor)
        return ShiftedSystems(
            whitened, split, floor, ceiling, rule, tolerance, aim, options.iterations, precision, solver
        )

    def _precision(self, whitened: Whitened, floor: float) -> Precision:
        covariance, wanted = whitened.covariance, self._options.precision
        worthwhile = wanted == "mixed" or (wanted == "auto" and covariance.n >= 4096 and not self._options.iterations)
        # Features this far out would have no digits left in float32.
        if not (worthwhile and covariance.has_float32 and self.problem.summary.entry_error < 1e-10):
            return Precision()
        error = whitened.float32_error()
        return Precision(error, eager=covariance.profile.slow_float64 and error < 0.02 * floor)

    def _refusal(self, error: float, remedy: str) -> Exception:
        noise_free = self.problem.summary.noise_free
        return refusal(self._name, self._budget.bounds(error)[noise_free], self.problem.allowed, noise_free, remedy)

    def _groups(self, count: int, kept: bool) -> list[slice]:
        """Draws are solved in groups of bounded memory."""
        each = len(self._systems.rule.shifts) * self.problem.covariance.n
        size = max(1, _SOLVED_AT_ONCE // each)
        need = 8 * each * (5 * min(size, count) + count * kept)
        memory.require(need, self.problem.covariance.device, f"the solver for {count} draws", "draw fewer at once")
        return list(spans(count, size))

    def draw(self, base: Tensor, keep: bool) -> Outcome:
        systems, n, base = self._systems, self.problem.covariance.n, base[0]
        factor, groups = systems.whitened.preconditioner.factor, self._groups(len(base), keep)
        values, tallies, errors, kept = base.new_empty(len(base), n), [], [], []
        with progress_bar(self.problem.progress, self._name) as report:
            for index, group in enumerate(groups):
                rhs, tally = base[group, :n], Tally()
                solutions, error, largest = systems.solve_and_confirm(
                    rhs,
                    tally,
                    lambda done, index=index: report((index + done) / len(groups)),  # type: ignore[misc]
                )
                if not largest <= (math.inf if systems.iterations else systems.tolerance):
                    remedy = f"it stalled after {tally.matvecs} matvecs; raise the rank, the noise or the tolerance"
                    raise self._refusal(self._rule_error + largest, remedy)
                whitened = systems.root(rhs, solutions)
                if systems.split:
                    whitened.add_(base[group, n : 2 * n], alpha=math.sqrt(systems.split))
                values[group] = factor.multiply(self.problem.covariance.team.broadcast(whitened))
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
            error = self.problem.covariance.team.read((errors.square().sum() / (errors > 0).sum().clamp(min=1)).sqrt())
        tv, rms = self._budget.bounds(self._rule_error + error)
        return dataclasses.replace(
            self._certificate,
            tv_bound=1.0 if self.problem.square_root else tv,
            rms_bound=rms,
            matvecs=max(tally.matvecs for tally in tallies),
            working_dtype="float32" if any(tally.used_float32 for tally in tallies) else "float64",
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
        with progress_bar(self.problem.progress, f"{self._name} backward") as report:
            adjoints = systems.solve(rhs, Tally(), report)
        by_base = [systems.root(rhs, adjoints)] + [math.sqrt(systems.split) * rhs] * (systems.split > 0)
        by_base += [removed.project(cotangent)] if removed else []
        if not everything:
            return [torch.cat(by_base, -1)]

        strengths = (rule.weights * rule.shifts)[:, None]
        pair = map(self.problem.covariance.team.broadcast, (adjoints * strengths, solutions))
        left, right = (factor.solve(t.reshape(-1, n), transposed=True) for t in pair)
        by_noise = (left * right).sum(0)
        by_covariance = self.problem.covariance.gradients(left[None], right[None])
        if removed:
            cotangents = torch.cat([cotangent, left, right])
            coefficients = torch.cat([base[:, 2 * n :], -removed.project(right), -removed.project(left)])
            by_covariance = [
                a + b for a, b in zip(by_covariance, removed.gradients(cotangents, coefficients), strict=True)
            ]
        elif isinstance(factor, Diagonal) and not self.problem.summary.noise_free:
            # Here S = sqrt(noise) has no set-up to hold fixed, so its own derivative is included.
            offsets = (rule.shifts - systems.split)[:, None]
            crossed = adjoints * (base[:, None, :n] - 2 * offsets * solutions) + solutions * rhs[:, None]
            by_noise += ((cotangent * values).sum(0) - (strengths * crossed).sum((0, 1))) / (2 * systems.whitened.noise)
        return [torch.cat(by_base, -1), by_noise[None], *by_covariance]
