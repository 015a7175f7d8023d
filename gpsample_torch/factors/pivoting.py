"""How a round of pivoted Cholesky draws its candidates and chooses among them, for a batch of items."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..certificate.rounding import summation_error

# A round stops once its pool has lost all but this share of its variance: by then it misrepresents the rest.
_DEEPEST_ROUND = 1e-3
_OVERSHOOT = 0.3  # the last round aims this far below the target, so that it seldom takes another
# Candidates in a round, of which half are taken: enough for full matrix products, and cheap to choose among.
_SMALLEST_POOL, LARGEST_POOL = 96, 512
_POINTS_PER_CANDIDATE, _SPARE_CANDIDATES = 16, 16
_CHECK_EVERY = 8  # pivots between two reads of the device


class Round(NamedTuple):
    """Of one item."""

    candidates: int
    most: int
    """Pivots."""
    enough: float
    """The share of the pool's variance at which it stops."""


def plan_round(n: int, missing: int, share_wanted: float) -> Round:
    """For a factor that may take so many more pivots, and is to leave this share of its present trace."""
    count = min(max(_SMALLEST_POOL, min(LARGEST_POOL, n // _POINTS_PER_CANDIDATE)), _SPARE_CANDIDATES + 2 * missing)
    return Round(count, min(missing, count // 2), max(_DEEPEST_ROUND, _OVERSHOOT * share_wanted))


def relative_noise(rank: int, entry_error: float) -> float:
    """Up to this share of a point's variance, what a factor of this rank leaves there may be rounding."""
    return 4 * max(summation_error(rank), entry_error)


def draw_pools(shares: Tensor, counts: Tensor | int, width: int, generator: torch.Generator) -> Tensor:
    """(B, width), in proportion to the shares (B, n). Stratified, so that the first `counts` cover the whole."""
    mass = (shares * 2**52).long().cumsum(-1).double()  # in integers, which a GPU sums to the same bits each time
    offsets = mass.new_empty(LARGEST_POOL).uniform_(generator=generator)[:width]  # the same, whatever the others need
    levels = (torch.arange(width, dtype=mass.dtype, device=mass.device) + offsets) * (mass[:, -1:] / counts)
    return torch.searchsorted(mass, levels).clamp_(max=mass.shape[-1] - 1)


def choose_pivots(
    block: Tensor, weights: Tensor, noise: Tensor, ridge: Tensor | float, most: int, enough: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Greedy pivots on each pool's residual (B, p, p), which keep the interpolation weights, and so rounding, small.

    Returns their places (B, most) and how many are useful. The other tensors are (B, 1, p) or (B, 1, 1), and a
    candidate of no weight is absent.
    """
    start, size, present = block.diagonal(dim1=1, dim2=2)[:, None], block.shape[-1], weights > 0
    rows, left, chosen, gains = block.new_zeros(len(block), most, size), start - noise, [], []
    scales, enough = present / start.clamp(min=1e-300), enough * present.sum(-1, keepdim=True)
    for step in range(most):
        gain, pivot = (left * weights).max(-1, keepdim=True)
        done = rows.narrow(1, 0, step)
        row = block.gather(1, pivot.expand(-1, 1, size))
        row.baddbmm_(done.gather(2, pivot.expand(-1, step, 1)).mT, done, alpha=-1)
        fresh = torch.mul(row, row.gather(2, pivot).add_(ridge).rsqrt_(), out=rows.narrow(1, step, 1))
        left.addcmul_(fresh, fresh, value=-1)
        chosen.append(pivot)
        gains.append(gain)
        if (step + 1) % _CHECK_EVERY == 0:
            going_on = (left.clamp(min=0) * scales).sum(-1, keepdim=True) > enough
            if not going_on.any().item():
                break
            weights = weights * going_on
    places = torch.nn.functional.pad(torch.cat(chosen, 1)[..., 0], (0, most - len(chosen)))
    return places, (torch.cat(gains, 1)[..., 0] > 0).cumprod(1).sum(1)
