"""Dense Cholesky, on the whole batch at once, with one read of the device."""

import math

import torch
from torch import Tensor

from ..certificate import (
    Certificate,
    NotPositiveSemidefiniteError,
    refusal,
    relative_jitter,
    rms_of_perturbation,
    rounding_remedy,
    summation_error,
    tv_of_perturbation,
)
from ..checks import Inspection
from ..linalg.cholesky import cholesky_cotangent
from ..runtime import memory
from ..runtime.chunks import spans
from ..runtime.progress import progress_bar
from .problem import OVERFLOW, SMALLEST_VARIANCE, Gradients, Outcome, Problem, Route


def memory_needed(batch: int, n: int) -> float:
    return 8 * batch * n * (n + min(n, 1024))


class CholeskyRoute(Route):
    """The computed factor is exact for C + E, with |E_ij| <= error * sqrt(C_ii C_jj)."""

    def __init__(self, problem: Problem, inspection: Inspection) -> None:
        self.problem, self.base_size = problem, problem.covariance.n
        covariance, noise, n = problem.covariance, problem.noise, self.base_size
        purpose = f"Cholesky for {covariance.batch} x {n:,} points"
        memory.require(memory_needed(covariance.batch, n), covariance.device, purpose, 'use method="auto" or "ciq"')

        total, ratio = covariance.diagonal() + noise, relative_jitter(n, problem.rms)
        errors = covariance.entry_error() + summation_error(n)
        sizes, jitters = errors * (total / noise).sum(-1), []
        if not problem.noisy:
            noise_free = noise.amin(-1) == 0
            jitters.append(total.mean(-1).clamp_(min=SMALLEST_VARIANCE).mul_(ratio).mul_(noise_free))
            noise = noise + jitters[0][:, None]
            sizes.masked_fill_(noise_free, 0)
        with progress_bar(problem.progress, "Cholesky") as report:
            self._upper, failed = covariance.cholesky(noise, report)
        worst = covariance.team.broadcast(torch.stack([errors, sizes, failed, total.amax(-1), *jitters]).amax(-1))
        error, size, broke, variance, most_jitter = [*inspection.run_checks(*worst.unbind()), 0.0][:5]

        if not (error + most_jitter < 1e100 and math.isfinite(variance)) or math.isnan(size):
            raise ValueError(OVERFLOW)
        if broke:
            item = problem.item(int(failed.argmax()))
            if covariance.always_semidefinite or size > 1:
                free = item.summary.noise_free
                raise refusal("Cholesky broke down, and so", 1, item.allowed, free, rounding_remedy(free))
            raise NotPositiveSemidefiniteError("its Cholesky factorisation met a negative pivot")
        if tv_of_perturbation(size) > problem.tv:
            size = covariance.team.read(torch.minimum(sizes, errors * total.sum(-1) * self._inverse_norms()).max())
        tv, rms = tv_of_perturbation(size), rms_of_perturbation(error, n, ratio if most_jitter else 0)
        if tv > problem.tv:
            raise refusal("Cholesky", tv, problem.tv, False, rounding_remedy(False))
        if most_jitter and rms > problem.rms:
            raise refusal("Cholesky", rms, problem.rms, True, rounding_remedy(True))
        self.largest_deviation = math.sqrt(variance + most_jitter)
        self._certificate = Certificate(
            1.0 if most_jitter else tv,
            rms,
            backend=covariance.backend.name,
            jitter=most_jitter,
            noise_free=most_jitter > 0,
        )

    def _inverse_norms(self) -> Tensor:
        """||C^-1||_F, for when the noise alone is too small a bound on the lowest eigenvalue."""
        n, squares = self.base_size, self._upper.new_zeros(len(self._upper))
        places = torch.arange(n, device=squares.device)
        for span in spans(n, 512):
            columns = (places[:, None] == places[span]).to(squares.dtype)
            columns = torch.linalg.solve_triangular(self._upper.mT, columns, upper=False)
            squares += torch.linalg.solve_triangular(self._upper, columns, upper=True).square().sum((1, 2))
        return squares.sqrt()

    def draw(self, base: Tensor, keep: bool) -> Outcome:
        def pullback(cotangent: Tensor, everything: bool) -> Gradients:
            by_base = cotangent @ self._upper.mT
            if not everything:
                return Gradients(by_base)
            size = 3 * 8 * self._upper.numel()
            memory.require(size, base.device, "Cholesky's backward pass", 'use method="ciq"')
            by_matrix = cholesky_cotangent(self._upper, by_base, base)
            by_noise = by_matrix.diagonal(dim1=-2, dim2=-1).clone()
            return Gradients(by_base, by_noise, self.problem.covariance.gradients(by_matrix, None))

        return Outcome(self._times_upper(base), self._certificate, pullback)

    def _times_upper(self, base: Tensor) -> Tensor:
        if self.base_size <= 1024:
            return torch.bmm(base, self._upper)
        blocks = spans(self.base_size, 512)  # which skips the zero half
        return torch.cat([base[..., : span.stop] @ self._upper[:, : span.stop, span] for span in blocks], -1)
