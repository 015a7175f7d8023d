"""What each kind of error costs, and how much of each the tolerance can bear."""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

from ...certificate.ledger import Ledger
from ...certificate.terms import Term, nuclear_norm
from ...planning.problem import Problem

Price = Callable[[str, float], Term]

LOWEST_EIGENVALUE = 0.5
"""Of any near matrix, over the noise or jitter on its diagonal. Its errors may take the rest."""
_JITTER_SHARE = 0.2
_ROOT_MARGIN = 0.85  # errors together cost a little more than each alone, and the root rounds too
_SMALL = 1e-30


class Allowances(NamedTuple):
    """Each in the units of its price."""

    spectral_error: float
    entry_error: float
    constant: float
    images: float
    aliasing: float
    interpolation: float
    dropped: float
    distant: float
    root: float
    """Only what the planner expects to be left for it."""


class Budget:
    """A share of the tolerance and of the noise. Errors are absolute, and each method prices one kind."""

    def __init__(self, problem: Problem, strictness: float = 1) -> None:
        self._summary, self._promise, self._strictness = problem.summary, problem.promise, strictness
        self.n, self._variance, self._share = self._summary.n, self._summary.variance, 1.0
        self.ledger = problem.ledger_without_products
        self._room = max(0.0, self._promise.tolerance - self.ledger.bound)
        self.has_room = self._room > 0
        jitter = self._promise.relative_jitter((_JITTER_SHARE * self._room) ** 2) * self._variance
        self._jitter = jitter and 2.0 ** math.floor(math.log2(jitter))  # so that a plan is locally constant
        self._precision = 0.0 if jitter else problem.covariance.read(problem.noise.reciprocal().sum())

    def portion(self, share: float) -> Self:
        other = copy.copy(self)
        other._share *= share
        vars(other).pop("allowed", None)
        return other

    @property
    def jitter(self) -> float:
        """On a near matrix's diagonal, where the promise allows one."""
        return self._share * self._jitter

    @property
    def noise_share(self) -> float:
        """And where it does not, this share of the noise is."""
        return 0.0 if self._jitter else self._share

    @property
    def least_diagonal(self) -> float:
        return self.jitter or self._share * self._summary.least_noise

    def trace(self, name: str, error: float) -> Term:
        """For an E whose nuclear norm, under any weights on the points, is at most `error` times their sum."""
        return Term(name, error * self._precision, error / self._variance)

    def entries(self, name: str, error: float, crowd: float = math.inf) -> Term:
        """For errors in at most `crowd` entries of each row."""
        crowd = min(crowd, self.n)
        whitened = self._precision and min(self._precision, math.sqrt(self.n * crowd) / self._summary.least_noise)
        return Term(name, error * whitened, nuclear_norm(error / self._variance, math.ceil(crowd)))

    def spectrum(self, name: str, error: float) -> Term:
        """For a relative error at every frequency, which holds E between -error * K and error * K."""
        return Term(name, error * math.sqrt(self.n), rms=error / (1 + math.sqrt(max(0.0, 1 - error))))

    def values(self, name: str, error: float) -> Term:
        """For an RMS error in each value of the far part, which hides behind the noise that the near matrices keep."""
        tv = error * math.sqrt(self._precision / (LOWEST_EIGENVALUE * math.tau))
        return Term(name, tv=tv, rms=error / math.sqrt(self._variance))

    def root(self, name: str, error: float, lowest: float = 1.0) -> Term:
        """For an RMS error in the root of a whitened near matrix, over its eigenvalues, which start at `lowest`."""
        norm, largest = error * math.sqrt(self.n / lowest), self.jitter or self._share * self._summary.largest_noise
        return Term(name, norm * (2 + norm), rms=error * math.sqrt(largest / self._variance))

    def added_variance(self, name: str, variance: float) -> Term:
        return Term(name, nuclear=variance / self._variance)

    def _costing(self, price: Price, distance: float) -> float:
        """The error that costs this much, from a power law through two small ones."""
        low, high = (self._promise.distance([price("", error)]) for error in (_SMALL, 4 * _SMALL))
        return _SMALL * (distance / low) ** round(math.log(4) / math.log(high / low)) / self._strictness

    def _allowed(self, price: Price, share: float) -> float:
        return self._costing(price, share * self._share * min(self._room, self._promise.adds_up_to))

    @functools.cached_property
    def allowed(self) -> Allowances:
        """The far errors get half of the tolerance. A near part that is dropped gets most of the rest.

        Each error costs time by its logarithm, so the larger shares go where that time is longer.
        """
        return Allowances(
            spectral_error=self._allowed(self.spectrum, 0.15),
            entry_error=self._allowed(self.entries, 0.14),
            constant=self._allowed(self.trace, 0.02),
            images=self._allowed(self.entries, 0.02),
            aliasing=self._allowed(self.trace, 0.14),
            interpolation=self._allowed(self.values, 0.2),
            dropped=self._allowed(self.trace, 0.42),
            distant=min(self._allowed(self.entries, 0.02), self._keeping_floor(self.n)),
            root=self._allowed(self.root, 0.5),
        )

    def _keeping_floor(self, crowd: float) -> float:
        """An error in so many entries of a row that leaves most of the diagonal."""
        return (1 - LOWEST_EIGENVALUE) * self.least_diagonal / (6 * crowd * self._strictness)

    def near_entry_allowance(self, crowd: float) -> float:
        return min(self._allowed(functools.partial(self.entries, crowd=crowd), 0.05), self._keeping_floor(crowd))

    def root_allowance(self, ledger: Ledger, roots: int, lowest: float) -> float:
        """The roots are chosen last, and share what the other errors have left."""
        left = max(_SMALL, min(self._promise.tolerance - ledger.bound, self._promise.adds_up_to))
        return self._costing(functools.partial(self.root, lowest=lowest), _ROOT_MARGIN * left / roots)
