"""A sparse inverse Cholesky factor: each point is conditioned on its nearest predecessors."""

import torch
from torch import Tensor
from torch.nn.functional import embedding

from ..certificate import NotPositiveSemidefiniteError
from ..certificate.errors import RoundingError
from ..certificate.rounding import summation_error
from ..covariance.base import Covariance
from ..covariance.spatial import earlier_neighbours, search_launches
from ..linalg.cholesky import checked_cholesky
from ..runtime import memory
from ..runtime.chunks import most_entries, spans
from ..runtime.seeds import Stream, set_up_generator
from .base import Preconditioner, Product, Request
from .nystrom import grown_factor
from .sparse import SparseInverseFactor
from .update import LowRankUpdate

_CONDITIONED_AT_ONCE = 2**18  # matrix entries
_FEWEST_POINTS = 16  # in a chunk, so that every thread has some
_SOLVED_AT_ONCE = 32  # rows of the low-rank part
_CPU_CALLS, _CHUNK_LAUNCHES = 600, 20


def _points_at_once(covariance: Covariance, neighbours: int, rank: int) -> int:
    entries = covariance.profile.chunk(_CONDITIONED_AT_ONCE)
    if not covariance.backend.fused:
        entries = min(entries, most_entries(covariance.tile_arrays))
    return max(_FEWEST_POINTS, entries // ((neighbours + 1) * (neighbours + 1 + rank)))


def memory_needed(covariance: Covariance, neighbours: int, rank: int) -> float:
    """The larger of two stages: factorising a chunk of neighbourhoods, and sorting the weights by column."""
    n, width = covariance.n, neighbours + 1
    chunk = min(n, _points_at_once(covariance, neighbours, rank)) * width * (width + rank)
    return 8 * (max(3 * (n * width + chunk), 12 * n * width) + 2 * n * rank)


def launches(covariance: Covariance, neighbours: int, rank: int) -> float:
    """About how many a GPU's set-up makes. A CPU's many small chunks are counted as memory traffic instead."""
    if not covariance.profile.is_gpu:
        return _CPU_CALLS
    chunks = covariance.n / _points_at_once(covariance, neighbours, rank)
    return _CHUNK_LAUNCHES * chunks + search_launches(
        covariance.n, covariance.points.shape[-1], neighbours, covariance.profile
    )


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
        upper, failed = checked_cholesky(matrices, upper=True)
    last = torch.zeros_like(noise)
    last[:, -1] = 1
    weights = torch.linalg.solve_triangular(upper, last[..., None], upper=True)[..., 0]
    return weights.masked_fill(absent, 0), failed.any()


def build(request: Request) -> Preconditioner:
    covariance, n, device = request.covariance, request.covariance.n, request.noise.device
    count = min(request.neighbours, n - 1)
    size = memory_needed(covariance, count, request.rank)
    memory.require(size, device, f"a Vecchia factor with {count} neighbours", "use fewer neighbours or points")
    factor = grown_factor(request, shared=False) if request.rank else None
    low_rank = factor.rows.T.contiguous() if factor and factor.rank else None

    team, generator = covariance.team, set_up_generator(device, Stream.VECCHIA_ORDER)
    order = team.broadcast(torch.randperm(n, generator=generator, device=device))  # maximin saves next to nothing
    own = torch.arange(n, device=device)[:, None]
    neighbours = earlier_neighbours(covariance.points[0, order], count, order.argsort()[covariance.spatial_order])
    columns = team.broadcast(torch.cat([neighbours, own], 1))
    absent, columns = columns < 0, torch.where(columns < 0, own, columns)
    weights, failed = request.noise.new_zeros(columns.shape), request.noise.new_zeros(())
    for span in list(spans(n, _points_at_once(covariance, count, request.rank)))[team.rank :: team.size]:
        weights[span], broke = _conditionals(request, order.take(columns[span]), absent[span], low_rank)
        failed += broke
        request.report(span.stop / n)
    if team.read(team.all_reduce(failed)):
        summary, width = request.summary, count + 1 + request.rank
        rounding = 2 * width * (summary.peak_error + summation_error(width)) * summary.largest_variance
        if covariance.always_semidefinite or rounding > summary.least_noise + summary.jitter:
            raise RoundingError("rounding made a Vecchia neighbourhood singular: raise the noise or the tolerance")
        raise NotPositiveSemidefiniteError("the covariance of a point and its neighbours has no Cholesky factor")
    sparse = SparseInverseFactor(order, columns, team.all_reduce(weights), covariance.spatial_order)
    if factor is None or factor.rank == 0:
        return Preconditioner(sparse, None)
    if request.remove_low_rank:
        return Preconditioner(sparse, None, factor.rank, factor)
    rows = factor.rows
    for span in spans(len(rows), _SOLVED_AT_ONCE):
        rows[span] = sparse.solve(rows[span])
    update = LowRankUpdate(team.broadcast(rows), 1.0, covariance, factor.holders)
    return Preconditioner(Product(sparse, update), None, factor.rank)
