"""How some points fill space at each scale, from a sample of them. Only the bounding box is part of any bound."""

import copy
import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...covariance import cells
from ...covariance.base import Covariance
from ...runtime.seeds import Stream, set_up_generator

_WHOLE_UP_TO, _SAMPLED_SHARE = 2**15, 1 / 24
_WORTH_MERGING = 0.5  # copies of the average point, beside itself
# A cell is crowded if it has this many points, and twice those of the cell that a tenth of all cells exceed.
_CROWDED, _CROWDED_SHARE = 200, 0.1


class Box(NamedTuple):
    axes: list[int]
    """The coordinates that vary, the widest last."""
    extents: list[float]
    farthest: float
    """No point has a larger norm."""


class Crowding(NamedTuple):
    """Of the cells of one size."""

    threshold: float
    """Those with more points than this are crowded."""
    crowded_cells: float
    cells: float
    rest: "Census"
    """Of the points outside them."""


class _Counts(NamedTuple):
    """For cubes of one size. Each is a logarithm, to interpolate between sizes."""

    filled: float
    """The share of the bounding box's cubes that hold a point."""
    sites: float
    """In the cube of the average site."""
    points: float
    """In that of the average point."""
    peak: float
    """The points in the fullest."""


def _bounded(points: Tensor, covariance: Covariance) -> tuple[Box, tuple[float, ...]]:
    """And each coordinate's lowest value."""
    lows, highs = zip(*covariance.read(torch.stack([torch.stack(row.aminmax()) for row in points])), strict=True)
    order = sorted(range(len(points)), key=lambda axis: highs[axis] - lows[axis])
    axes = [axis for axis in order if highs[axis] > lows[axis]] or order[-1:]
    farthest = math.hypot(*(max(-lows[axis], highs[axis]) for axis in axes))
    return Box(axes, [highs[axis] - lows[axis] for axis in axes], farthest), lows


def box_of(points: Tensor, covariance: Covariance) -> Box:
    return _bounded(points, covariance)[0]


class Census:
    """Of the points (d, n). A site is a place that has one point or more."""

    def __init__(self, points: Tensor, covariance: Covariance) -> None:
        self.n, self._read = points.shape[1], covariance.read
        self.box, lows = _bounded(points, covariance)
        axes = self.box.axes
        if self.n > _WHOLE_UP_TO:
            generator, size = set_up_generator(points.device, Stream.CENSUS), max(_WHOLE_UP_TO, _SAMPLED_SHARE * self.n)
            points = points[:, torch.randint(self.n, (int(size),), generator=generator, device=points.device).unique()]
        self._share = points.shape[1] / self.n
        patterns, labels = cells.distinct(points[axes].contiguous().view(torch.int64))
        sample = patterns.view(torch.float64) - points.new_tensor([lows[axis] for axis in axes])[:, None]
        self._take(sample, cells.tally(labels, patterns.shape[1]).double())

    def _take(self, sample: Tensor, copies: Tensor) -> None:
        self._sample, self._copies, self._found = sample, copies, dict[int, _Counts]()
        size, pairs = self._read(torch.stack([copies.sum(), copies @ (copies - 1)]))
        self.n, others = round(size / self._share), pairs / (size * self._share)
        self.has_repeats = others > _WORTH_MERGING
        self.sites = max(len(copies), self.n / (1 + others)) if self.has_repeats else self.n

    def _occupied(self, points: Tensor) -> float:
        """The cells that have a point, given the sample's in each: Chao's estimate."""
        singles, doubles = self._read(torch.stack([(points == 1).sum(), (points == 2).sum()]))
        missed = 1 - self._share
        return len(points) + singles**2 * missed / (2 * doubles * missed + singles * self._share or 1)

    def _counts(self, octave: int) -> _Counts:
        if octave not in self._found:
            side, share = 2.0**octave, self._share
            labels, count = cells.label(cells.containing(self._sample, side))
            sites, points = cells.tally(labels, count).double(), cells.tally(labels, count, self._copies)
            sums = [sites @ (sites - 1) / sites.sum(), points @ (points - 1) / points.sum(), points.max()]
            site_mates, mates, peak = self._read(torch.stack(sums))
            filled = min(1, self._occupied(points) / math.prod(extent // side + 1 for extent in self.box.extents))
            figures = filled, 1 + site_mates * self.sites / len(self._copies), 1 + mates / share, peak / share
            self._found[octave] = _Counts(*map(math.log, figures))
        return self._found[octave]

    def _at(self, side: float) -> _Counts:
        position = min(math.log2(side), math.ceil(math.log2(max(*self.box.extents, 1e-300))) + 1)
        octave = math.floor(position)
        pairs = zip(self._counts(octave), self._counts(octave + 1), strict=True)
        return _Counts(*(math.exp(low + (position - octave) * (high - low)) for low, high in pairs))

    def volume(self, side: float) -> float:
        """That cubes of this side cover, if each point has one."""
        return self._at(side).filled * math.prod(extent + side for extent in self.box.extents)

    def neighbours(self, side: float) -> float:
        """The sites in a cube about the average site."""
        return self._at(side).sites

    def company(self, side: float) -> float:
        """The other points in a cube about the average point."""
        return self._at(side).points - 1

    def crowd(self, side: float) -> float:
        """The points in the fullest cube. A sample's maximum is noisy in small ones, so it is scaled from larger."""
        own, larger = self._at(side), self._at(4 * side)
        return max(1.0, larger.peak * own.points / larger.points)

    def crowding(self, side: float) -> Crowding | None:
        """None unless some cells are crowded and some are not."""
        labels, count = cells.label(cells.containing(self._sample, side))
        points = cells.tally(labels, count, self._copies)
        occupied = self._occupied(points)
        rank = min(count - 1, math.ceil(_CROWDED_SHARE * occupied))
        threshold = max(_CROWDED, 2 * self._read(points.sort(descending=True).values[rank]) / self._share)
        crowded = points > threshold * self._share
        if not (found := self._read(crowded.sum())):
            return None
        return Crowding(threshold, found, occupied, self._among(~crowded[labels]))

    def _among(self, kept: Tensor) -> Self:
        other = copy.copy(self)
        other._take(self._sample[:, kept], self._copies[kept])
        return other
