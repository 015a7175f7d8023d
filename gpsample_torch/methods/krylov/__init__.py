"""CIQ and Lanczos: a preconditioned square root from products with K."""

from .options import CIQ, Lanczos

__all__ = ["CIQ", "Lanczos"]
