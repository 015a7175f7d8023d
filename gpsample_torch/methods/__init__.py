"""The ways to draw. Pass one of these as `method=` to fix some of its settings."""

from .options import CIQ, RFF, Cholesky, Lanczos, LowRank

__all__ = ["CIQ", "RFF", "Cholesky", "Lanczos", "LowRank"]
