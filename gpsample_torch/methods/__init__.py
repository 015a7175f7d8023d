"""The ways to draw. Pass one of these as `method=` to fix some of its settings."""

from .cholesky import Cholesky
from .fft import FFT
from .krylov import CIQ, Lanczos
from .lowrank import LowRank
from .rff import RFF
from .split import Split

__all__ = ["CIQ", "FFT", "RFF", "Cholesky", "Lanczos", "LowRank", "Split"]
