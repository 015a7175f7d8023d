"""The far part of a draw: a linear map from base samples, through the lattices, to the points."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends.description import BLOCK_SIDES
from ...certificate import CertificationError
from ...covariance import cells
from ...covariance.base import Covariance
from ...covariance.slab import Slab
from ...linalg.mixture import Mixture
from .lattice import Refinement, Window, blocks_near
from .levels import Level, white_variance
from .periodic import PeriodicNoise
from .sites import Sites


class Slots(NamedTuple):
    """Which run of base samples each block of a lattice takes. A few are spare, for points that have moved."""

    blocks: Tensor
    places: Tensor
    size: int


def _slots(blocks: Tensor, earlier: Slots | None) -> Slots:
    dims, count = blocks.shape
    if earlier is None:
        return Slots(blocks, torch.arange(count, device=blocks.device), count + math.ceil(count ** (1 - 1 / dims)))
    if count > earlier.size:
        raise CertificationError("the points have left the lattices")
    found = cells.find(earlier.blocks, blocks)
    places, free = earlier.places[found], torch.ones(earlier.size, dtype=torch.bool, device=blocks.device)
    free[places[found >= 0]] = False
    return Slots(blocks, places.masked_scatter(found < 0, free.nonzero()[:, 0]), earlier.size)


class WhiteNoise:
    """One base sample for each node."""

    def __init__(self, level: Level, blocks: Tensor, slab: Slab, earlier: Slots | None) -> None:
        dims, (everyones, mine) = len(blocks), slab.among_all(blocks)
        self._amplitude, self._slope = math.sqrt(white_variance(level, dims)), float(level.gaussians.slopes[0]) / 2
        self.slots = _slots(everyones, earlier)
        places = self.slots.places if mine is None else self.slots.places[mine]
        self._places = slice(len(places)) if mine is None and earlier is None else places
        self.size = self.slots.size * BLOCK_SIDES[dims] ** dims

    def values(self, base: Tensor) -> Tensor:
        return (self._amplitude * base.unflatten(1, (self.slots.size, -1))[:, self._places]).contiguous()

    def transposed(self, cotangent: Tensor) -> Tensor:
        whole = cotangent.new_zeros(len(cotangent), self.slots.size, cotangent.shape[2])
        whole[:, self._places] = cotangent
        return whole.flatten(1).mul_(self._amplitude)

    def slopes(self) -> float:
        return self._slope


class FarField:
    """Its base samples are one for the Gaussians that are constant over the points, and then each level's."""

    def __init__(
        self, constant: Mixture, levels: list[Level], extents: list[float], sites: Sites, slab: Slab,
        covariance: Covariance, earlier: dict[int, Slots],
    ) -> None:  # fmt: skip
        self._levels, self._sites, variance = levels, sites, constant.variance
        self._constant = math.sqrt(variance)
        self._constant_slope = variance and float(constant.weights @ constant.slopes) / (2 * variance)
        blocks = blocks_near(sites.points, levels) if levels else []
        self._noises: list[WhiteNoise | PeriodicNoise] = []
        self._refinements: dict[int, Refinement] = {}
        self._windows: dict[int, Window] = {}
        self.slots: dict[int, Slots] = {}
        for index, (level, own) in enumerate(zip(levels, blocks, strict=True)):
            if level.gap:
                self._noises.append(PeriodicNoise(level, extents, own))
            else:
                self._noises.append(white := WhiteNoise(level, own, slab, earlier.get(index)))
                self.slots[index] = white.slots
            if level.target is None:
                self._windows[index] = Window(level, own, sites.points, covariance)
            else:
                self._refinements[index] = Refinement(level, own, blocks[level.target], covariance.backend)
        self._sizes = [1, *(noise.size for noise in self._noises)]
        self.size = sum(self._sizes)

    def lattices(self, base: Tensor) -> dict[int, Tensor]:
        """Those that meet the points, each with all that was filtered on to it."""
        parts, found = base.split(self._sizes, 1)[1:], dict[int, Tensor]()

        def start(index: int) -> Tensor:
            if index not in found:
                found[index] = self._noises[index].values(parts[index])
            return found[index]

        for index, level in reversed(list(enumerate(self._levels))):
            start(index)
            if level.target is not None:
                self._refinements[index].add(found.pop(index), start(level.target))
        return found

    def values(self, base: Tensor, lattices: dict[int, Tensor]) -> Tensor:
        values = (self._constant * base[:, :1]).repeat(1, self._sites.count)
        for index, lattice in lattices.items():
            values += self._windows[index].interpolate(lattice)
        return self._sites.at_points(values)

    def derivative(self, lattices: dict[int, Tensor], axis: int) -> Tensor | float:
        parts = [self._windows[index].interpolate(lattice, axis) for index, lattice in lattices.items()]
        return self._sites.at_points(sum(parts[1:], parts[0])) if parts else 0.0

    def transposed(self, cotangent: Tensor) -> Tensor:
        pooled, lattices = self._sites.pooled(cotangent), list[Tensor]()
        for index, level in enumerate(self._levels):
            if level.target is None:
                lattices.append(self._windows[index].spread(pooled))
            else:
                lattices.append(self._refinements[index].transposed(lattices[level.target]))
        parts = (noise.transposed(lattice) for noise, lattice in zip(self._noises, lattices, strict=True))
        return torch.cat([self._constant * pooled.sum(1, keepdim=True), *parts], 1)

    def by_shape(self, base: Tensor) -> Tensor:
        """The values' derivative in the kernel's shape parameter, which only changes the noises' amplitudes."""
        slopes = [self._constant_slope, *(noise.slopes() for noise in self._noises)]
        scaled = torch.cat([part * slope for part, slope in zip(base.split(self._sizes, 1), slopes, strict=True)], 1)
        return self.values(scaled, self.lattices(scaled))
