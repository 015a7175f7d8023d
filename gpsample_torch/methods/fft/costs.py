"""What a band costs, in nominal seconds. The constants were fitted to runs on a CPU, and play no part in any bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...planning.costs import nominal_seconds
from ...planning.problem import Problem
from .band import BLOCK

# Bytes of traffic that take as long as one sample with its transform, one node of a spectrum, and one value.
_SAMPLE, _TRANSFORMED, _SPECTRUM, _VALUE = 60, 90, 120, 24
_WAVE_SET_UP, _LAG_SET_UP = 100, 2000  # for each number of a table of waves, and for each lag with all its Gaussians
_BAND_CALLS = 150
BYTES_PER_SAMPLE, BYTES_PER_NODE = 32, 48
"""At the peak, beside the base samples and the values."""


def band_seconds(problem: Problem, shape: Sequence[int], waves: Sequence[Any], by_fft: Sequence[bool]) -> Any:
    """For this many waves along each axis, which may be arrays of choices."""
    samples = np.prod(np.broadcast_arrays(*waves), 0, dtype=float)
    tables = sum(own * min(nodes, BLOCK) for nodes, own, fft in zip(shape, waves, by_fft, strict=True) if not fft)
    lags = sum(own - nodes for nodes, own, fft in zip(shape, waves, by_fft, strict=True) if fft)
    size, flops, traffic = samples, 0 * samples, samples * (_SAMPLE + _TRANSFORMED * any(by_fft))
    for nodes, own, transformed in zip(shape, waves, by_fft, strict=True):
        size = size * (nodes / own if transformed else 1)
    for nodes, own, transformed in zip(shape[::-1], waves[::-1], by_fft[::-1], strict=True):
        if not transformed:
            size = size * np.where(own > 1, nodes / own, 1)
            flops, traffic = flops + 2 * size * own, traffic + _VALUE * size
    traffic = (
        problem.draws * (traffic + _VALUE * problem.covariance.n)
        + _SPECTRUM * samples
        + _WAVE_SET_UP * tables
        + _LAG_SET_UP * lags
    )
    return nominal_seconds(problem.covariance, flops=problem.draws * flops, traffic=traffic, calls=_BAND_CALLS)
