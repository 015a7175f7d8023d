"""Spatial order and neighbour search, in torch ops on the points' device."""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from ..runtime.chunks import spans
from ..runtime.device import DeviceProfile, profile_of

LEAF = 64
"""Points in a cell of the k-d tree."""
_SAMPLED_LEAVES = 64
_LEAVES_PER_DIMENSION, _MOST_LEAVES = 2.5, 64  # searched: enough to find 99% of the nearest in the plane
_CENTRE_WEIGHT = 0.25  # many boxes touch; among those, the ones near the centre come first
# Numbers in one array of the neighbour search on a CPU: of gaps between boxes, and of distances between points.
_GAPS_AT_ONCE, _DISTANCES_AT_ONCE = 2**21, 2**20


def spatial_order(points: Tensor) -> Tensor:
    """The order of a k-d tree's leaves: each aligned run of LEAF * 2^j points is one of its cells."""
    n = len(points)
    order = torch.arange(n, device=points.device)
    size = LEAF << max(0, math.ceil(math.log2(n / LEAF)))
    while size > LEAF:
        whole = n - n % size
        for cells in (order[:whole].view(-1, size), order[whole:][None]):
            if cells.numel():
                coordinates = embedding(cells, points)
                low, high = coordinates.aminmax(dim=1)
                widest = (high - low).argmax(-1)[:, None, None].expand(*cells.shape, 1)
                cells.copy_(cells.gather(1, coordinates.gather(2, widest)[..., 0].argsort(dim=1, stable=True)))
        size //= 2
    return order


def _leaves(order: Tensor) -> Tensor:
    """(leaves, LEAF) indices, with -1 as padding."""
    return pad(order, (0, -len(order) % LEAF), value=-1).view(-1, LEAF)


def _boxes(points: Tensor, leaves: Tensor) -> tuple[Tensor, Tensor]:
    low, high = points[torch.where(leaves < 0, leaves[:, :1], leaves)].aminmax(dim=1)
    return low, high


def _squared_gaps(some: tuple[Tensor, Tensor], others: tuple[Tensor, Tensor]) -> Tensor:
    gaps = torch.maximum(some[0][:, None] - others[1], others[0] - some[1][:, None])
    return gaps.clamp_(min=0).square_().sum(-1)


def share_within(points: Tensor, order: Tensor, reach: float) -> Tensor:
    """About what share of the pairs of leaves is within the squared distance `reach`."""
    low, high = _boxes(points, _leaves(order))
    step = max(1, len(low) // _SAMPLED_LEAVES)
    return (_squared_gaps((low[::step], high[::step]), (low, high)) <= reach).double().mean()


def _leaves_searched(count: int, dims: int) -> int:
    return math.ceil(min(_MOST_LEAVES, (count / LEAF + 1) * _LEAVES_PER_DIMENSION * dims))


def _leaves_at_once(leaves: int, dims: int, count: int, profile: DeviceProfile) -> int:
    by_gaps = profile.chunk(_GAPS_AT_ONCE) // (leaves * dims)
    by_distances = profile.chunk(_DISTANCES_AT_ONCE) // (_leaves_searched(count, dims) * LEAF**2)
    return max(1, min(by_gaps, by_distances))


def search_launches(n: int, dims: int, count: int, profile: DeviceProfile) -> float:
    """About how many `earlier_neighbours` makes: 45 for each chunk, and 20 for each level of each tree."""
    leaves = math.ceil(n / LEAF)
    return 45 * 2 * leaves / _leaves_at_once(leaves, dims, count, profile) + 20 * math.log2(2 * leaves) ** 2 / 2


def earlier_neighbours(points: Tensor, count: int, order: Tensor | None = None) -> Tensor:
    """(n, count): about the nearest points among each point's predecessors, nearest first, or -1.

    Points [m, 2m) search a k-d tree of the first 2m, so at least half of the candidates qualify, and each
    looks only in the leaves nearest to its own. A missed neighbour costs iterations, never accuracy.
    `order` is the spatial order of all the points, if it is known.
    """
    n, dims = points.shape
    result = torch.full((n + 1, count), -1, device=points.device)  # padding writes to the last row
    searched = _leaves_searched(count, dims)
    stop, profile = n, profile_of(points.device)
    while stop:
        start = stop // 2 if stop > searched * LEAF else 0
        leaves = _leaves(order if stop == n and order is not None else spatial_order(points[:stop]))
        low, high = _boxes(points, leaves)
        centres = (low + high) / 2
        newcomers = torch.where(leaves >= start, leaves, -1).sort(descending=True).values
        newcomers = newcomers[:, : int((newcomers >= 0).sum(-1).max())]
        for some in spans(len(leaves), _leaves_at_once(len(leaves), dims, count, profile)):
            closeness = _squared_gaps((low[some], high[some]), (low, high))
            closeness += _CENTRE_WEIGHT * _squared_gaps((centres[some], centres[some]), (low, high))
            nearest = closeness.topk(min(searched, len(leaves)), largest=False).indices
            candidates = leaves[nearest].flatten(1)
            queries = newcomers[some]
            origin = centres[some, None]
            here, there = (embedding(i.clamp(min=0), points) - origin for i in (queries, candidates))
            distances = torch.cdist(here, there)
            later = torch.where(candidates < 0, n, candidates)[:, None] >= queries[..., None]
            best = distances.masked_fill_(later, math.inf).topk(min(count, distances.shape[-1]), largest=False)
            found = candidates.gather(1, best.indices.flatten(1)).view_as(best.indices)
            result[queries, : found.shape[-1]] = torch.where(best.values < math.inf, found, -1)
        stop = start
    return result[:n]
