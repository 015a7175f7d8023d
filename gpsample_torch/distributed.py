"""Samplers pickled in format 1 look for their Team here."""

from .runtime.ranks import Team

__all__ = ["Team"]
