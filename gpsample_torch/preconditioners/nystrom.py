"""S S^T = L^T L / level + noise, for a Nyström factor L and a level of at least one."""

import torch
from torch import Tensor

from ..backends.tiled_torch import spans
from ..certificate import summation_error
from ..distributed import Team
from .base import Diagonal, Preconditioner, Product, Request
from .centroids import centroid_factor
from .partial_cholesky import PartialCholesky

RESIDUAL_SLACK = 1e-3
"""Rounding leaves K - L^T L above minus this share of the noise."""

# The level is this share of the mean eigenvalue that L leaves, unless most of those lie near one anyway.
_LEVEL_SHARE, _LEAST_LEVEL = 0.7, 4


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


def _ridge(request: Request) -> float:
    """It outweighs the rounding in the landmarks' rows."""
    covariance, rank = request.covariance, request.rank
    variances = covariance.diagonal()[0]
    largest, weighted = covariance.team.read(torch.stack([variances.max(), (variances / request.noise).sum()]))
    error = request.entry_error + summation_error(rank)
    return max(0.0, error * rank * largest * (1 + error * weighted / RESIDUAL_SLACK))


def start_factor(request: Request, shared: bool = True) -> PartialCholesky:
    factor = PartialCholesky(request.covariance, request.noise.reciprocal(), _ridge(request), shared)
    factor.reserve(request.rank)
    return factor


def grown_factor(request: Request, shared: bool = True) -> PartialCholesky:
    factor = start_factor(request, shared)
    while factor.rank < request.rank and not factor.exhausted:
        factor.grow(request.rank)
        request.report((factor.rank / request.rank) ** 2)
    return factor


def _trace_left(request: Request, residual: Tensor) -> Tensor:
    return (residual.clamp(min=0) / request.noise).sum() + RESIDUAL_SLACK * len(request.noise)


def _levelled(request: Request, rows: Tensor, residual: Tensor) -> Preconditioner:
    """This uses up `rows`.

    L's own directions get eigenvalues near the level. At a level of one they could lie far below all the
    others, and the solver would pay for the wider spectrum. C >= S S^T holds at any higher level.
    """
    n, team, deviations = len(request.noise), request.covariance.team, request.noise.sqrt()
    trace = _trace_left(request, residual)
    level = _LEVEL_SHARE * team.read(trace) / n
    level = level if level >= _LEAST_LEVEL else 1.0
    update = LowRankUpdate(rows.div_(deviations[team.share(n)] * level**0.5), n, team)
    return Preconditioner(Product(Diagonal(deviations), update), trace + len(rows) * (level - 1), len(rows))


def on_noise(request: Request, factor: PartialCholesky) -> Preconditioner:
    if factor.rank and not request.remove_low_rank:
        return _levelled(request, factor.rows, factor.residual)
    removed = factor if factor.rank else None
    return Preconditioner(Diagonal(request.noise.sqrt()), _trace_left(request, factor.residual), factor.rank, removed)


def build(request: Request) -> Preconditioner:
    # A part that is drawn on its own needs gradients, which only pivots among the points provide.
    found = None if request.remove_low_rank else centroid_factor(request.covariance, request.rank, _ridge(request))
    return _levelled(request, *found) if found else on_noise(request, grown_factor(request))
