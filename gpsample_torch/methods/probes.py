"""Cheap looks at the actual problem, from which the planner predicts iteration counts."""

import math
from typing import NamedTuple

import torch

from ..factors.partial_cholesky import PartialCholesky
from ..runtime.seeds import Stream, set_up_generator
from .budget import jitter_of
from .problem import Problem

_SAMPLED_POINTS = 24
_WIDEST_NEIGHBOURHOOD = 255


class Screening(NamedTuple):
    """How well a point's nearest neighbours stand in for all the others."""

    variances: list[float]
    """The geometric mean of the conditional variance over the noise, given 0, 1, 2, ... neighbours."""

    @property
    def floor(self) -> float:
        return self.variances[-1]

    def information_beyond(self, neighbours: int) -> float:
        """The information, in nats per point, that lies beyond the nearest `neighbours`."""
        return 0.5 * math.log(max(1.0, self.variances[min(neighbours, len(self.variances) - 1)] / self.floor))


def probe_screening(problem: Problem) -> Screening:
    covariance, noise = problem.covariance, problem.noise[0] + jitter_of(problem)
    sampled = torch.randint(
        covariance.n,
        (_SAMPLED_POINTS,),
        generator=set_up_generator(noise.device, Stream.SCREENING),
        device=noise.device,
    )
    distances = torch.cdist(covariance.points[0, sampled], covariance.points[0]).scatter_(1, sampled[:, None], math.inf)
    nearest = distances.topk(min(_WIDEST_NEIGHBOURHOOD, covariance.n - 1), largest=False).indices
    members = torch.cat([nearest, sampled[:, None]], 1)
    upper, _ = covariance.subsets(members).cholesky(noise[members])
    # The last column's squares are the variance that each further neighbour explains.
    later = torch.ones_like(upper[0]).tril_()  # cumsum is refused under deterministic algorithms
    variances = upper[..., -1].square() @ later / noise[sampled, None]
    return Screening(covariance.team.read(variances.nan_to_num(1.0, 1.0).clamp(min=1).log().mean(0).exp()))


def extrapolated_trace(factor: PartialCholesky, rank: int) -> float:
    """The weighted trace left at `rank`, by a power law through the part of the decay seen so far."""
    later = next((seen for seen in factor.history if seen[0] >= rank), factor.history[-1])
    earlier = min(factor.history, key=lambda seen: abs(seen[0] - later[0] / 2))
    if rank == 0 or later[1] == 0 or earlier[0] == later[0]:
        return factor.history[0][1] if rank == 0 else later[1]
    exponent = math.log(earlier[1] / later[1]) / math.log((later[0] + 1) / (earlier[0] + 1))
    return min(factor.history[0][1], later[1] * ((later[0] + 1) / (rank + 1)) ** exponent)
