"""K v from a split, in time linear in the points: the far part's root times its transpose, plus the near part."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from ...covariance.base import Covariance
from ...planning.probes import Probes, memory_allowance
from ...planning.problem import Problem
from .budget import Allowances, Budget
from .options import splits
from .part import Part, design_of
from .plan import plan_term, total_cost

_NO_ROOT = 1e9  # times the variance: under such a noise the planner counts one near product
_PASSES = 2  # of a draw's cost, for the way there and back


class _Accuracy(Budget):
    """Every error gets the same size, whatever it would cost a draw."""

    def __init__(self, problem: Problem, error: float, variance: float) -> None:
        super().__init__(problem)
        self._relative, self._error = error, error * variance

    @functools.cached_property
    def allowed(self) -> Allowances:
        error, values = self._error, math.sqrt(self._relative * self._error)
        return Allowances(self._relative, error, error, error, error, values, error, error, root=0.1)

    def near_entry_allowance(self, crowd: float) -> float:
        return self._error


class SplitProduct:
    """It proves nothing: whoever uses it compares some of its rows with exact ones."""

    def __init__(self, parts: list[Part]) -> None:
        self._parts = parts

    def __call__(self, rows: Tensor) -> Tensor:
        out = torch.zeros_like(rows)
        for part in self._parts:
            for row, target in zip(rows.split(1), out.split(1), strict=True):
                part.add_product(row, target)
        return out


@torch.no_grad()
def split_product(like: Problem, covariance: Covariance, error: float, rival: float) -> SplitProduct | None:
    """For entries within about `error` of the variance. None, unless it takes less than `rival` nominal seconds."""
    if not splits(covariance) or not (variance := covariance.read(covariance.variances.mean())):
        return None
    noise = covariance.points.new_full((1, covariance.n), _NO_ROOT * variance)
    problem = dataclasses.replace(
        like, covariance=covariance, noise=noise, noise_as_jitter=False, draws=1,
        trend=None, layout=None, known=None,
    )  # fmt: skip
    probes, budget = Probes(problem, memory_allowance(problem)), _Accuracy(problem, error, variance)
    by_term = [plan_term(probes, term, budget, may_divide=True) for term in covariance.radial_terms or []]
    plans = [plan for own in by_term for plan in own or []]
    cost = total_cost(plans)
    if not all(by_term) or _PASSES * cost.seconds > rival or cost.size > probes.allowance:
        return None
    return SplitProduct([Part(problem, *design_of(plan)) for plan in plans])
