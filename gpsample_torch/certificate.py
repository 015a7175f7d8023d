"""The certificate, and the terms that all methods share. docs/guarantee.md derives them."""

import dataclasses
import math
from collections.abc import Sequence

UNIT_ROUNDOFF = 2.0**-53
FAILURE_PROBABILITY = 1e-6
"""The chance allowed to a randomised bound."""


class CertificationError(RuntimeError):
    """A draw cannot meet its tolerance. The message gives the bound reached and what to change."""


class NotPositiveSemidefiniteError(CertificationError, ValueError):
    def __init__(self, evidence: str) -> None:
        super().__init__(evidence)

    def __str__(self) -> str:
        return (
            f"the kernel is not positive semidefinite on these points ({self.args[0]}), so no Gaussian process "
            "has it as its covariance: check the kernel's formula and its distance"
        )


@dataclasses.dataclass(frozen=True)
class Certificate:
    """How far one draw's law can be from the exact one: the worst over the batch."""

    tv_bound: float
    """In total variation. It is 1 if some item has zero noise, and `rms_bound` then stands in for it."""
    rms_bound: float
    """The per-point RMS distance from an exact draw, relative to the prior's standard deviation."""
    failure_probability: float = 0.0
    method: str = "cholesky"
    backend: str = "torch"
    working_dtype: str = "float64"
    """The lowest precision of any kernel product. Bounds always rest on float64 ones."""
    matvecs: int = 0
    rank: int = 0
    quadrature_points: int = 0
    preconditioner: str = "none"
    jitter: float = 0.0
    """The variance added where noise is zero. `rms_bound` counts it."""
    noise_free: bool = False
    """Whether some item has zero noise. `rms_bound` is then the worst over those items."""
    estimated: bool = False
    """Whether the bounds are averages over these draws, as they are when `iterations` is fixed."""

    def __str__(self) -> str:
        claim = f"RMS error <= {self.rms_bound:.3g}" if self.noise_free else f"TV <= {self.tv_bound:.3g}"
        details = (
            (self.preconditioner != "none", f"{self.preconditioner} preconditioner"),
            (self.rank, f"rank {self.rank}"),
            (self.matvecs, f"{self.matvecs} matvecs"),
            (self.quadrature_points, f"{self.quadrature_points} quadrature points"),
            (self.jitter, f"jitter {self.jitter:.2g}"),
            (self.failure_probability, f"failure probability {self.failure_probability:g}"),
            (self.estimated, "bound averaged over these draws"),
        )
        how = ", ".join([f"{self.method} on {self.backend}", self.working_dtype, *(t for shown, t in details if shown)])
        return f"{claim} ({how})"


def worst(certificates: Sequence[Certificate]) -> Certificate:
    """Numbers take their maximum. Names come from the item with the weakest bound."""
    if len(certificates) == 1:
        return certificates[0]
    maxima = {
        field.name: max(getattr(c, field.name) for c in certificates)
        for field in dataclasses.fields(Certificate)
        if field.type is not str
    }
    maxima["rms_bound"] = max(c.rms_bound for c in certificates if c.noise_free == maxima["noise_free"])
    maxima["working_dtype"] = min(c.working_dtype for c in certificates)
    return dataclasses.replace(max(certificates, key=lambda c: (c.tv_bound, c.rms_bound)), **maxima)


def summation_error(terms: float) -> float:
    """The rounding model: a float64 sum of this many products errs by at most this, times their absolute sum."""
    return min(terms + 2, 4 * math.sqrt(terms + 2)) * UNIT_ROUNDOFF


def tv_of_perturbation(size: float) -> float:
    """TV between N(0, C) and N(0, C + E), where ||D^-1/2 E D^-1/2||_F <= size for some 0 < D <= C."""
    return min(1.0, size / (math.sqrt(8) * (1 - size))) if size < 1 else 1.0


def rms_of_perturbation(entry_error: float, n: int, relative_jitter: float = 0.0) -> float:
    """The relative RMS distance caused by jitter and by errors |E_ij| <= entry_error * sqrt(C_ii C_jj)."""
    return math.sqrt(relative_jitter + entry_error * math.sqrt(n) * (1 + relative_jitter))


def relative_jitter(n: int, rms: float, headroom: float = 1.0) -> float:
    """Enough to lift a singular matrix clear of rounding, and never more than half of the `rms` budget."""
    return min(max(headroom * n * summation_error(n), rms**2 / 1024), rms**2 / 4)


def refusal(method: str, bound: float, allowed: float, noise_free: bool, remedy: str) -> CertificationError:
    name = "rms" if noise_free else "tv"
    return CertificationError(f"{method} reached a bound of {bound:.3g}, but {name}={allowed:g} was asked: {remedy}")


def rounding_remedy(noise_free: bool) -> str:
    cause = "float64 rounding is too large for this size and spread of points; "
    return cause + ("raise rms" if noise_free else "raise noise or tv, or set noise=0 for the rms promise")
