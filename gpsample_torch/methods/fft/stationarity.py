"""Measurements of how well a kernel's values at the lags stand for its entries. They are no proofs."""

import itertools
import math

import torch
from torch import Tensor

from ...certificate.rounding import UNIT_ROUNDOFF
from ...covariance.base import ALL, Covariance
from ...grid import Nodes
from ...runtime.seeds import Stream, set_up_generator

_SAFETY = 4
_LEAST_ERROR = 256 * UNIT_ROUNDOFF  # of a value, as for any kernel's own forward
_ROWS, _CLOSE, _SCATTERED = 24, 512, 512  # each row is compared at its closest nodes, and at random ones
_NEAR_ZERO = 8  # nodes
# Far from zero a forward loses digits, and GPyTorch's distance of a point from itself is about 1e-8.
_POSITION_ROUNDINGS, _LEAST_CHANGE = 64, 1e-7
_SCALES, _MEASURABLE = 24, 1e-11  # a deviation is quadrupled this often, until it changes the kernel by this share


def _differences(covariance: Covariance, nodes: Nodes, lags: Tensor, rows_within: float) -> Tensor:
    """(rows, _CLOSE + _SCATTERED): of some entries from the `lags`."""
    device, dims = covariance.device, len(nodes.shape)
    generator, shape = set_up_generator(device, Stream.STATIONARITY), torch.tensor(nodes.shape, device=device)

    def random(*size: int) -> Tensor:
        return torch.rand(_ROWS, *size, dims, generator=generator, device=device, dtype=torch.float64)

    side = round(_CLOSE ** (1 / dims))
    rows = (random(1) * shape.double().clamp(max=rows_within)).long()
    cols = torch.cat(
        [(rows + ((random(_CLOSE) - 0.5) * side).round().long()) % shape, (random(_SCATTERED) * shape).long()], 1
    )
    indices = torch.cat([rows, cols], 1).flatten(0, 1)
    each = covariance.at(nodes.at(indices.unbind(1))).subsets(torch.arange(len(indices), device=device).view(_ROWS, -1))
    expected = lags[(cols - rows + torch.tensor(lags.shape, device=device) // 2).unbind(-1)]
    return each.block(slice(1), slice(1, None))[:, 0] - expected


def rounding_error(covariance: Covariance, nodes: Nodes, lags: Tensor) -> float:
    """The norm of a row's errors, from evaluating the same lags between other points near zero."""
    close, scattered = (
        _differences(covariance, nodes.from_zero(nodes.shape), lags, _NEAR_ZERO).square().split([_CLOSE, _SCATTERED], 1)
    )
    norms = close.mean(1) * min(_CLOSE, nodes.size) + scattered.mean(1) * nodes.size
    return covariance.read(_SAFETY * norms.max().sqrt() + _LEAST_ERROR * lags.norm())


def seems_stationary(covariance: Covariance, nodes: Nodes, lags: Tensor) -> bool:
    """Whether the diagonal, and rows from all over the grid, agree with the `lags` to within rounding."""
    variance, allowed = lags.flatten()[lags.numel() // 2], lags.new_zeros(())
    for dim, (size, step, coordinate) in enumerate(zip(nodes.shape, nodes.steps, nodes.coordinates, strict=True)):
        moved = _POSITION_ROUNDINGS * UNIT_ROUNDOFF * (size + abs(nodes.origin[coordinate] / step))
        allowed += moved * lags.diff(dim=dim).abs().max()
    worst = (
        _differences(covariance, nodes, lags, math.inf)
        .abs()
        .max()
        .maximum((covariance.variances - variance).abs().max())
    )
    return covariance.read(worst <= allowed + _LEAST_CHANGE * variance)


def _change_in_values(covariance: Covariance, nodes: Nodes, axis: int) -> float:
    """The RMS effect of the deviation. One too small to measure is taken from larger ones, by their power law."""
    factors = 4.0 ** torch.arange(-1, _SCALES, dtype=torch.float64, device=covariance.device)
    moves = [
        factors.floor() * (nodes.deviations[dim] / nodes.steps[dim] * (dim == axis)) for dim in range(len(nodes.shape))
    ]
    variance, *values = covariance.read(
        covariance.at(nodes.from_zero(nodes.shape).at(moves)).block(slice(1), ALL)[0, 0]
    )
    changes = [2 * abs(variance - value) + _LEAST_ERROR * variance for value in values]
    for scale, (change, larger) in enumerate(itertools.pairwise(changes)):
        if change > _MEASURABLE * variance:
            return math.sqrt(min(changes[0], change / min(16, max(1, larger / change)) ** scale))
    return math.sqrt(changes[0])


def deviation_errors(covariance: Covariance, nodes: Nodes, lags: Tensor) -> tuple[float, float]:
    """What the points' deviations do to each value, in RMS, and to the norm of a row."""
    values = rows = 0.0
    for axis, (deviation, step) in enumerate(zip(nodes.deviations, nodes.steps, strict=True)):
        values += _change_in_values(covariance, nodes, axis) if deviation else 0.0
        rows += 2 * deviation / abs(step) * covariance.read(lags.diff(dim=axis).norm())
    return math.sqrt(_SAFETY) * values, _SAFETY * rows
