"""The preconditioned matrix A = S^-1 C S^-T of one item, and what is proven about its spectrum."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..certificate import CertificationError, NotPositiveSemidefiniteError
from ..certificate.record import FAILURE_PROBABILITY
from ..covariance.base import Covariance
from ..linalg.msminres import Matvec
from ..linalg.spectrum import Enclosure, enclosures
from ..runtime.progress import Report
from ..runtime.seeds import Stream, set_up_generator
from .base import Diagonal, Preconditioner
from .nystrom import RESIDUAL_SLACK

PROBES = 4
"""Random vectors that bound the spectrum together. They share each product, and more would save few steps."""
_MOST_PROBE_STEPS = 2000
_NORM_STEPS = 8  # they bound ||S|| within a small factor
_STEPS_PER_ROOT = 6  # of the condition number: about what a bound takes, for the progress bar
_COMPARED_ROWS = 16  # between float32 and float64
# Proving a higher floor would cost more probe steps than it saves the solver.
_GOOD_FLOOR = 0.2


class Spectrum(NamedTuple):
    lo: float
    hi: float
    trace: float
    failure_probability: float = 0.0

    def widened(self, margin: float) -> "Spectrum":
        return self._replace(lo=self.lo * (1 - margin), hi=self.hi * (1 + margin), trace=self.trace * (1 + margin))


class Whitened:
    def __init__(self, covariance: Covariance, noise: Tensor, preconditioner: Preconditioner) -> None:
        self.covariance, self.noise, self.preconditioner = covariance, noise, preconditioner

    def _common(self, vectors: Tensor) -> Tensor:
        """The ranks' recurrences may drift apart. Within one product they can differ by a rounding at most."""
        return self.covariance.team.broadcast(vectors).reshape(-1, vectors.shape[-1])

    def colour(self, vectors: Tensor) -> Tensor:
        """S v."""
        return self.preconditioner.factor.multiply(self._common(vectors))

    def spread(self, vectors: Tensor) -> Tensor:
        """S^-T v, with the leading dimensions merged."""
        return self.preconditioner.factor.solve(self._common(vectors), transposed=True)

    def times(self, vectors: Tensor, single: bool = False) -> Tensor:
        """A v."""
        factor, removed, spread = self.preconditioner.factor, self.preconditioner.removed, self.spread(vectors)
        product = self.covariance.matvec(spread[None], single)[0].addcmul_(spread, self.noise)
        if removed is not None:
            product -= removed.expand(removed.project(spread))
        return factor.solve(product).reshape(vectors.shape)

    def _probes(self, count: int, stream: Stream) -> Tensor:
        return self.noise.new_empty(count, len(self.noise)).normal_(
            generator=set_up_generator(self.noise.device, stream)
        )

    def spectrum(self, report: Report) -> Spectrum:
        n, trace = len(self.noise), self.preconditioner.excess
        if trace is None:
            return self._probed_spectrum(report)
        stretch = (1 + self.preconditioner.distortion) ** 2
        lowest = 1 - RESIDUAL_SLACK * (self.preconditioner.rank > 0)
        return Spectrum(lowest / stretch, (1 + trace) * stretch, (n + trace) * stretch)

    def _enclosures(self, matvec: Matvec, stream: Stream, every: int) -> Iterator[Enclosure]:
        # Half of the allowance, since the factor's norm may need the other half.
        probes, read = self._probes(PROBES, stream), self.covariance.read
        for found in enclosures(matvec, probes, FAILURE_PROBABILITY / 2, every, _MOST_PROBE_STEPS):
            yield Enclosure(*read(found))

    def _probed_spectrum(self, report: Report) -> Spectrum:
        for found in self._enclosures(self.times, Stream.SPECTRUM, self.covariance.check_interval(PROBES)):
            if not found.smallest_ritz > 0 and self.covariance.always_semidefinite:
                break
            if not found.smallest_ritz > 0:
                raise NotPositiveSemidefiniteError(f"the whitened matrix has the Ritz value {found.smallest_ritz:.2g}")
            report(found.steps / (_STEPS_PER_ROOT * math.sqrt(found.largest_ritz / found.smallest_ritz)))
            if found.lo >= _GOOD_FLOOR * found.smallest_ritz and found.hi < math.inf:
                return Spectrum(found.lo, found.hi, len(self.noise) * found.hi, FAILURE_PROBABILITY)
        raise CertificationError(
            "the Lanczos probes proved no lower bound on the preconditioned spectrum: "
            'raise rank or neighbours, or use preconditioner="nystrom"'
        )

    def squared_factor_norm(self, lowest: float, sharp: bool) -> float:
        """Bounds ||S||^2, by a trace from S S^T <= C / lowest, and if `sharp` by probes too."""
        factor, removed, read = self.preconditioner.factor, self.preconditioner.removed, self.covariance.read
        if isinstance(factor, Diagonal):
            return read(self.noise.max())
        left = self.covariance.variances[0] if removed is None else removed.residual.clamp(min=0)
        bound = read((left + 2 * self.noise).sum()) / lowest
        if sharp:
            bound = min(
                bound,
                next(
                    self._enclosures(
                        lambda v: factor.multiply(factor.multiply(v), True), Stream.FACTOR_NORM, _NORM_STEPS
                    )
                ).hi,
            )
        return bound

    def float32_error(self) -> float:
        """About ||A v - its float32 version|| for a unit v, from a few rows. It guides; it proves nothing."""
        n = len(self.noise)
        spread = self.preconditioner.factor.solve(
            self._probes(1, Stream.FLOAT32_ERROR) / math.sqrt(n), transposed=True
        )[0]
        rows = slice(None, None, max(1, n // _COMPARED_ROWS))
        gaps = self.covariance.block(rows, slice(None), single=True) - self.covariance.block(rows, slice(None))
        size = (gaps[0].square() @ spread.square()).mean().mul(n).sqrt() * spread.norm()
        return 2 * self.covariance.read(size.nan_to_num(math.inf))
