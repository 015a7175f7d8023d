"""A sparse inverse Cholesky factor: each point is conditioned on its nearest predecessors."""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag

from .. import memory
from ..backends.tiled_torch import spans
from ..certificate import CertificationError, NotPositiveSemidefiniteError, rounding_remedy
from ..covariance.spatial import earlier_neighbours
from .base import Preconditioner, Product, Request
from .nystrom import grown_factor
from .partial_cholesky import set_up_generator
from .update import LowRankUpdate


class SparseRows:
    """A sparse matrix in compressed rows, whose products repeat bit for bit."""

    def __init__(self, offsets: Tensor, columns: Tensor, values: Tensor) -> None:
        self._offsets, self._columns, self._values = offsets, columns, values

    def times(self, vectors: Tensor) -> Tensor:
        dense, n = vectors.T.contiguous(), vectors.shape[1]
        if vectors.device.type != "cpu":  # cuSPARSE does not promise the same bits twice
            return self.times_by_gathering(dense).T
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR|invariant)")
            parts = self._offsets, self._columns, self._values
            return (torch.sparse_csr_tensor(*parts, (n, n), device=dense.device, check_invariants=False) @ dense).T

    def times_by_gathering(self, dense: Tensor) -> Tensor:
        return embedding_bag(
            self._columns, dense, self._offsets, mode="sum", per_sample_weights=self._values, include_last_offset=True
        )


class VecchiaFactor:
    """S = G^-1. Row i of G holds `weights[i]` at `columns[i]`, all in the order `order`; the last is the diagonal."""

    def __init__(self, order: Tensor, columns: Tensor, weights: Tensor) -> None:
        self._order, self._columns, self._weights = order, columns, weights
        (n, width), device = columns.shape, order.device
        originals, sorting = order.take(columns).sort(dim=1, stable=True)
        flat, values = originals.flatten(), weights.gather(1, sorting).flatten()
        self._forward = SparseRows(torch.arange(n + 1, device=device) * width, flat, values)
        by_column, moves = flat.sort(stable=True)
        offsets = torch.searchsorted(by_column, torch.arange(n + 1, device=device))
        self._backward = SparseRows(offsets, moves // width, values.take(moves))

    def solve(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        return (self._backward if transposed else self._forward).times(vectors)

    def _diagonal_block(self, span: slice) -> Tensor:
        size = span.stop - span.start
        places = (self._columns[span] - span.start + 1).clamp_(min=0)  # earlier blocks land in a spare column
        return self._weights.new_zeros(size, size + 1).scatter_add_(1, places, self._weights[span])[:, 1:]

    def multiply(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        """Substitution by blocks: a dense triangular solve within each, and a gather or scatter between them."""
        n = len(self._order)
        blocks = list(spans(n, 256 if vectors.device.type == "cpu" else 2048))
        if transposed:
            work = vectors.T[self._order]
            for span in reversed(blocks):
                solved = torch.linalg.solve_triangular(self._diagonal_block(span).T, work[span], upper=True)
                work.index_put_(
                    (self._columns[span],), -self._weights[span, :, None] * solved[:, None], accumulate=True
                )
                work[span] = solved
            return work.T
        work = vectors.new_zeros(n, len(vectors))
        for span in blocks:
            rest = vectors[:, span].T - (self._weights[span, None] @ embedding(self._columns[span], work))[:, 0]
            work[span] = torch.linalg.solve_triangular(self._diagonal_block(span), rest, upper=False)
        return torch.empty_like(work).index_copy_(0, self._order, work).T


def _conditionals(request: Request, members: Tensor, absent: Tensor, low_rank: Tensor | None) -> tuple[Tensor, Tensor]:
    """For each row of `members`, the weights that whiten its last point given the others."""
    local, noise = request.covariance.subsets(members), request.noise.take(members)
    noise = noise.masked_fill(absent, 1e200)  # an absent neighbour is one that tells nothing
    if low_rank is None:
        upper, failed = local.cholesky(noise)
    else:
        known = embedding(members, low_rank)
        matrices = local.block(slice(None), slice(None)).baddbmm_(known, known.mT, alpha=-1)
        matrices.diagonal(dim1=-2, dim2=-1).add_(noise)
        upper, failed = torch.linalg.cholesky_ex(matrices, upper=True)
    last = torch.zeros_like(noise)
    last[:, -1] = 1
    weights = torch.linalg.solve_triangular(upper, last[..., None], upper=True)[..., 0]
    return weights.masked_fill(absent, 0), failed.any()


def build(request: Request) -> Preconditioner:
    covariance, n, device = request.covariance, request.covariance.n, request.noise.device
    count = min(request.neighbours, n - 1)
    size = 8 * n * (12 * (count + 1) + 2 * request.rank)
    memory.require(size, device, f"a Vecchia factor with {count} neighbours", "use fewer neighbours")
    factor = grown_factor(request, shared=False) if request.rank else None
    low_rank = factor.rows.T.contiguous() if factor and factor.rank else None

    order = torch.randperm(n, generator=set_up_generator(device, 5), device=device)  # maximin saves next to nothing
    own = torch.arange(n, device=device)[:, None]
    columns = torch.cat([earlier_neighbours(covariance.points[0, order], count), own], 1)
    absent, columns = columns < 0, torch.where(columns < 0, own, columns)
    weights, failed = request.noise.new_empty(columns.shape), torch.zeros((), dtype=torch.bool, device=device)
    budget = 2**18 if device.type == "cpu" else 2**26
    for span in spans(n, max(16, budget // ((count + 1) * (count + 1 + request.rank)))):
        weights[span], broke = _conditionals(request, order.take(columns[span]), absent[span], low_rank)
        failed |= broke
        request.report(span.stop / n)
    if covariance.team.read(failed.double()):
        if covariance.always_semidefinite:
            raise CertificationError(f"a Vecchia neighbourhood is singular: {rounding_remedy(False)}")
        raise NotPositiveSemidefiniteError("the covariance of a point and its neighbours has no Cholesky factor")
    sparse = VecchiaFactor(order, columns, weights)
    if factor is None or factor.rank == 0:
        return Preconditioner(sparse, None)
    if request.remove_low_rank:
        return Preconditioner(sparse, None, factor.rank, factor)
    rows = factor.rows
    for span in spans(len(rows), 32):
        rows[span] = sparse.solve(rows[span])
    return Preconditioner(Product(sparse, LowRankUpdate(rows, 1.0, covariance, factor.holders)), None, factor.rank)
