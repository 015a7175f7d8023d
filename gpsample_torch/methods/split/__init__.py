"""A kernel split by scale: a smooth far part drawn on lattices, plus an independent sparse near part."""

from .options import Split

__all__ = ["Split"]
