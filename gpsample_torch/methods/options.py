"""Samplers pickled in format 1 look for their method here."""

from . import CIQ, RFF, Cholesky, Lanczos, LowRank

__all__ = ["CIQ", "RFF", "Cholesky", "Lanczos", "LowRank"]
