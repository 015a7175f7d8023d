"""Samples from Gaussian-process priors, each with a bound on its distance from the exact law."""

from . import bounds, interop, methods, ops, validation
from .certificate import Certificate, CertificationError
from .prior import Draw, Prior
from .sampler import GPPriorSampler
from .version import __version__

__all__ = [
    "Certificate",
    "CertificationError",
    "Draw",
    "GPPriorSampler",
    "Prior",
    "__version__",
    "bounds",
    "interop",
    "methods",
    "ops",
    "validation",
]
