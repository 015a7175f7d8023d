"""What a draw promises, and the named errors that it pays for. docs/guarantee.md derives them."""

from .errors import CertificationError, NotPositiveSemidefiniteError
from .record import Certificate

__all__ = ["Certificate", "CertificationError", "NotPositiveSemidefiniteError"]
