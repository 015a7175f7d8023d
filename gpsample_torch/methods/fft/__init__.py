"""Stationary kernels on regular grids, drawn through their spectrum."""

from .options import FFT

__all__ = ["FFT"]
