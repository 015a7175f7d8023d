"""y = U^T z, where U^T U = K + noise. It takes the whole batch at once, with one read of the device."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..certificate import NotPositiveSemidefiniteError
from ..certificate.ledger import Ledger
from ..certificate.record import worst
from ..certificate.rounding import summation_error
from ..certificate.terms import Term, nuclear_norm
from ..checks import Inspection
from ..covariance.base import Covariance
from ..linalg.cholesky import cholesky_cotangent
from ..planning.costs import PROBING_CALLS, ROUTE_CALLS, Cost, nominal_seconds
from ..planning.method import Candidate, Choice, Gradients, Method, Outcome, Route
from ..planning.probes import Probes
from ..planning.problem import LARGEST_VARIANCE, OVERFLOW, BatchSummary, Problem
from ..runtime import memory
from ..runtime.chunks import spans
from ..runtime.progress import progress_bar

_PANEL = 512  # columns taken at once
_ALWAYS_DENSE = 2 * _PANEL  # up to this n, it is one call on any device


def _memory_needed(batch: int, n: int) -> float:
    """The factor, and two panels."""
    return 8 * batch * n * (n + min(n, 2 * _PANEL))


def _cost(covariance: Covariance, draws: int) -> Cost:
    n = covariance.n
    seconds = nominal_seconds(
        covariance, entries=n * n / 2, flops=n**3 / 3 + n * n * draws, traffic=32 * n * n, calls=50
    )
    return Cost(seconds, _memory_needed(1, n) + covariance.tile_memory)


@dataclass(frozen=True)
class Cholesky(Method):
    """The dense factor: n^3 / 3 operations and n^2 numbers."""

    direct = has_square_root = True

    def estimate(self, probes: Probes, rival: float) -> list[Candidate]:
        return [Candidate(self, _cost(probes.covariance, probes.problem.draws))]

    def set_up(self, problem: Problem, probes: Probes) -> Route:
        return CholeskyRoute(problem, Inspection(problem.covariance.device))

    def set_up_batch(self, problem: Problem, inspection: Inspection, allowance: float | None) -> Choice | None:
        if allowance is None:
            return Choice(CholeskyRoute(problem, inspection), "Cholesky(), as asked")
        covariance, cost = problem.covariance, _cost(problem.covariance, 1)
        # These launches serve the whole batch. Item by item, a card would mostly wait for the host.
        calls = ROUTE_CALLS if covariance.profile.is_gpu and covariance.batch > 1 else PROBING_CALLS
        quick = covariance.n <= _ALWAYS_DENSE or cost.seconds < nominal_seconds(covariance, calls=calls)
        if not (quick and cost.size <= allowance):
            return None
        reason = f"Cholesky(): at n = {covariance.n} it costs less than probing for another"
        return Choice(CholeskyRoute(problem, inspection), reason)


class CholeskyRoute(Route):
    """The computed factor is exact for C + E, with |E_ij| <= error * sqrt(C_ii C_jj)."""

    def __init__(self, problem: Problem, inspection: Inspection) -> None:
        self.problem, self.base_size = problem, problem.covariance.n
        covariance, n = problem.covariance, self.base_size
        purpose = f"Cholesky for {covariance.batch} x {n:,} points"
        memory.require(_memory_needed(covariance.batch, n), covariance.device, purpose, 'use method="auto" or "ciq"')

        batch, errors = BatchSummary(problem), covariance.entry_error() + summation_error(n)
        sizes, jitters = errors * batch.whitened_traces, [] if batch.jitters is None else [batch.jitters]
        with progress_bar(covariance.progress, "Cholesky") as report:
            noise = problem.noise + jitters[0][:, None] if jitters else problem.noise
            self._upper, failed = covariance.cholesky(noise, report)
        maxima = torch.stack([errors, sizes, failed, batch.largest_variances, *jitters]).amax(-1)
        error, size, broke, variance, jitter = [*inspection.run_checks(maxima, covariance.read), 0.0][:5]

        if not (error + jitter < LARGEST_VARIANCE and math.isfinite(variance)) or math.isnan(size):
            raise ValueError(OVERFLOW)
        if broke:
            raise self._breakdown(problem.item(int(failed.argmax())), size)
        self.ledgers = [self._charged(ledger, error, size) for ledger in batch.ledgers(size, jitter)]
        if size and not self.ledgers[0].holds:
            sharper = covariance.read(torch.minimum(sizes, errors * batch.traces * self._inverse_norms()).max())
            self.ledgers = [self._charged(ledger, error, sharper) for ledger in batch.ledgers(size, jitter)]
        for ledger in self.ledgers:
            if not ledger.holds:
                raise ledger.refusal("Cholesky", ledger.promise.rounding_remedy)
        self.largest_deviation, name = math.sqrt(variance + jitter), covariance.backend.name
        self._certificate = worst([ledger.certificate(backend=name, jitter=jitter) for ledger in self.ledgers])

    def _charged(self, ledger: Ledger, error: float, whitened: float) -> Ledger:
        jitter = ledger.promise.relative_jitter(self.base_size)
        rounding = Term("rounding", whitened, nuclear_norm(error, self.base_size) * (1 + jitter))
        return ledger.plus(rounding, Term("jitter", nuclear=jitter))

    def _breakdown(self, item: Problem, whitened_rounding: float) -> Exception:
        if not item.covariance.always_semidefinite and whitened_rounding <= 1:
            return NotPositiveSemidefiniteError("its Cholesky factorisation met a negative pivot")
        ledger = item.ledger.plus(Term("breakdown", tv=1, rms=1))
        return ledger.refusal("Cholesky broke down, and so", item.promise.rounding_remedy)

    def _inverse_norms(self) -> Tensor:
        """||C^-1||_F, for when the noise alone is too small a bound on the lowest eigenvalue."""
        n, squares = self.base_size, self._upper.new_zeros(len(self._upper))
        places = torch.arange(n, device=squares.device)
        for span in spans(n, _PANEL):
            columns = (places[:, None] == places[span]).to(squares.dtype)
            columns = torch.linalg.solve_triangular(self._upper.mT, columns, upper=False)
            squares += torch.linalg.solve_triangular(self._upper, columns, upper=True).square().sum((1, 2))
        return squares.sqrt()

    def draw(self, base: Tensor, keep: bool) -> Outcome:
        def pullback(cotangent: Tensor, everything: bool) -> Gradients:
            by_base = cotangent @ self._upper.mT
            if not everything:
                return Gradients(by_base)
            memory.require(3 * self._upper.nbytes, base.device, "Cholesky's backward pass", 'use method="ciq"')
            by_matrix = cholesky_cotangent(self._upper, by_base, base)
            by_noise = by_matrix.diagonal(dim1=-2, dim2=-1).clone()
            return Gradients(by_base, by_noise, self.problem.covariance.gradients(by_matrix, None))

        return Outcome(self._times_upper(base), self._certificate, pullback)

    def _times_upper(self, base: Tensor) -> Tensor:
        if self.base_size <= 2 * _PANEL:
            return torch.bmm(base, self._upper)
        blocks = spans(self.base_size, _PANEL)  # which skips the zero half
        return torch.cat([base[..., : span.stop] @ self._upper[:, : span.stop, span] for span in blocks], -1)
