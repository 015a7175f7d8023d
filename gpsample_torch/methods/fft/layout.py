"""Which of a kernel's Gaussians share a band, and which waves each band has along each axis.

Narrow Gaussians need every frequency but little padding, and get an FFT. Wide ones need much padding but few
frequencies, which are summed directly. Scales are in squared steps of each axis.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from ...grid import Nodes
from ...linalg.mixture import Array
from ...planning.problem import Problem
from .band import Axis
from .costs import band_seconds

_MOST_BREAKS = 32  # places where a band may end
_MOST_WAVES = 4096  # that are summed directly
_MOST_PADDING = 64  # times the nodes


class Gaussians(NamedTuple):
    """Widest first."""

    scales: Array
    """(J, axes). Infinite along an axis that the kernel does not read."""
    sizes: Array
    """Bounds on their variances, with the periodic images."""


class Allowed(NamedTuple):
    """For one Gaussian along one axis."""

    entry: float
    trace: float


class BandLayout(NamedTuple):
    members: slice
    axes: list[Axis]
    gaps: list[int]
    """Along an FFT axis, the longest lag that is kept. Along another, the least distance to an unwanted image."""


def flat_errors(gaussians: Gaussians, nodes: Nodes) -> Array:
    """(J, axes): the trace error of taking a Gaussian as constant along an axis that is not periodic."""
    return gaussians.sizes[:, None] * np.minimum(2, (np.array(nodes.shape) - 1.0) ** 2 / (2 * gaussians.scales))


def _over_runs(values: Array, breaks: NDArray[np.int64]) -> Array:
    """(K, K, axes): at (i, j), the largest among the Gaussians from breaks[i] up to breaks[j + 1]."""
    groups, order = np.maximum.reduceat(values, breaks[:-1]), np.arange(len(breaks) - 1)
    return np.maximum.accumulate(np.where((order[:, None] <= order)[..., None], groups, 0), 1)


def lay_out(problem: Problem, nodes: Nodes, gaussians: Gaussians, allowed: Allowed) -> tuple[list[BandLayout], float]:
    """The cheapest bands, by dynamic programming, and their seconds."""
    (count, dims), shape, periodic = gaussians.scales.shape, np.array(nodes.shape), np.array(nodes.periodic)
    read, sizes = np.isfinite(gaussians.scales), gaussians.sizes[:, None]
    flat = ~read | (~periodic & (flat_errors(gaussians, nodes) <= allowed.trace))
    scales = np.where(read, gaussians.scales, 1).clip(1e-6, 1e200)
    each_gap = np.sqrt(4 * scales * np.log(np.maximum(2.1 * sizes / allowed.entry, math.e**2)))
    each_frequency = np.sqrt(np.log(np.maximum(8 * sizes / allowed.trace, math.e)) / scales) / math.tau
    wide = max(1, int((each_gap > 1).any(1).sum()))
    breaks = np.append(np.arange(0, wide, math.ceil(wide / _MOST_BREAKS)), count)
    gaps, varies = np.ceil(_over_runs(each_gap * read, breaks)), _over_runs(1.0 - flat, breaks) > 0
    periods = np.where(periodic, shape, shape + gaps)
    highest = np.floor(periods * _over_runs(each_frequency * read, breaks)) * varies
    direct = np.where(highest > 0, 2 * highest + 2, 1)

    def costs(by_fft: tuple[bool, ...]) -> Array:
        possible = np.where(by_fft, varies & (gaps < _MOST_PADDING * (shape + 1)), direct <= _MOST_WAVES).all(-1)
        waves = np.where(by_fft, periods, direct).clip(max=1e30).transpose(2, 0, 1)
        return np.where(possible, band_seconds(problem, nodes.shape, list(waves), by_fft), math.inf)

    choices = list(itertools.product((False, True), repeat=dims))
    seconds = np.stack([costs(by_fft) for by_fft in choices])
    least, totals, starts = seconds.min(0), np.zeros(len(breaks)), [0] * len(breaks)
    for stop in range(1, len(breaks)):
        options = totals[:stop] + least[:stop, stop - 1]
        starts[stop], totals[stop] = int(options.argmin()), options.min()

    bands, stop = [], len(breaks) - 1
    while stop:
        run = starts[stop], stop - 1
        axes = [
            Axis(size, size if wraps else next_fast_len(int(period), real=True))
            if by_fft
            else Axis(size, int(period), int(most))
            for size, wraps, period, most, by_fft in zip(
                nodes.shape, nodes.periodic, periods[run], highest[run], choices[seconds[:, *run].argmin()], strict=True
            )
        ]
        bands.append(BandLayout(slice(int(breaks[run[0]]), int(breaks[stop])), axes, [int(gap) for gap in gaps[run]]))
        stop = run[0]
    return bands, float(totals[-1])
