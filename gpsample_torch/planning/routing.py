"""From a batch of problems to routes that are set up and ready to draw."""

import contextlib
import dataclasses
import math

import torch

from ..certificate import CertificationError, NotPositiveSemidefiniteError
from ..certificate.errors import RoundingError
from ..checks import Inspection
from .method import ChangeOfCourse, Choice, Method, Selection
from .planner import Plan, make_plan
from .probes import Probes, memory_allowance
from .problem import Problem

# Below this batch * n^3, checking the input together with the result wastes little and saves a stall of the GPU.
_LIGHT_WORK = 1e11
# A TV bound under a tiny noise may cost this many times the RMS one, or a time that nobody would notice.
_FAR_GREATER, _NEGLIGIBLE_SECONDS = 5, 0.25
_DWARFING = 1e4  # times the variance: the rest would lose two digits to the trend's rounding and jitter


def _follow(plan: Plan, longest: float = math.inf) -> Choice:
    """The best candidate that fits and can certify the item. The plan records any that could not."""
    probes, failures = plan.probes, list[Exception]()
    recoverable: tuple[type[Exception], ...] = (CertificationError, *probes.covariance.recoverable_errors)
    while plan.candidates:
        candidate, failed = plan.candidates[0], True
        if candidate.seconds > longest:
            raise RoundingError(f"a TV bound would take {candidate}")
        if not candidate.method.continues_probe:
            probes.drop_factor()
        probes.rival = plan.rival_of(candidate)
        try:
            return Choice(candidate.method.set_up(probes.problem, probes), plan.describe(candidate))
        except ChangeOfCourse as change:
            probes.notes.append(f"{candidate} was tried, but {change}")
            failed = False
        except NotPositiveSemidefiniteError:
            raise
        except recoverable as error:
            probes.notes.append(f"{type(candidate.method).__name__} was tried, but {error}")
            failures.append(error.with_traceback(None))  # whose frames would hold the memory
        plan = plan.without(candidate) if failed else make_plan(plan.selection, probes)
    raise next((failure for failure in failures if isinstance(failure, RoundingError)), failures[0])


def _plan(problem: Problem, selection: Selection, allowance: float, notes: list[str]) -> Plan:
    probes = Probes(problem, allowance)
    probes.notes += notes
    return make_plan(selection, probes)


@torch.no_grad()
def _route_item(problem: Problem, selection: Selection, allowance: float, notes: list[str]) -> Choice:
    """A default `tv` yields to the RMS promise where rounding puts it out of reach, or a tiny noise makes it costly."""
    if not problem.may_give_up_tv:
        return _follow(_plan(problem, selection, allowance, notes))
    as_jitter, fallback, longest = dataclasses.replace(problem, noise_as_jitter=True), None, math.inf
    if problem.has_tiny_noise and not selection.asked:
        fallback = _plan(as_jitter, selection, allowance, notes)
        cost = fallback.candidates[0].cost
        longest = max(_FAR_GREATER * cost.seconds, _NEGLIGIBLE_SECONDS) if cost else math.inf
    try:
        return _follow(_plan(problem.insisting_on_tv(), selection, allowance, notes), longest)
    except RoundingError as error:
        reason = f"\n  tv was given up: {error}"
    choice = _follow(fallback or _plan(as_jitter, selection, allowance, notes))
    return choice._replace(reason=choice.reason + reason)


def _dwarfs_the_rest(problem: Problem) -> bool:
    assert problem.trend is not None
    rest = problem.covariance.variances.mean(-1)
    dwarfs = (rest > 0) & (problem.trend.variances.mean(-1) > _DWARFING * (rest + problem.noise.mean(-1)))
    return problem.covariance.read(dwarfs.any())


def _route_batch(problem: Problem, method: Method, inspection: Inspection) -> Choice:
    """A modest trend stays in the matrix, where it costs nothing and takes no further base samples."""
    apart = problem.with_trend_apart()
    with torch.no_grad():
        if apart is not problem and not _dwarfs_the_rest(apart):
            with contextlib.suppress(RoundingError):
                return method.set_up_batch(problem.insisting_on_tv(), inspection)
        return method.set_up_batch(apart, inspection)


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
            if method.takes_batch(problem, allowance):
                return [_route_batch(problem, method, inspection)]
        except covariance.recoverable_errors as error:
            if selection.asked:
                raise
            notes.append(f"{type(method).__name__} was tried on the whole batch, but {error}")
            selection = selection._replace(methods=tuple(other for other in selection.methods if other is not method))
    inspection.run_checks()
    items = (problem.item(index).with_trend_apart() for index in range(covariance.batch))  # these keep their graph
    return [_route_item(item, selection, allowance, notes) for item in items]
