"""Nyström landmarks at the centroids of clusters, for a kernel that is far from low rank.

Pivoting seeks the points that are explained least, which are the outliers. But where every point keeps much
of its variance, the largest eigenvalues left belong to the dense regions. A centroid lies there, and in many
dimensions it is nearer to each member of its cluster than the members are to each other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..covariance.base import Covariance
from ..linalg.cholesky import checked_cholesky
from ..runtime.chunks import spans
from ..runtime.seeds import Stream, set_up_generator

_FAR_FROM_LOW_RANK = 0.2  # the share of the variance that random landmarks leave
_TRIAL_POINTS = 64
_CLUSTER_SIZE = 16  # more members would hardly move a centroid


class Landmarks(NamedTuple):
    """L = T^-1 K[landmarks, :], where T T^T = K[landmarks, landmarks] + ridge * I."""

    covariance: Covariance
    """Of the points and then the landmarks."""
    indices: Tensor
    triangle: Tensor

    def columns(self, points: slice) -> tuple[Tensor, Tensor]:
        """Some columns of L, and the variance that they explain."""
        block = self.triangle.new_empty(len(self.indices), points.stop - points.start)
        return block, self.covariance.extend_factor(self.indices, self.triangle, block, points)


def _landmarks(covariance: Covariance, indices: Tensor, ridge: float) -> Landmarks | None:
    matrix = covariance.block(indices, indices)[0]
    matrix.diagonal().add_(ridge)
    upper, failed = checked_cholesky(matrix.T, upper=True)
    return None if covariance.read(failed) else Landmarks(covariance, indices, upper.T)


def _centroids(covariance: Covariance, sample: Tensor, count: int) -> Tensor:
    """One step of k-means on a sample of the points, from the first `count` of them."""
    team, points = covariance.team, covariance.points[0]
    seeds, mine = points[sample[:count]], points[sample[team.share(len(sample))]]
    norms, nearest = seeds.square().sum(-1), sample.new_empty(len(mine))
    for span in spans(len(mine), max(1, covariance.profile.chunk() // count)):
        nearest[span] = torch.addmm(norms, mine[span], seeds.T, alpha=-2).min(-1).indices
    # Unlike index_add_, this gives the same bits twice on a GPU. The column of ones counts the members.
    members = torch.nn.functional.pad(mine, (0, 1), value=1)
    sums = team.all_reduce(members.new_zeros(count, members.shape[1]).index_put_((nearest,), members, accumulate=True))
    return team.broadcast(torch.where(sums[:, -1:] > 0, sums[:, :-1] / sums[:, -1:], seeds))


def suits_centroids(covariance: Covariance, rank: int, share_left: float) -> bool:
    """Given the share of the variance that landmarks among the points would leave."""
    return covariance.is_radial and 0 < 4 * rank <= covariance.n and share_left > _FAR_FROM_LOW_RANK


def find_centroids(covariance: Covariance, rank: int, ridge: float) -> Landmarks | None:
    """None, where pivoting is the better choice."""
    n, team, device = covariance.n, covariance.team, covariance.device
    if not suits_centroids(covariance, rank, 1.0):
        return None
    sample = team.broadcast(torch.randperm(n, generator=set_up_generator(device, Stream.CENTROIDS), device=device))
    if (seeds := _landmarks(covariance, sample[:rank], ridge)) is None:
        return None
    trial = sample[rank : rank + _TRIAL_POINTS]
    columns = torch.linalg.solve_triangular(seeds.triangle, covariance.block(seeds.indices, trial)[0], upper=False)
    explained = team.read(columns.square().sum() / covariance.variances[0, trial].sum())
    if not suits_centroids(covariance, rank, 1 - explained):
        return None
    joint = covariance.extended(_centroids(covariance, sample[: _CLUSTER_SIZE * rank], rank))
    found = _landmarks(joint, torch.arange(n, n + rank, device=device), ridge)
    return found and found._replace(triangle=team.broadcast(found.triangle))  # all columns must come from one T
