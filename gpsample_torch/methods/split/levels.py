"""The far part's lattices: how fine each one is, and what that costs in accuracy.

A Gaussian of scale t is the covariance of white noise seen through a normal window of variance t. The windows of two
scales differ by a third one. So each lattice is filtered on to a finer one, gets its own noise there, and only the
finest meet the points. Several Gaussians can share one lattice, whose noise is then coloured by an FFT.
"""

import bisect
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ...backends.description import BLOCK_SIDES, LARGEST_RADIUS
from ...certificate import CertificationError
from ...certificate.rounding import UNIT_ROUNDOFF, summation_error
from ...linalg.mixture import Array, Mixture
from .budget import Allowances

_WIDTHS = [step / 32 for step in range(24, 97)]
# Ratios of scales. A filter between closer ones would be so narrow that the finer lattice had to be far finer.
# A lattice that carries no other is fainter, and may be closer.
_CARRIER_RATIO, LEAF_RATIO = 2.4, 1.5
_SLACK = 2  # how far a stretched level may stray from its design before its errors are worth working out
_LARGEST_DENOMINATOR = 64  # of a ratio of spacings; the filter has about as many phases


@dataclasses.dataclass
class Level:
    gaussians: Mixture
    """Those that get their noise here."""
    gap: float = 0.0
    """If positive, the noise is periodic, and this far a point's images stay from every point."""
    width: float = 0.0
    """The window's standard deviation, in nodes."""
    radius: int = 0
    """The nodes that are kept on each side of a point."""
    target: int | None = None
    """The level that it is filtered on to. Without one it is interpolated at the points."""
    ratio: tuple[int, int] = (1, 1)
    """Its spacing over its target's, as a fraction."""
    filter_width: float = 0.0
    filter_radius: int = 0
    nodes: list[int] | None = None
    """Its period, if that was chosen for other extents."""

    @property
    def scale(self) -> float:
        return float(self.gaussians.scales[-1])

    @property
    def spacing(self) -> float:
        return math.sqrt(self.scale) / self.width

    def period(self, extents: list[float]) -> list[int]:
        """In nodes, of whole blocks."""
        side = BLOCK_SIDES[len(extents)]
        blocks = (math.ceil((extent + self.gap) / (side * self.spacing)) for extent in extents)
        return self.nodes or [side * next_fast_len(count, real=True) for count in blocks]


class FarErrors(NamedTuple):
    images: float
    """In each entry."""
    aliasing: float
    """In nuclear norm, for each point."""
    frequencies: float
    """The variance of those that are dropped."""
    interpolation: float
    """In each value, as an RMS."""
    rounding: float


def _excess(exponent: Array | float, dims: int) -> Array:
    """A bound on the sum of exp(-exponent |k|^2) over the nonzero k of a lattice."""
    return np.expm1(dims * np.log1p(2 * np.exp(-exponent) / -np.expm1(-exponent)))


def _ripple(width: float, dims: int) -> float:
    """How far from one the sum of a window over the nodes can be."""
    return float(_excess(2 * (math.pi * width) ** 2, dims))


def _tail(width: float, radius: int, dims: int) -> float:
    """A window's sum over the nodes that are at least `radius` away on some axis."""
    z = radius / width
    outside = math.exp(-z * z / 2) / (math.sqrt(math.tau) * width) + math.erfc(z / math.sqrt(2))
    return dims * outside * (1 + _ripple(width, dims))


def _squared_norm(width: float, dims: int) -> float:
    """A bound on a window's sum of squares."""
    return (1 + _ripple(width / math.sqrt(2), dims)) / (4 * math.pi * width**2) ** (dims / 2)


def image_gap(gaussians: Mixture, dims: int, error: float) -> float:
    sizes = np.maximum(2.2 * dims * len(gaussians.weights) * gaussians.weights / error, math.e**2)
    return math.sqrt(4 * float((gaussians.scales * np.log(sizes)).max()))


def _images(level: Level, dims: int) -> Array:
    """For each Gaussian, over its weight."""
    return _excess(level.gap**2 / (4 * level.gaussians.scales), dims) if level.gap else np.zeros(1)


def _aliasing(level: Level, width: float, dims: int) -> float:
    scales, weights = level.gaussians.scales, level.gaussians.weights
    each = _excess((math.pi * width) ** 2 * (2 - level.scale / scales), dims)
    return float(weights @ (each * (1 + _images(level, dims)))) * (2.01**dims + 1 if level.gap else 1)


def _peaks(level: Level) -> Array:
    """For each Gaussian, the variance of the constant mode on one axis, over its weight."""
    return np.sqrt(4 * math.pi * level.gaussians.scales) / level.gap


def _dropped_frequencies(level: Level, width: float, dims: int) -> float:
    """By Chernoff's bound, for those beyond the ball that touches the lattice's highest."""
    if not level.gap:
        return 0.0
    exponents = (math.pi * width) ** 2 * level.gaussians.scales / level.scale
    tilts = np.minimum(1, dims / (2 * exponents))
    return float(level.gaussians.weights @ (np.exp((tilts - 1) * exponents) * (tilts**-0.5 + _peaks(level)) ** dims))


def _periodic_variance(level: Level, dims: int) -> float:
    """At a node, where the spectrum has been divided by the window's."""
    scales = level.gaussians.scales
    everywhere = np.sqrt(4 * math.pi * scales) / level.spacing
    decaying = np.sqrt(scales / np.maximum(scales - level.scale, 1e-300 * scales)) + _peaks(level)
    return float(level.gaussians.weights @ np.minimum(everywhere, decaying) ** dims)


def white_variance(level: Level, dims: int) -> float:
    """At a node."""
    return 0.0 if level.gap else float(level.gaussians.weights[0]) * (4 * math.pi * level.width**2) ** (dims / 2)


def _filter_ripple(source: Level, target: Level, width: float, dims: int) -> float:
    """The relative error of the source's window, made of the filter and the window of a target of this width."""
    return _ripple(width * math.sqrt(1 - target.scale / source.scale), dims)


def _arithmetic(radius: int, dims: int) -> float:
    """Of one pass over a lattice, relative. A weight may come from a recurrence."""
    return dims * (summation_error(2 * (radius + BLOCK_SIDES[dims])) + (2 * radius + 8) ** 2 * UNIT_ROUNDOFF)


def far_errors(levels: list[Level], extents: list[float]) -> FarErrors:
    """It follows the variance of a node from the coarsest level to the finest, and adds up what each step loses."""
    dims, carried, lost, rounding = len(extents), [0.0] * len(levels), 0.0, 0.0
    for index, level in reversed(list(enumerate(levels))):
        white, mass = white_variance(level, dims), 1 + _ripple(level.width, dims)
        if level.gap:
            carried[index] += (own := _periodic_variance(level, dims))
            rounding += 8 * math.log2(math.prod(level.period(extents))) * UNIT_ROUNDOFF * math.sqrt(own) * mass
        size = math.sqrt(carried[index] + white)
        lost += _tail(level.width, level.radius, dims) * size
        rounding += _arithmetic(max(level.radius, level.filter_radius), dims) * size * mass**2
        if level.target is not None:
            target = levels[level.target]
            through_window = math.sqrt(carried[index] * mass**2 + white * _squared_norm(level.width, dims))
            lost += _filter_ripple(level, target, target.width, dims) * through_window
            lost += _tail(level.filter_width, level.filter_radius, dims) * size * (1 + _ripple(target.width, dims))
            carried[level.target] += carried[index] * (1 + _ripple(level.filter_width, dims)) ** 2
            carried[level.target] += white * _squared_norm(level.filter_width, dims)
    return FarErrors(
        images=sum(float(level.gaussians.weights @ _images(level, dims)) for level in levels),
        aliasing=sum(_aliasing(level, level.width, dims) for level in levels),
        frequencies=sum(_dropped_frequencies(level, level.width, dims) for level in levels),
        interpolation=lost,
        rounding=rounding,
    )


def _link(levels: list[Level]) -> None:
    carriers = [0]
    for index, level in enumerate(levels[1:], 1):
        if wide := [other for other in carriers if level.scale >= _CARRIER_RATIO * levels[other].scale]:
            level.target = wide[-1]
            carriers.append(index)
        elif level.scale >= LEAF_RATIO * levels[0].scale:
            level.target = 0


def _least_radius(width: float, dims: int, error: float) -> int:
    radii = range(1, LARGEST_RADIUS)
    return 1 + bisect.bisect(radii, False, key=lambda radius: _tail(width, radius, dims) <= error)


def _least_width(suffices: Callable[[float], bool]) -> float:
    return _WIDTHS[min(len(_WIDTHS) - 1, bisect.bisect(_WIDTHS, False, key=suffices))]


def _follow(level: Level, target: Level) -> None:
    """Gives a level the widths that its ratio implies."""
    level.width = math.sqrt(level.scale) * level.ratio[1] / (target.spacing * level.ratio[0])
    level.filter_width = level.width * math.sqrt(1 - target.scale / level.scale)


def _shape(levels: list[Level], index: int, variances: list[float], dims: int, allowed: Allowances) -> None:
    """Gives a level its widths and radii. Its target has them already."""
    level, share = levels[index], 0.2 * 0.6**index + 0.5 / len(levels)  # the finest have the most nodes to save
    sources = [other for other in range(len(levels)) if levels[other].target == index]

    def suffices(width: float) -> bool:
        ripples = sum(_filter_ripple(levels[s], level, width, dims) * math.sqrt(2 * variances[s]) for s in sources)
        own = _aliasing(level, width, dims) + _dropped_frequencies(level, width, dims)
        return own <= share * allowed.aliasing and ripples <= share * allowed.interpolation / 3

    level.width = _least_width(suffices)
    if level.target is not None:
        target = levels[level.target]
        denominator = max(1, int(_LARGEST_DENOMINATOR * min(1.0, 1.5 * target.spacing / level.spacing)))
        level.ratio = max(1, int(denominator * level.spacing / target.spacing)), denominator
        _follow(level, target)
    own = _periodic_variance(level, dims) if level.gap else white_variance(level, dims)
    size = math.sqrt(2 * (max(0.0, variances[index] - level.gaussians.variance)) + own) + 1e-300
    level.radius = _least_radius(level.width, dims, share * allowed.interpolation / (2 * size))
    if level.target is not None:
        level.filter_radius = _least_radius(level.filter_width, dims, share * allowed.interpolation / (6 * size))


def design(gaussians: Mixture, band: range, dims: int, allowed: Allowances) -> list[Level]:
    """Finest first. The Gaussians in `band` share a periodic level, and each of the others has its own."""
    levels = [Level(gaussians.part(j, j + 1)) for j in range(len(gaussians.scales)) if j not in band]
    if band:
        shared = gaussians.part(band.start, band.stop)
        levels.append(Level(shared, gap=image_gap(shared, dims, allowed.images)))
    levels.sort(key=lambda level: level.scale)
    _link(levels)
    variances = [level.gaussians.variance for level in levels]
    for index, level in reversed(list(enumerate(levels))):
        if level.target is not None:
            variances[level.target] += variances[index]
    for index in range(len(levels)):
        _shape(levels, index, variances, dims, allowed)
    return levels


def stretched(
    earlier: list[Level], gaussians: Mixture, stretch: float, earlier_extents: list[float], extents: list[float]
) -> list[Level]:
    """The same lattices with their spacing times `stretch`, for as many other Gaussians."""
    levels, stop, dims = list[Level](), len(gaussians.scales), len(extents)
    for old in earlier:
        start = stop - len(old.gaussians.scales)
        level, stop = dataclasses.replace(old, gaussians=gaussians.part(start, stop)), start
        if old.target is None:
            level.width = math.sqrt(level.scale) / (old.spacing * stretch)
        else:
            _follow(level, levels[old.target])
        level.radius = _least_radius(level.width, dims, _SLACK * _tail(old.width, old.radius, dims))
        level.radius = max(level.radius, old.radius)
        if old.gap:
            level.nodes = old.period(earlier_extents)
            level.gap = min(count * level.spacing - extent for count, extent in zip(level.nodes, extents, strict=True))
        if level.width < _WIDTHS[0] / _SLACK or (old.gap and not level.gap > old.gap * stretch / _SLACK):
            raise CertificationError("the lattices no longer fit the points and the kernel")
        levels.append(level)
    return levels
