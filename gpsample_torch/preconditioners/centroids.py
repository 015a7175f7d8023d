"""Nyström landmarks at the centroids of clusters, for a kernel that is far from low rank.

Pivoting seeks the points that are explained least, which are the outliers. But where every point keeps much
of its variance, the largest eigenvalues left belong to the dense regions. A centroid lies there, and in many
dimensions it is nearer to each member of its cluster than the members are to each other.
"""

import math

import torch
from torch import Tensor

from ..covariance.base import Covariance
from ..factors.landmarks import Landmarks, landmarks_at
from ..runtime.chunks import spans
from ..runtime.seeds import Stream, set_up_generator
from .base import Request

_FAR_FROM_LOW_RANK = 0.2  # the share of the variance that random landmarks leave
_TRIAL_POINTS = 64
_CLUSTER_SIZE = 16  # more members would hardly move a centroid
# A landmark on a point would leave it no variance, and whitening would then amplify its rounding.
# So each cluster also holds the nearest other seed, with this weight.
_PULL = 0.5
# Of the landmarks about their mean. Each is judged on a few points, from this many dimensions on.
_SCALES, _COUPLED_POINTS, _DRAWN_IN_FROM, _CLEARLY_LESS = (1.0, 0.45, 0.2), 384, 8, 0.97


def _sample(covariance: Covariance) -> Tensor:
    generator = set_up_generator(covariance.device, Stream.CENTROIDS)
    return covariance.team.broadcast(torch.randperm(covariance.n, generator=generator, device=covariance.device))


def _centroids(covariance: Covariance, sample: Tensor, count: int) -> Tensor:
    """One step of k-means on a sample of the points, from the first `count` of them."""
    team, points = covariance.team, covariance.points[0]
    seeds, mine = points[sample[:count]], points[sample[team.share(len(sample))]]
    norms, nearest = seeds.square().sum(-1), sample.new_empty(len(mine))
    for span in spans(len(mine), max(1, covariance.profile.chunk() // count)):
        nearest[span] = torch.addmm(norms, mine[span], seeds.T, alpha=-2).min(-1).indices
    next_seeds = torch.addmm(norms, seeds, seeds.T, alpha=-2).fill_diagonal_(torch.inf).min(-1).indices
    # Unlike index_add_, this gives the same bits twice on a GPU. The column of ones counts the members.
    members, pulling = (torch.nn.functional.pad(some, (0, 1), value=1) for some in (mine, seeds[next_seeds]))
    sums = team.all_reduce(torch.zeros_like(pulling).index_put_((nearest,), members, accumulate=True))
    sums.add_(pulling, alpha=_PULL)
    return team.broadcast(sums[:, :-1] / sums[:, -1:])


def has_centroids(covariance: Covariance, rank: int) -> bool:
    return covariance.is_radial and 0 < 3 * rank <= covariance.n


def _coupling_left(landmarks: Landmarks, points: Tensor, noise: Tensor) -> float:
    """The squared correlations among some points under what the landmarks leave, which a solver pays for."""
    covariance = landmarks.covariance
    known = torch.linalg.solve_triangular(
        landmarks.triangle, covariance.block(landmarks.indices, points)[0], upper=False
    )
    left = covariance.block(points, points)[0].addmm_(known.T, known, alpha=-1)
    scales = (left.diagonal().clamp(min=0) + noise[points]).rsqrt()
    return covariance.read(left.mul_(scales).mul_(scales[:, None]).fill_diagonal_(0).square_().sum())


def centroid_landmarks(request: Request, ridge: float) -> tuple[Landmarks, Tensor] | None:
    """The landmarks, and the point from which each grew. None, if rounding leaves them no factor.

    In many dimensions, the largest eigenvalues of a smooth kernel belong to polynomials of low degree. Landmarks tell
    those from the rest better the nearer they are to the middle, so they are drawn in for as long as that helps.
    """
    covariance, rank, n = request.covariance, request.rank, request.covariance.n
    sample, indices = _sample(covariance), torch.arange(n, n + rank, device=covariance.device)
    centroids, best, least = _centroids(covariance, sample[: _CLUSTER_SIZE * rank], rank), None, math.inf
    scales = _SCALES if centroids.shape[-1] >= _DRAWN_IN_FROM else _SCALES[:1]
    for scale in scales:
        found = landmarks_at(covariance.extended(centroids.mean(0).lerp(centroids, scale)), indices, ridge)
        left = _coupling_left(found, sample[rank:][-_COUPLED_POINTS:], request.noise) if found and scales[1:] else 0
        if found is None or not left < _CLEARLY_LESS * least:
            break
        best, least = found, left
    # All columns must come from one T.
    return (best._replace(triangle=covariance.team.broadcast(best.triangle)), sample[:rank]) if best else None


def suits_centroids(covariance: Covariance, rank: int, share_left: float) -> bool:
    """Given the share of the variance that landmarks among the points would leave."""
    return has_centroids(covariance, rank) and share_left > _FAR_FROM_LOW_RANK


def find_centroids(request: Request, ridge: float) -> Landmarks | None:
    """None, where pivoting is the better choice for a factor that stands alone."""
    covariance, rank = request.covariance, request.rank
    if not has_centroids(covariance, rank):
        return None
    sample = _sample(covariance)
    if (seeds := landmarks_at(covariance, sample[:rank], ridge)) is None:
        return None
    trial = sample[rank : rank + _TRIAL_POINTS]
    columns = torch.linalg.solve_triangular(seeds.triangle, covariance.block(seeds.indices, trial)[0], upper=False)
    explained = covariance.read(columns.square().sum() / covariance.variances[0, trial].sum())
    found = centroid_landmarks(request, ridge) if suits_centroids(covariance, rank, 1 - explained) else None
    return found[0] if found else None
