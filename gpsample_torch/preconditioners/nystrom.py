"""S S^T = L^T L + noise, for a partial Cholesky factor L."""

import torch
from torch import Tensor

from ..backends.tiled_torch import spans
from ..certificate import summation_error
from ..distributed import Team
from .base import Diagonal, Factor, Preconditioner, Product, Request
from .partial_cholesky import PartialCholesky

RESIDUAL_SLACK = 1e-3
"""Rounding leaves K - L^T L above minus this share of the noise."""


class LowRankUpdate:
    """G with G G^T = I + U^T U, from N N^T = I + U U^T:

    G^T = I + U^T (I + N^T)^-1 U        G^-T = I - U^T N^-T (I + N)^-1 U
    """

    def __init__(self, rows: Tensor, n: int, holders: Team) -> None:
        self._rows, self._n, self._holders = rows, n, holders
        gram = rows.new_zeros(len(rows), len(rows))
        for span in spans(len(rows), 256):  # the lower triangle only
            gram[span, : span.stop] = rows[span] @ rows[: span.stop].T
        gram = holders.total(gram)
        gram.diagonal().add_(1)
        self._lower = torch.linalg.cholesky(gram)
        self._raised = self._lower.clone()
        self._raised.diagonal().add_(1)

    def _apply(self, vectors: Tensor, sign: int, lower: list[Tensor], upper: list[Tensor]) -> Tensor:
        vectors = self._holders.agree(vectors)
        mine = vectors[:, self._holders.share(self._n)]
        middle = self._holders.total(self._rows @ mine.T)
        for triangle in lower:
            middle = torch.linalg.solve_triangular(triangle, middle, upper=False)
        for triangle in upper:
            middle = torch.linalg.solve_triangular(triangle.T, middle, upper=True)
        return self._holders.join(torch.addmm(mine, middle.T, self._rows, alpha=sign), self._n)

    def multiply(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        return self._apply(vectors, 1, *(([], [self._raised]) if transposed else ([self._raised], [])))

    def solve(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        first, second = (self._raised, self._lower) if transposed else (self._lower, self._raised)
        return self._apply(vectors, -1, [first], [second])


def start_factor(request: Request, shared: bool = True) -> PartialCholesky:
    """An empty factor whose ridge outweighs the rounding in its pivots' rows."""
    covariance, rank = request.covariance, request.rank
    variances = covariance.diagonal()[0]
    largest, weighted = covariance.team.read(torch.stack([variances.max(), (variances / request.noise).sum()]))
    error = request.entry_error + summation_error(rank)
    ridge = error * rank * largest * (1 + error * weighted / RESIDUAL_SLACK)
    factor = PartialCholesky(covariance, request.noise.reciprocal(), max(ridge, 0.0), shared)
    factor.reserve(rank)
    return factor


def grown_factor(request: Request, shared: bool = True) -> PartialCholesky:
    factor = start_factor(request, shared)
    while factor.rank < request.rank and not factor.exhausted:
        factor.grow(request.rank)
        request.report((factor.rank / request.rank) ** 2)
    return factor


def combine(request: Request, factor: PartialCholesky, rest: Factor, excess: Tensor | None) -> Preconditioner:
    """Joins a low-rank part with a factor `rest` for what it leaves. This uses up `factor`'s rows."""
    if factor.rank == 0:
        return Preconditioner(rest, excess)
    if request.remove_low_rank:
        return Preconditioner(rest, excess, factor.rank, factor)
    rows = factor.rows
    if isinstance(rest, Diagonal):
        rows /= rest.entries[factor.mine]
    else:
        for span in spans(len(rows), 32):
            rows[span] = rest.solve(rows[span])
    return Preconditioner(Product(rest, LowRankUpdate(rows, len(request.noise), factor.holders)), excess, factor.rank)


def on_noise(request: Request, factor: PartialCholesky) -> Preconditioner:
    excess = (factor.residual.clamp(min=0) / request.noise).sum() + RESIDUAL_SLACK * len(request.noise)
    return combine(request, factor, Diagonal(request.noise.sqrt()), excess)


def build(request: Request) -> Preconditioner:
    return on_noise(request, grown_factor(request))
