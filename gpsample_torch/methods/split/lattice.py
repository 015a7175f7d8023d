"""Lattices that exist only near the points, in cubic blocks, and the maps from one to the next and to the points.

Node i lies at i times the spacing. Values are (r, blocks, side^d), with the blocks in lexicographic order.
"""

import math

import torch
from torch import Tensor

from ...backends.description import BLOCK_SIDES
from ...backends.interface import Backend
from ...backends.local_torch import refine_transposed
from ...covariance import cells
from ...covariance.base import Covariance
from ...runtime.chunks import one_at_a_time, spans
from .levels import Level

MOST_NODES_ACROSS = 2**40
"""So that a position is right to a small part of a node."""
_POSITION_MARGIN = 2**-8  # of a node
TAP_OPERATIONS = 16
"""That take as long as loading, weighting and adding one node of a window."""
_CELL_PER_BLOCK = 0.7  # the widest cell that stands in for its points, over a block's side


def _floor_divide(numerators: Tensor, denominator: int) -> Tensor:
    return numerators.div(denominator, rounding_mode="floor")


def _runs(first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """(m, K): from each first to its last, which is then repeated; and which of them are repeats."""
    runs = first[:, None] + torch.arange(int((last - first).max()) + 1, device=first.device)
    return runs.minimum(last[:, None]), runs > last[:, None]


def blocks_near(points: Tensor, levels: list[Level]) -> list[Tensor]:
    """For each level, finest first, the blocks that hold the window of any of the points (d, n)."""
    side, found = BLOCK_SIDES[len(points)], []
    size = _CELL_PER_BLOCK * side * min(level.spacing for level in levels)
    occupied, _ = cells.distinct(cells.containing(points, size))
    for level in levels:
        if (doublings := math.floor(math.log2(_CELL_PER_BLOCK * side * level.spacing / size))) > 0:
            (occupied, _), size = cells.distinct(occupied >> min(doublings, 62)), size * 2**doublings
        blocks, nodes = occupied, size / level.spacing
        for axis in range(len(points)):
            low = blocks[axis].double() * nodes
            first = _floor_divide((low - _POSITION_MARGIN).floor_().long() + (1 - level.radius), side)
            last = _floor_divide((low + (nodes + _POSITION_MARGIN)).floor_().long() + level.radius, side)
            blocks, _ = cells.distinct(cells.along(blocks, axis, _runs(first, last)[0]))
        found.append(blocks)
    return found


def _filter_bank(level: Level, residues: Tensor, side: int, width: int) -> Tensor:
    """(P, K, side, side): the weights from K source blocks in a row, for target blocks with these residues."""
    (numerator, denominator), device = level.ratio, residues.device
    first = _first_source(level, residues, side)
    sources = side * first[:, None] + torch.arange(width * side, device=device)
    targets = side * residues[:, None] + torch.arange(side, device=device)
    gaps = (sources[:, :, None] * numerator - targets[:, None] * denominator).double()  # exact
    weights = gaps.div_(numerator * level.filter_width).square_().mul_(-0.5).clamp_(min=-200).exp_()
    return weights.div_(math.sqrt(math.tau) * level.filter_width).unflatten(1, (width, side))


def _first_source(level: Level, blocks: Tensor, side: int) -> Tensor:
    numerator, denominator = level.ratio
    return _floor_divide(_floor_divide(blocks * (side * denominator), numerator) + (1 - level.filter_radius), side)


class Refinement:
    """The filter from a level's lattice to its target's, one axis at a time."""

    def __init__(self, level: Level, source: Tensor, target: Tensor, backend: Backend) -> None:
        (numerator, denominator), dims = level.ratio, len(source)
        side, blocks, self._backend = BLOCK_SIDES[dims], target, backend
        self._passes: list[tuple[Tensor, Tensor, Tensor, int]] = []
        self._sizes = [target.shape[1]]
        for axis in reversed(range(dims)):
            last_node = _floor_divide((side * blocks[axis] + (side - 1)) * denominator, numerator) + level.filter_radius
            runs, repeats = _runs(_first_source(level, blocks[axis], side), _floor_divide(last_node, side))
            residues, phases = cells.distinct(blocks[axis, None] % numerator)
            needed = cells.along(blocks, axis, runs)
            blocks, table = cells.distinct(needed) if axis else (source, cells.find(source, needed))
            bank = _filter_bank(level, residues[0], side, runs.shape[1])
            self._passes.insert(
                0, (table.view_as(runs).masked_fill_(repeats, -1), bank, phases, side ** (dims - 1 - axis))
            )
            self._sizes.insert(0, blocks.shape[1])

    def add(self, values: Tensor, out: Tensor) -> None:
        for size, arguments in zip(self._sizes[1:], self._passes[:-1], strict=False):
            values, source = values.new_empty(len(values), size, values.shape[2]), values
            self._backend.refine(values, source, *arguments, False)
        self._backend.refine(out, values, *self._passes[-1], True)

    def transposed(self, cotangent: Tensor) -> Tensor:
        for size, arguments in zip(self._sizes[-2::-1], self._passes[::-1], strict=True):
            cotangent = refine_transposed(cotangent, size, *arguments)
        return cotangent


class Window:
    """From a level's lattice to the points (d, n)."""

    def __init__(self, level: Level, blocks: Tensor, points: Tensor, covariance: Covariance) -> None:
        dims, side = len(points), BLOCK_SIDES[len(points)]
        self._level, self._covariance, self._taps = level, covariance, (2 * level.radius) ** dims
        positions = points * (1 / level.spacing)
        first = positions.floor()
        self._fractions, first = positions.sub_(first), first.long().add_(1 - level.radius)
        self._corners = cells.find(blocks, first >> (side.bit_length() - 1))
        for row in first.bitwise_and_(side - 1):
            self._corners.mul_(side).add_(row)
        steps = torch.eye(dims, dtype=torch.int64, device=points.device)
        self._links = cells.find(blocks, (blocks[:, None] + steps[:, :, None]).flatten(1)).view(dims, -1).clamp_(min=0)
        self._rate = 0.5 / (level.width**2 * math.log(2))
        self._gain = (math.tau * level.width**2) ** (-dims / 2)

    def _launches(self, count: int) -> list[slice]:
        return list(
            spans(len(self._corners), self._covariance.profile.most_per_launch(TAP_OPERATIONS * count * self._taps))
        )

    def _window(self, span: slice) -> tuple[Tensor, Tensor, Tensor, int, float]:
        return self._links, self._corners[span], self._fractions[:, span], self._level.radius, self._rate

    def interpolate(self, lattice: Tensor, axis: int = -1) -> Tensor:
        """The values, or their derivatives along an axis."""
        level, covariance = self._level, self._covariance
        gain = self._gain if axis < 0 else self._gain / (level.width**2 * level.spacing)
        launches = one_at_a_time(self._launches(len(lattice)), lattice.device, covariance.progress, "interpolation")
        parts = [covariance.backend.interpolate(lattice, *self._window(span), gain, axis) for span in launches]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def spread(self, values: Tensor) -> Tensor:
        return self._covariance.backend.spread(values, *self._window(slice(None)), self._gain)
