"""Measurements of how well a kernel's values at the lags stand for its entries. They are no proofs."""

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


def row_error(covariance: Covariance, nodes: Nodes, lags: Tensor) -> float:
    """The norm of a row's differences from the `lags`: from rounding, or because the kernel is not stationary."""
    device, dims = covariance.device, len(nodes.shape)
    generator, shape = set_up_generator(device, Stream.STATIONARITY), torch.tensor(nodes.shape, device=device)

    def anywhere(*size: int) -> Tensor:
        return (torch.rand(*size, dims, generator=generator, device=device, dtype=torch.float64) * shape).long()

    rows, side = (
        torch.cat([0 * shape[None], shape[None] - 1, anywhere(_ROWS - 2)])[:, None],
        round(_CLOSE ** (1 / dims)),
    )
    close = torch.cartesian_prod(*[torch.arange(side, device=device) - side // 2] * dims).view(-1, dims)
    cols = torch.cat([(rows + close) % shape, anywhere(_ROWS, _SCATTERED)], 1)
    indices = torch.cat([rows, cols], 1)
    each = covariance.at(nodes.at(indices.flatten(0, 1).unbind(1))).subsets(
        torch.arange(indices[..., 0].numel(), device=device).view(_ROWS, -1)
    )
    expected = lags[(cols - rows + torch.tensor(lags.shape, device=device) // 2).unbind(-1)]
    squares = (each.block(slice(1), slice(1, None))[:, 0] - expected).square()
    norms = squares[:, : len(close)].sum(1) + squares[:, len(close) :].mean(1) * nodes.size
    on_diagonal = (covariance.variances[0] - lags.flatten()[lags.numel() // 2]).square().mean()
    return covariance.read(_SAFETY * (norms.max() + on_diagonal).sqrt() + _LEAST_ERROR * lags.norm())


def deviation_errors(covariance: Covariance, nodes: Nodes, lags: Tensor) -> tuple[float, float]:
    """What the points' deviations do to each value, in RMS, and to the norm of a row."""
    shares = [deviation / abs(step) for deviation, step in zip(nodes.deviations, nodes.steps, strict=True)]
    moves = lags.new_tensor(shares)[:, None] * torch.eye(len(shares) + 1, device=lags.device)[1:]
    beside = covariance.at(nodes.from_zero(nodes.shape).at(list(moves))).block(slice(1), ALL)[0, 0]
    values = (2 * (beside[0] - beside[1:]).abs() + _LEAST_ERROR * beside[0]).sqrt().sum()
    rows = sum(2 * share * lags.diff(dim=dim).norm() for dim, share in enumerate(shares))
    values, rows = covariance.read(torch.stack([values, rows + 0 * values]))
    return math.sqrt(_SAFETY) * values, _SAFETY * rows
