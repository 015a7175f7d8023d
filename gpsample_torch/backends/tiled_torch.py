"""Plain torch ops on tiles of bounded size, for any device."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.msminres import minres_step
from ..runtime.chunks import SMALLEST_SIDE, spans, tile_entries, tile_side
from ..runtime.device import profile_of
from .description import (
    CONSTANT,
    COSINE,
    LINEAR,
    MATERN,
    MATERN12,
    MATERN32,
    RBF,
    RQ,
    SPECTRAL,
    WENDLAND,
    Factor,
    factors_of,
)
from .interface import Backend
from .lookup_torch import look_up, lookup_of

_LN2 = math.log(2)

TEMPORARIES = 6
"""Arrays of a tile's size that evaluating it holds at once."""


def symmetric_matvec(
    tile: Callable[[slice, slice], Tensor], vectors: Tensor, side: int, part: int, parts: int
) -> Tensor:
    """One share of K v from the tiles on and above the diagonal, summed in the precision of `vectors`."""
    out = torch.zeros_like(vectors, memory_format=torch.contiguous_format)
    strips = list(spans(vectors.shape[-1], side))
    number = 0
    for index, rows in enumerate(strips):
        for cols in strips[index + (part - number) % parts :: parts]:
            entries = tile(rows, cols).to(vectors.dtype)
            out[..., cols] += vectors[..., rows] @ entries
            if rows != cols:
                out[..., rows] += vectors[..., cols] @ entries.mT
        number += len(strips) - index
    return out


def distances(rows: Tensor, cols: Tensor) -> Tensor:
    """From direct differences: a matrix product would lose the digits of near pairs."""
    if not profile_of(rows.device).is_gpu:
        return torch.cdist(rows, cols, compute_mode="donot_use_mm_for_euclid_dist")
    # CUDA's direct cdist spends a whole block of threads on each pair.
    squares = rows.new_zeros(*rows.shape[:2], cols.shape[1])
    for some, others in zip(rows.unbind(-1), cols.unbind(-1), strict=True):
        gaps = some[:, :, None] - others[:, None]
        squares.addcmul_(gaps, gaps)
    return squares.clamp(min=torch.finfo(rows.dtype).tiny).sqrt()  # the root has no derivative at zero


def _spectral(rows: Tensor, cols: Tensor) -> Tensor:
    total = rows.new_zeros(*rows.shape[:2], cols.shape[1])
    for some, others in zip(*(side.unflatten(-1, (3, -1)).unbind(-1) for side in (rows, cols)), strict=True):
        (z, c, s), (other_z, other_c, other_s) = some[:, :, None].unbind(-1), others[:, None].unbind(-1)
        total = total + torch.exp2(-(z - other_z).square()) * (c * other_c + s * other_s)
    return total


def _refined_squares(rows: Tensor, cols: Tensor) -> Tensor:
    total = rows.new_zeros(*rows.shape[:2], cols.shape[1])
    for some, others in zip(*(side.unflatten(-1, (2, -1)).unbind(-1) for side in (rows, cols)), strict=True):
        gaps = (some[:, :, None, 0] - others[:, None, :, 0]) + (some[:, :, None, 1] - others[:, None, :, 1]).detach()
        total = total.addcmul(gaps, gaps)
    return total


def _factor(factor: Factor, rows: Tensor, cols: Tensor, params: Tensor, table: list[int]) -> Tensor:
    columns = slice(factor.start, factor.start + factor.width)
    rows, cols = rows[..., columns], cols[..., columns]
    if factor.kind == CONSTANT:
        return rows.new_ones(*rows.shape[:2], cols.shape[1])
    if factor.kind == LINEAR:
        # Widened, since a float32 product may run in TF32.
        return (rows.double() @ cols.double().mT).to(rows.dtype)
    if factor.kind == SPECTRAL:
        return _spectral(rows, cols)
    if factor.kind == MATERN:
        return look_up(lookup_of(table, params), _refined_squares(rows, cols).double()).to(rows.dtype)
    r = distances(rows, cols)
    if factor.kind == COSINE:
        return torch.cos(math.tau * r)
    if factor.kind == WENDLAND:
        power, c1, c2, c3 = params[:, factor.slot + 1 : factor.slot + 5, None, None].detach().unbind(1)
        r = r.clamp(max=1)
        return (1 - r) ** power * (1 + r * (c1 + r * (c2 + r * c3)))
    if factor.kind == RBF:
        return torch.exp2(-r * r)
    if factor.kind == RQ:
        return torch.exp(-params[:, factor.slot + 1, None, None] * torch.log1p(r * r))
    decay = torch.exp2(-r)
    if factor.kind == MATERN12:
        return decay
    p = r * _LN2
    return (1 + p if factor.kind == MATERN32 else 1 + p + p * p / 3) * decay


def _entries(rows: Tensor, cols: Tensor, params: Tensor, table: list[int]) -> Tensor:
    params = params.to(rows.dtype)
    terms: list[Tensor] = []
    starts_term = True
    for factor in factors_of(table):
        value = _factor(factor, rows, cols, params, table) * params[:, factor.slot, None, None]
        terms.append(value if starts_term else terms.pop() * value)
        starts_term = bool(factor.ends_term)
    return sum(terms[1:], terms[0])


def _matvec(
    features: Tensor, params: Tensor, table: list[int], vectors: Tensor,
    reach: float, part: int, parts: int, by_products: bool = False,
) -> Tensor:  # fmt: skip
    def tile(rows: slice, cols: slice) -> Tensor:
        return _entries(features[:, rows], features[:, cols], params, table)

    side = tile_side(tile_entries(profile_of(features.device), TEMPORARIES), len(features))
    return symmetric_matvec(tile, vectors, side, part, parts)


def _block(rows: Tensor, cols: Tensor, params: Tensor, table: list[int]) -> Tensor:
    out = rows.new_empty(*rows.shape[:2], cols.shape[1])
    entries = tile_entries(profile_of(rows.device), TEMPORARIES)
    for span in spans(cols.shape[1], max(SMALLEST_SIDE, entries // max(1, len(rows) * rows.shape[1]))):
        out[..., span] = _entries(rows, cols[:, span], params, table)
    return out


def _gradient(
    rows: Tensor, cols: Tensor, params: Tensor, table: list[int], left: Tensor, right: Tensor | None
) -> Tensor:
    dims, factors = rows.shape[-1], len(factors_of(table))
    kept_by_autograd = 2 * dims + 2 * TEMPORARIES * factors
    side = tile_side(tile_entries(profile_of(rows.device), kept_by_autograd), len(rows))
    out = rows.new_zeros(*rows.shape[:2], dims + params.shape[-1])
    params = params.detach().requires_grad_()
    for i in spans(rows.shape[1], side):
        some = rows[:, i].detach().requires_grad_()
        for j in spans(cols.shape[1], side):
            cotangent = left[:, j, i].mT if right is None else left[..., i].mT @ right[..., j]
            with torch.enable_grad():
                entries = _entries(some, cols[:, j].detach(), params, table)
            by_rows, by_params = torch.autograd.grad(entries, (some, params), cotangent, materialize_grads=True)
            out[:, i, :dims] += by_rows
            out[:, 0, dims:] += by_params  # callers sum these over the rows
    return out


def _cosine_matvec(features: Tensor, frequencies: Tensor, phases: Tensor, weights: Tensor) -> Tensor:
    out, side = weights.new_zeros(len(weights), len(features)), tile_side(profile_of(features.device).chunk())
    for points in spans(len(features), side):
        for waves in spans(len(phases), side):
            angles = torch.addmm(phases[waves, None], frequencies[waves], features[points].T).mul_(math.tau)
            out[:, points] += weights[:, waves] @ angles.cos_()
    return out


BACKEND = Backend("torch", _matvec, _block, _gradient, minres_step, _cosine_matvec, fused=False)
