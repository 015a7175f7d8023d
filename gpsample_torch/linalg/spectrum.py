"""Randomised bounds on both ends of a spectrum, from the Lanczos polynomial.

After m steps from a unit vector g, the next Lanczos vector is p(A) g with
p(x) = det(x I - T) / (beta_1 ... beta_m). It has norm one, so |p(x)| <= 1 / |g . z| at every
eigenpair (x, z). A random g has |g . z| < delta with probability at most delta sqrt(2n / pi), and
|p| grows outside the Ritz values: where it passes 1 / delta, the spectrum has ended.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .lanczos import lanczos_steps
from .msminres import Matvec

# The ends are looked for on a grid, from 1% beyond the Ritz values to twelve decades.
_NEAREST_DECADE, _FARTHEST_DECADE, _GRID_POINTS = 0.005, 12, 1024
_LOOK_AGAIN = 12  # after this fraction more steps, since each look is an eigendecomposition


class Enclosure(NamedTuple):
    lo: float
    """Zero while the steps so far prove nothing about the lower end."""
    hi: float
    smallest_ritz: float
    largest_ritz: float
    steps: float


def _enclose(alphas: Tensor, betas: Tensor, n: int, failure_probability: float) -> Tensor:
    ritz = torch.linalg.eigvalsh(torch.diag_embed(alphas) + torch.diag_embed(betas[:, :-1], offset=-1))
    # After an exact breakdown the rest of T is zero padding, which is no part of the spectrum.
    alive = (betas > 0).all(-1, keepdim=True)
    ritz = torch.where(alive | (ritz != 0), ritz, alphas[:, :1])
    delta = (failure_probability / 2) ** (1 / len(alphas)) * math.sqrt(math.pi / (2 * n))
    threshold = betas.log().sum(-1, keepdim=True) - math.log(delta)

    def excluded(candidates: Tensor) -> Tensor:
        return ((candidates[:, None] - ritz[:, None]).abs().log().sum(-1) > threshold).all(0)

    smallest, largest = ritz.min(), ritz.max()
    ratios = torch.logspace(_NEAREST_DECADE, _FARTHEST_DECADE, _GRID_POINTS, dtype=ritz.dtype, device=ritz.device)
    below, above = smallest / ratios, largest * ratios
    lo = torch.where(excluded(below) & (smallest > 0), below, 0).max()
    hi = torch.where(excluded(above), above, math.inf).min()
    return torch.stack([lo, hi, smallest, largest, lo.new_full((), alphas.shape[-1])])


def enclosures(matvec: Matvec, probes: Tensor, failure_probability: float, every: int, limit: int) -> Iterator[Tensor]:
    """The fields of ever tighter Enclosures, from independent Gaussian start vectors (count, n).

    They fail only if every probe misses one of the two extreme eigenvectors. That event does not
    depend on the number of steps, so the caller may stop whenever it likes what it sees.
    """
    alphas, betas, due = [], [], every
    for step in itertools.islice(lanczos_steps(matvec, probes), limit):
        alphas.append(step.alpha)
        betas.append(step.beta)
        if len(alphas) == due:
            due += max(every, due // _LOOK_AGAIN)
            yield _enclose(torch.stack(alphas, -1), torch.stack(betas, -1), probes.shape[-1], failure_probability)
