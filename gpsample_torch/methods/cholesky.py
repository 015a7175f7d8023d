"""y = U^T z, where U^T U = K + noise. It takes the whole batch at once, with one read of the device."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..certificate import NotPositiveSemidefiniteError
from ..certificate.record import worst
from ..certificate.rounding import summation_error
from ..certificate.terms import Term
from ..checks import Inspection
from ..covariance.base import Covariance
from ..linalg.cholesky import cholesky_cotangent
from ..planning.batch import BatchAccount
from ..planning.costs import PROBING_CALLS, ROUTE_CALLS, Cost, nominal_seconds
from ..planning.method import Candidate, Choice, Gradients, Method, Outcome, Route
from ..planning.probes import Probes
from ..planning.problem import Problem
from ..runtime import memory
from ..runtime.chunks import spans
from ..runtime.progress import progress_bar

_PANEL = 512  # columns taken at once
_ALWAYS_DENSE = 2 * _PANEL  # up to this n, it is one call on any device
_WORTH_PROBING = 2048  # from this n, finding out by factorising that a TV bound is out of reach takes too long
_SCREENING_DOUBT = 4  # how far a few points' conditional variances may be from typical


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

    def takes_batch(self, problem: Problem, allowance: float) -> bool:
        covariance = problem.covariance
        if problem.named or (covariance.n <= _ALWAYS_DENSE and allowance == math.inf):
            return True
        # These launches serve the whole batch. Item by item, a card would mostly wait for the host.
        cost, calls = (
            _cost(covariance, 1),
            ROUTE_CALLS if covariance.profile.is_gpu and covariance.batch > 1 else PROBING_CALLS,
        )
        quick = covariance.n <= _ALWAYS_DENSE or cost.seconds < nominal_seconds(covariance, calls=calls)
        return quick and cost.size <= allowance

    def set_up_batch(self, problem: Problem, inspection: Inspection) -> Choice:
        reason = (
            ", as asked" if problem.named else f": at n = {problem.covariance.n} it costs less than probing for another"
        )
        return Choice(CholeskyRoute(problem, inspection), "Cholesky()" + reason)


class CholeskyRoute(Route):
    """The computed factor is exact for C + E, with |E_ij| <= error * sqrt(C_ii C_jj)."""

    def __init__(self, problem: Problem, inspection: Inspection) -> None:
        self.problem, self.base_size = problem, problem.covariance.n
        covariance, n = problem.covariance, self.base_size
        purpose, remedy = (
            f"Cholesky for {covariance.batch} x {n:,} points",
            problem.advice('use method="auto" or "ciq"'),
        )
        memory.require(_memory_needed(covariance.batch, n), covariance.device, purpose, remedy)
        self._read = functools.partial(inspection.run_checks, read=covariance.read)
        account, as_jitter = BatchAccount(problem, summation_error(n)), None
        missed = self._hopeless(account) if n > _WORTH_PROBING else None
        for _ in range(3):  # as it is; without the items that are hopeless; and without those that then miss
            if missed is not None:
                as_jitter = missed if as_jitter is None else as_jitter | missed
                account = self._giving_up_tv(account, as_jitter)
            if (missed := self._factorise(account)) is None:
                break
        else:
            raise self.ledgers[0].rounding_refusal("Cholesky")
        del self._read
        self._certificate = worst(
            [ledger.certificate(backend=covariance.backend.name, jitter=self._jitter) for ledger in self.ledgers]
        )

    def _factorise(self, account: BatchAccount) -> Tensor | None:
        """Returns the items that miss their TV bound, if any do."""
        covariance = self.problem.covariance
        with progress_bar(covariance.progress, "Cholesky") as report:
            self._upper, failed = covariance.cholesky(account.noise, report)
        found = account.read(account.tv_terms(), failed, self._read)
        self.ledgers, self._jitter = account.ledgers(found), found.get("jitter", 0.0)
        self.largest_deviation = math.sqrt(found["largest_variance"] + self._jitter)
        if found["failed"]:
            self._require_semidefinite(account)
        if found["whitened"] and (found["failed"] or not self.ledgers[0].holds):
            terms = account.tv_terms(self._inverse_norms().masked_fill_(failed != 0, math.inf))
            missed = account.beyond_tv(terms) | ((failed != 0) & (terms["whitened"] > 0))
            if covariance.read(missed.any()):
                return missed
            self.ledgers = account.ledgers(account.read(account.of_worst_item(terms), failed, self._read))
        if found["failed"]:
            raise self.ledgers[-1].plus(Term("breakdown", tv=1, rms=1)).rounding_refusal("Cholesky broke down, and so")
        for ledger in self.ledgers:
            if not ledger.holds:
                raise ledger.rounding_refusal("Cholesky")
        return None

    def _giving_up_tv(self, account: BatchAccount, items: Tensor) -> BatchAccount:
        if not self.problem.with_noise.is_default:
            ledger = account.ledgers(account.read(account.tv_terms(), items, self._read))[0]
            raise (ledger.plus(Term("breakdown", tv=1)) if ledger.holds else ledger).rounding_refusal("Cholesky")
        return BatchAccount(self.problem, summation_error(self.base_size), items)

    def _hopeless(self, account: BatchAccount) -> Tensor | None:
        """Items that will clearly miss their TV bound: (C^-1)_ii >= 1 / (the variance given some neighbours)."""
        covariance, norms = self.problem.covariance, torch.zeros_like(account.variances)
        suspects = covariance.read(account.beyond_tv(account.tv_terms()))
        for index in (index for index, suspect in enumerate(suspects) if suspect):
            item = self.problem.item(index)
            typical = Probes(item, math.inf).screening.floor * item.summary.largest_noise
            norms[index] = math.sqrt(self.base_size) / (_SCREENING_DOUBT * typical)
        hopeless = account.beyond_tv(account.tv_terms(norms))
        return hopeless if covariance.read(hopeless.any()) else None

    def _require_semidefinite(self, account: BatchAccount) -> None:
        """Rounding moves no eigenvalue by more than error * tr C, so a breakdown past twice that is the kernel's."""
        covariance = self.problem.covariance
        if not covariance.always_semidefinite:
            lift = 2 * self.base_size * account.errors * account.variances
            if covariance.read(covariance.cholesky(account.noise + lift[:, None])[1].any()):
                raise NotPositiveSemidefiniteError("its Cholesky factorisation met a negative pivot")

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
