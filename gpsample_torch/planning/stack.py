"""Items that have the same settings and the same kind of promise, and are set up and drawn together."""

from collections.abc import Sequence
from typing import NamedTuple

from ..runtime.decisions import Decisions
from .costs import nominal_seconds
from .problem import Problem

_FEWEST_ITEMS = 3  # a stack takes up to twice the calls of one item
# Past a product as long as this many calls, an item gains more from skipped pairs and passes that stay in the cache.
_LONGEST_PRODUCT = 2000

Kind = tuple[str, bool]


class Stack(NamedTuple):
    problem: Problem
    items: Sequence[Problem]
    """The same one by one, for their numbers on the host."""
    decisions: Decisions


def kind_of(item: Problem) -> Kind:
    """Its promise, and whether it has any noise to draw."""
    return item.promise.argument, item.summary.largest_noise > 0


def may_stack(problem: Problem, item: Problem) -> bool:
    """It depends on no other item, so that none affects another. One whose TV bound is in doubt stays alone."""
    covariance = item.covariance
    if (
        problem.covariance.batch < _FEWEST_ITEMS
        or not covariance.stacks
        or (item.may_give_up_tv and item.has_tiny_noise)
    ):
        return False
    return covariance.product_seconds(1) < nominal_seconds(covariance, calls=_LONGEST_PRODUCT)
