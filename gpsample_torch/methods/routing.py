"""From a batch of problems to routes that are set up and ready to draw."""

import torch

from ..certificate import CertificationError, NotPositiveSemidefiniteError
from ..checks import Inspection
from .cholesky import CholeskyRoute, memory_needed
from .krylov import KrylovRoute
from .lowrank import LowRankRoute
from .options import RFF, Cholesky, LowRank, Method
from .planner import Plan, make_plan, memory_allowance, obviously_dense, recoverable_memory_errors
from .problem import Problem, Route
from .rff import RFFRoute

# Below this, checking the input together with the result wastes little and saves a stall of the GPU.
_LIGHT_WORK = 1e11


def _set_up(problem: Problem, method: Method, plan: Plan) -> Route:
    if isinstance(method, LowRank):
        return LowRankRoute(problem, method, plan.take_factor())
    plan.take_factor()  # which frees its memory
    if isinstance(method, Cholesky):
        return CholeskyRoute(problem, Inspection(problem.covariance.device))
    return RFFRoute(problem, method) if isinstance(method, RFF) else KrylovRoute(problem, method)


@torch.no_grad()
def _route_item(problem: Problem, method: Method | None, allowance: float, notes: list[str]) -> tuple[Route, str]:
    """The cheapest candidate that fits and can certify the item. The plan records any that could not."""
    plan, failures = make_plan(problem, method, allowance), []
    plan.notes += notes
    recoverable: tuple[type[Exception], ...] = (CertificationError, *recoverable_memory_errors(problem))
    for candidate in plan.candidates:
        try:
            return _set_up(problem, candidate.method, plan), plan.describe(candidate)
        except NotPositiveSemidefiniteError:
            raise
        except recoverable as error:
            plan.notes.append(f"{type(candidate.method).__name__} was tried, but {error}")
            failures.append(error.with_traceback(None))  # whose frames would hold the memory
    raise failures[0]


def prepare_routes(problem: Problem, method: Method | None, inspection: Inspection) -> list[tuple[Route, str]]:
    """Routes that cover the batch in order, each with the reason for it.

    Cholesky takes the batch whole. Any other method plans each item alone, so that no item affects another.
    """
    batch, n = problem.covariance.batch, problem.covariance.n
    if batch * n**3 > _LIGHT_WORK:
        inspection.run_checks()
    allowance, notes = memory_allowance(problem), list[str]()
    if isinstance(method, Cholesky) or (method is None and obviously_dense(problem, allowance)):
        reason = "Cholesky(), as asked" if method else f"Cholesky(): at n = {n} it costs less than probing for another"
        try:
            with torch.no_grad():
                return [(CholeskyRoute(problem, inspection), reason)]
        except recoverable_memory_errors(problem) as error:
            if method:
                raise
            notes.append(f"Cholesky was tried on the whole batch, but {error}")
        allowance = min(memory_allowance(problem), 0.99 * memory_needed(1, n))
    inspection.run_checks()
    return [_route_item(problem.item(index), method, allowance, notes) for index in range(batch)]
