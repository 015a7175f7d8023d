"""The rounding of a fused kernel. docs/guarantee.md derives it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends.description import CONSTANT, COSINE, LINEAR, MATERN, MATERN12, RQ, WENDLAND, Factor
from ..certificate.rounding import UNIT_ROUNDOFF
from ..linalg.lookup import LOWEST_OCTAVE, matern_lookup
from .base import Rounding

_PROFILE_ROUNDINGS = 24  # of a factor's value, beside one for each of its features
_POWER_ROUNDINGS = 4  # and for each unit of a Wendland factor's exponent
_FEATURE_ERROR = 2.05 * UNIT_ROUNDOFF  # of its size: one rounding to centre it, and one to scale it
_RESOLVED = 2.0 ** (LOWEST_OCTAVE // 2 + 54)  # with no smaller feature, every distance is zero or within the table
_SMOOTH = math.sqrt(2 * math.log(2))  # sqrt(2 - 2 k(r)) / r is at most this for RBF, and less for Matérn 3/2 and 5/2


def _plain_effects(kind: int, radius: Any) -> tuple[Any, Any]:
    """Of moving each point by d = _FEATURE_ERROR * radius: on an entry, and on a draw, by sqrt(2 - 2 k(d))."""
    gap = (2 * _FEATURE_ERROR) * radius  # both points of a pair move
    return gap, (_SMOOTH**2 / 2 * gap) ** 0.5 if kind == MATERN12 else _SMOOTH / 2 * gap


def radial_rounding(kind: int, width: int, radius: float) -> dict[str, float]:
    """`rounding_of` on the host, for one factor with no shape parameter."""
    entries, draws = _plain_effects(kind, radius)
    return {"arithmetic": (_PROFILE_ROUNDINGS + width) * UNIT_ROUNDOFF, "moved_entries": entries, "moved_draws": draws}


def _effects(factor: Factor, params: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    gap, draws = _plain_effects(factor.kind, radius)
    if factor.kind == RQ:
        steepened = gap * (2 * params[:, factor.slot + 1]).sqrt()
        return steepened, steepened / 2
    if factor.kind == WENDLAND:
        power, has_kink = params[:, factor.slot + 1], params[:, factor.slot + 2] != params[:, factor.slot + 1]
        return power * gap, torch.where(has_kink, (power * gap).sqrt(), (power + 1) / 2 * gap)
    return gap, draws


def rounding_of(
    factors: Sequence[Factor], points: Tensor, params: Tensor, radii: Mapping[int, Tensor], order: float
) -> Rounding:
    """Relative errors add over the factors of a product, which also covers a sum of products."""
    roundings = sum(_PROFILE_ROUNDINGS + factor.width for factor in factors)
    arithmetic, moved = params.new_full(params.shape[:1], roundings * UNIT_ROUNDOFF), []
    for place, factor in enumerate(factors):
        if factor.kind == CONSTANT or (factor.kind == LINEAR and place not in radii):
            continue  # its features err relatively, which counts as arithmetic
        own = points if factor.width == points.shape[-1] else points[..., factor.start : factor.start + factor.width]
        if factor.kind == MATERN:  # its features are exact
            lookup, unresolved = matern_lookup(order), ((own != 0) & (own.abs() < _RESOLVED)).flatten(1).any(1)
            arithmetic += unresolved.double() * (lookup.error_below - lookup.error) + lookup.error
            continue
        radius = (radii[place] if place in radii else torch.linalg.vector_norm(own, dim=-1)).amax(-1)
        moved.append(_effects(factor, params, radius))
        if factor.kind == WENDLAND:
            arithmetic += _POWER_ROUNDINGS * UNIT_ROUNDOFF * params[:, factor.slot + 1]
        if factor.kind == COSINE:  # it never flattens, so a distance's own rounding counts in full
            arithmetic += math.tau * radius * (2 * _FEATURE_ERROR + (8 + factor.width) * UNIT_ROUNDOFF)
    moved = moved or [(0 * arithmetic, 0 * arithmetic)]
    entries, draws = (sum(parts[1:], parts[0]) for parts in zip(*moved, strict=True))
    if any(factor.kind == COSINE for factor in factors):  # no process need exist at the moved points
        return Rounding(arithmetic + entries, arithmetic + entries, 0 * entries, 0 * draws)
    return Rounding(arithmetic, arithmetic, entries, draws)
