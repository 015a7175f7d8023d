"""A term of a kernel that is a sum of Gaussians in the distance between some features."""

import math
from typing import NamedTuple

from ..backends.description import MATERN, RBF, RQ
from ..linalg import mixture
from ..linalg.mixture import Mixture


class RadialTerm(NamedTuple):
    """Of a single item."""

    kind: int
    columns: slice
    """Of the covariance's `points`."""
    slot: int
    """Of its weight among the parameters. RQ's alpha has the next."""
    weight: float
    shape: float
    """RQ's alpha, or a Matérn kernel's order."""

    def gaussians(
        self, dims: int, diameter: float, *, spectral_error: float, entry_error: float, ripple: float = math.inf
    ) -> Mixture:
        """With the longest step that keeps these three, but for rounding. They hold for distances up to `diameter`."""
        if self.kind == RBF:
            found = mixture.gaussian()
        elif self.kind == RQ:
            found = mixture.rational_quadratic(self.shape, entry_error / (self.weight or 1), diameter)
        elif self.kind == MATERN:
            found = mixture.matern(self.shape, dims, spectral_error, math.inf)._replace(ripple=0.0, tabulated=True)
        else:
            found = mixture.matern(self.shape, dims, spectral_error, ripple)
        return found.times(self.weight)
