"""The set-up's random numbers. They never touch the caller's generator, and each use has a stream of its own."""

import enum

import torch

_SEED = 2211_08036


class Stream(enum.IntEnum):
    PIVOTS = 0
    SPECTRUM = 1
    FLOAT32_ERROR = 2
    FACTOR_NORM = 3
    VALIDATION = 4
    VECCHIA_ORDER = 5
    SCREENING = 6
    CENTROIDS = 7
    SKETCH = 8
    MEASUREMENT = 9
    CENSUS = 10
    EIGENVALUES = 11
    STATIONARITY = 12
    LOCAL_NORM = 13
    TRIAL = 14
    KRIGING = 15
    FREQUENCIES = 16
    """And all above it: the user's seed is added."""


def set_up_generator(device: torch.device, stream: int) -> torch.Generator:
    return torch.Generator(device).manual_seed(_SEED + stream)
