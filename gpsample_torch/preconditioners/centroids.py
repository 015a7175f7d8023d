"""A Nyström factor on the centroids of clusters, for a kernel that is far from low rank.

Pivoting seeks the points that are explained least, which are the outliers. But where every point keeps much
of its variance, the largest eigenvalues left belong to the dense regions. A centroid lies there, and in many
dimensions it is nearer to each member of its cluster than the members are to each other.
"""

import torch
from torch import Tensor

from .. import memory
from ..backends.tiled_torch import spans, tile_side
from ..covariance.base import Covariance
from .partial_cholesky import set_up_generator

_FAR_FROM_LOW_RANK = 0.2  # the share of the variance that random landmarks leave
_TRIAL_POINTS = 64
_CLUSTER_SIZE = 16  # more members would hardly move a centroid
_ROWS_AT_ONCE = 256


def _triangle(covariance: Covariance, landmarks: Tensor, ridge: float) -> Tensor | None:
    matrix = covariance.block(landmarks, landmarks)[0]
    matrix.diagonal().add_(ridge)
    lower, failed = torch.linalg.cholesky_ex(matrix)
    return None if covariance.team.read(failed) else lower


def _centroids(points: Tensor, count: int) -> Tensor:
    """One step of k-means from the first `count` points. Sums are products, since a GPU's scatter does not repeat."""
    seeds, labels = points[:count], torch.arange(count, device=points.device)[:, None]
    norms, sums, sizes = seeds.square().sum(-1), torch.zeros_like(seeds), seeds.new_zeros(count, 1)
    for span in spans(len(points), max(1, tile_side(points) ** 2 // count)):
        members = (torch.addmm(norms, points[span], seeds.T, alpha=-2).argmin(-1) == labels).to(points.dtype)
        sums.addmm_(members, points[span])
        sizes += members.sum(-1, keepdim=True)
    return torch.where(sizes > 0, sums / sizes, seeds)


def centroid_factor(covariance: Covariance, rank: int, ridge: float) -> tuple[Tensor, Tensor] | None:
    """This rank's columns of L and the diagonal of K - L^T L; or None, where pivoting is the better choice."""
    n, team, device = covariance.n, covariance.team, covariance.device
    if not covariance.is_radial or not 0 < 4 * rank <= n:
        return None
    size = 8 * rank * (n / team.size + 2 * rank)
    memory.require(size, device, f"a factor of rank {rank}", "lower the rank")
    sample = team.agree(torch.randperm(n, generator=set_up_generator(device, 7), device=device))
    seeds, trial, variances = sample[:rank], sample[rank : rank + _TRIAL_POINTS], covariance.diagonal()[0]
    if (lower := _triangle(covariance, seeds, ridge)) is None:
        return None
    explained = torch.linalg.solve_triangular(lower, covariance.block(seeds, trial)[0], upper=False).square().sum()
    if not team.read(explained / variances[trial].sum()) < 1 - _FAR_FROM_LOW_RANK:
        return None

    joint = covariance.extended(team.agree(_centroids(covariance.points[0, sample[: _CLUSTER_SIZE * rank]], rank)))
    landmarks, mine = torch.arange(n, n + rank, device=device), team.share(n)
    if (lower := _triangle(joint, landmarks, ridge)) is None:
        return None
    rows, left = memory.large_matrix(rank, mine.stop - mine.start, device), variances[mine].clone()
    for span in spans(rank, _ROWS_AT_ONCE):
        left -= joint.extend_factor(landmarks[span], lower[span, : span.stop], rows[: span.stop], mine)
    return rows, team.join(left, n)
