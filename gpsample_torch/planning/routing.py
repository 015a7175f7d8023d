"""From a batch of problems to routes that are set up and ready to draw."""

import torch

from ..certificate import CertificationError, NotPositiveSemidefiniteError
from ..checks import Inspection
from .method import Choice, Selection
from .planner import Plan, make_plan
from .probes import Probes, memory_allowance
from .problem import Problem

# Below this batch * n^3, checking the input together with the result wastes little and saves a stall of the GPU.
_LIGHT_WORK = 1e11


def _follow(plan: Plan) -> Choice:
    """The best candidate that fits and can certify the item. The plan records any that could not."""
    probes, failures = plan.probes, []
    recoverable: tuple[type[Exception], ...] = (CertificationError, *probes.covariance.recoverable_errors)
    for candidate in plan.candidates:
        if not candidate.method.continues_probe:
            probes.drop_factor()
        try:
            return Choice(candidate.method.set_up(probes.problem, probes), plan.describe(candidate))
        except NotPositiveSemidefiniteError:
            raise
        except recoverable as error:
            probes.notes.append(f"{type(candidate.method).__name__} was tried, but {error}")
            failures.append(error.with_traceback(None))  # whose frames would hold the memory
    raise failures[0]


def prepare_routes(problem: Problem, selection: Selection, inspection: Inspection) -> list[Choice]:
    """Routes that cover the batch in order.

    Unless some method takes the batch whole, each item is planned alone, so that no item affects another.
    """
    covariance, notes = problem.covariance, []
    if covariance.batch * covariance.n**3 > _LIGHT_WORK:
        inspection.run_checks()
    allowance = memory_allowance(problem)
    for method in selection.methods:
        try:
            with torch.no_grad():
                whole = method.set_up_batch(problem, inspection, None if selection.asked else allowance)
            if whole:
                return [whole]
        except covariance.recoverable_errors as error:
            if selection.asked:
                raise
            notes.append(f"{type(method).__name__} was tried on the whole batch, but {error}")
            selection = selection._replace(methods=tuple(other for other in selection.methods if other is not method))
    inspection.run_checks()
    choices = []
    for index in range(covariance.batch):
        probes = Probes(problem.item(index), allowance)  # outside no_grad: the item keeps its graph
        probes.notes += notes
        with torch.no_grad():
            choices.append(_follow(make_plan(selection, probes)))
    return choices
