"""Picks the method, preconditioner and rank for one item, from probes and the cost model."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch

from ..factors.partial_cholesky import PartialCholesky
from ..preconditioners.centroids import suits_centroids
from ..runtime import memory
from ..runtime.host_memory import readable
from . import lowrank
from .budget import jitter_of, thinned
from .costs import Cost, CostModel
from .options import CIQ, RFF, Cholesky, Lanczos, LowRank, Method
from .probes import Screening, extrapolated_trace, probe_screening
from .problem import Problem

_PROBING_CALLS = 3000  # what planning an item costs, in small torch operations
_ROUTE_CALLS = 4 * _PROBING_CALLS  # and planning it, setting up another route and drawing
_USABLE_MEMORY = 0.8
_EXPLORATION = 0.35  # the largest share of the best plan's cost that may go on looking for a low rank
_NEAR_TIE = 1.25  # within this a factor is preferred, since it makes all later draws cheap
# A card's rate for kernel products is an estimate, where that for a factor's matrix products is on its data sheet.
# So within this the highest rank is preferred, which takes the fewest products.
_GPU_NEAR_TIE = 1.5
_NEIGHBOURS = (15, 31, 63, 127)  # with the point itself, these fill whole SIMD panels
_RANKS = (16, 32, 64, 128, 256, 384, 512, 768, 1024, 1536, 2048, 3072)


class Candidate(NamedTuple):
    method: Method
    cost: Cost | None = None

    def __str__(self) -> str:
        settings = {name: value for name, value in vars(self.method).items() if value not in (None, "auto")}
        text = f"{type(self.method).__name__}({', '.join(f'{name}={value!r}' for name, value in settings.items())})"
        return f"{text}: {self.cost.seconds:.3g} nominal s, {readable(self.cost.size)}" if self.cost else text


@dataclasses.dataclass
class Plan:
    candidates: list[Candidate]
    """Cheapest first."""
    notes: list[str] = dataclasses.field(default_factory=list)
    factor: PartialCholesky | None = None
    """The low-rank probe, which the low-rank method carries on from."""

    def take_factor(self) -> PartialCholesky | None:
        factor, self.factor = self.factor, None
        return factor

    def describe(self, chosen: Candidate) -> str:
        others = [f"also considered: {candidate}" for candidate in self.candidates if candidate is not chosen]
        return "\n  ".join([str(chosen), *self.notes, *others])


def memory_allowance(problem: Problem) -> float:
    """For each item of the batch."""
    covariance = problem.covariance
    if covariance.batch * covariance.n**2 < 2**23:
        return math.inf
    return (
        _USABLE_MEMORY
        * covariance.team.least(memory.available(covariance.device), covariance.device)
        / covariance.batch
    )


def recoverable_memory_errors(problem: Problem) -> tuple[type[Exception], ...]:
    """There are none in a team: a rank that changed course alone would leave the others in a collective."""
    return (MemoryError, torch.OutOfMemoryError) if problem.covariance.team.size == 1 else ()


def obviously_dense(problem: Problem, allowance: float) -> bool:
    model = CostModel(problem.covariance, 1)
    cost = model.cholesky()
    # Cholesky's launches serve the whole batch. Item by item, a card would mostly wait for the host.
    calls = _ROUTE_CALLS if model.profile.is_gpu and problem.covariance.batch > 1 else _PROBING_CALLS
    return (model.n <= 1024 or cost.seconds < calls * model.profile.launch_seconds) and cost.size <= allowance


class _Planner:
    def __init__(self, problem: Problem, allowance: float) -> None:
        self.problem, self.allowance = problem, allowance
        self.model = CostModel(problem.covariance, problem.draws)
        self.n, self.notes = problem.covariance.n, list[str]()
        self.affordable = int(min(self.n, allowance / 2 / (8 * self.n / self.model.ranks)))
        self.factor, self.target = lowrank.empty_factor(problem), lowrank.trace_target(problem)

    def grow(self, limit: int) -> bool:
        """One more round of the low-rank probe, if there is any point in it."""
        factor = self.factor
        if factor.trace <= self.target or factor.exhausted or factor.rank >= limit:
            return False
        try:
            lowrank.grow_towards(factor, self.target, limit, self.affordable)
        except recoverable_memory_errors(self.problem):
            self.notes.append(f"the memory ran out past rank {factor.rank}")
            self.affordable, self.allowance = factor.rank, min(self.allowance, memory_allowance(self.problem))
            return False
        return True

    def probe_decay(self) -> None:
        while self.grow(min(self.affordable, max(32, min(self.n // 64, 192)))):
            pass

    def low_rank(self) -> Candidate:
        rank = self.factor.rank if self.factor.exhausted else lowrank.predicted_rank(self.factor, self.target)
        return Candidate(LowRank(), self.model.low_rank(min(rank, self.n)))

    def krylov_candidates(self, options: CIQ | Lanczos) -> list[Candidate]:
        """The best setting of each preconditioner that `options` allows."""
        problem, screening = self.problem, probe_screening(self.problem)
        tolerance = 0.1 * problem.rms if problem.summary.noise_free else problem.tv
        self.model = dataclasses.replace(
            self.model,
            kept=thinned(problem)[1],
            digits=math.log(math.sqrt(self.n) / tolerance) / 9.3,
            float32=problem.covariance.has_float32 and options.precision != "float64",
        )
        self.notes.append(
            f"neighbours leave {screening.floor:.3g} times the noise; {screening.information_beyond(31):.2g} nats per point "
            f"lie beyond the nearest 31; a product visits {self.model.kept:.0%} of the pairs"
        )
        families = []
        if options.preconditioner != "vecchia" and not options.neighbours:
            families.append(list(self.with_low_rank(options, screening)))
        if options.preconditioner == "vecchia" or (
            options.preconditioner == "auto" and (options.neighbours or options.rank is None)
        ):
            families.append(list(self.with_vecchia(options, screening)))
        return [self.best_setting(family) for family in families]

    def best_setting(self, family: list[Candidate]) -> Candidate:
        ranked = self.ranked(family)
        if not self.model.profile.is_gpu:
            return ranked[0]
        near = [candidate for candidate in ranked if _seconds(candidate) <= _GPU_NEAR_TIE * _seconds(ranked[0])]
        return max(near, key=lambda candidate: getattr(candidate.method, "rank", 0))

    def with_low_rank(self, options: CIQ | Lanczos, screening: Screening) -> Iterator[Candidate]:
        name = "nystrom" if options.preconditioner == "auto" else options.preconditioner
        # The default factor stays within half a gigabyte until n is large enough to need more.
        most = min(max(1, self.n // 2), 1536 if self.n <= 50_000 else 3072)
        ranks = [options.rank] if isinstance(options.rank, int) else [r for r in _RANKS if r < most] + [most]
        per_noise = 1 / jitter_of(self.problem) if self.problem.summary.noise_free else 1
        for rank in ranks:
            trace = extrapolated_trace(self.factor, rank)
            share_left = trace / self.factor.history[0][1] if trace and per_noise == 1 else 0.0
            pivoted = name == "id" or not suits_centroids(self.problem.covariance, rank, share_left)
            cost = self.model.nystrom(rank, per_noise * trace, screening, pivoted)
            yield Candidate(dataclasses.replace(options, preconditioner=name, rank=rank), cost)

    def with_vecchia(self, options: CIQ | Lanczos, screening: Screening) -> Iterator[Candidate]:
        # Without noise, a smooth kernel's large scales would drown the rest in rounding: draw them apart.
        finest = screening.floor * jitter_of(self.problem) / self.problem.summary.variance
        default = min(self.n, 256) if self.problem.summary.noise_free and finest < 1e-10 * max(self.n, 1e4) else 0
        rank = options.rank if isinstance(options.rank, int) else default
        for count in [options.neighbours] if options.neighbours else _NEIGHBOURS:
            method = dataclasses.replace(options, preconditioner="vecchia", rank=rank, neighbours=count)
            yield Candidate(method, self.model.vecchia(count, rank, screening))

    def fits(self, candidate: Candidate) -> bool:
        return candidate.cost is None or candidate.cost.size <= self.allowance

    def ranked(self, candidates: list[Candidate]) -> list[Candidate]:
        """Those that fit in memory, fastest first; or else the smallest alone, whose set-up will be refused."""
        fitting = sorted(filter(self.fits, candidates), key=_seconds)
        return fitting or [min(candidates, key=lambda c: c.cost.size if c.cost else 0)]

    def low_rank_is_promising(self, rival: float) -> bool:
        """A decay can steepen, so a low rank that is predicted to lose gets an allowance: more, the nearer it is."""
        predicted, spent = _seconds(self.low_rank()), self.model.low_rank(self.factor.rank + 128).seconds
        return predicted < rival or spent < _EXPLORATION * rival * (rival / predicted) ** 1.5

    def automatic(self) -> Plan:
        dense = Candidate(Cholesky(), self.model.cholesky())
        candidates = [dense]
        self.probe_decay()
        # No Krylov draw takes less than a few products, so probing for one is often pointless.
        rival = min(_seconds(c) if self.fits(c) else math.inf for c in (*candidates, self.low_rank()))
        if rival > 10 * self.model.matvec(self.problem.draws) + _ROUTE_CALLS * self.model.profile.launch_seconds:
            candidates += self.krylov_candidates(CIQ())
        best = min(_seconds(c) if self.fits(c) else math.inf for c in candidates)
        while self.low_rank_is_promising(best) and self.grow(self.affordable):
            pass
        self.notes.insert(
            0, f"rank {self.factor.rank} leaves {self.factor.trace / self.target:.3g} times the trace allowed"
        )
        finished = self.factor.trace <= self.target or self.factor.exhausted
        if not self.problem.square_root or (self.problem.summary.noise_free and not self.problem.noise.any()):
            candidates.append(self.low_rank())
        ranked = self.ranked(candidates)
        if self.problem.draws > 1 and dense in ranked and _seconds(dense) < _NEAR_TIE * _seconds(ranked[0]):
            ranked.sort(key=lambda candidate: not isinstance(candidate.method, Cholesky | LowRank))
        if finished:  # its cost has been paid
            ranked.sort(key=lambda candidate: not isinstance(candidate.method, LowRank))
        self.notes += [f"does not fit in memory: {c}" for c in candidates if c not in ranked]
        return Plan(ranked, self.notes, self.factor)


def _seconds(candidate: Candidate) -> float:
    return candidate.cost.seconds if candidate.cost else 0.0


def make_plan(problem: Problem, method: Method | None, allowance: float) -> Plan:
    """Every candidate has all that its set-up needs: for a Krylov method, preconditioner, rank and neighbours."""
    if method is None:
        return _Planner(problem, allowance).automatic()
    if isinstance(method, Cholesky | LowRank | RFF):
        return Plan([Candidate(method)])
    n = problem.covariance.n
    rank = 0 if method.preconditioner == "none" else math.isqrt(n) if method.rank == "sqrt" else method.rank
    method = dataclasses.replace(method, rank=rank and min(rank, n))
    if (
        rank is not None
        and (method.neighbours or method.preconditioner != "vecchia")
        and method.preconditioner != "auto"
    ):
        return Plan([Candidate(method)])
    planner = _Planner(problem, allowance)
    planner.probe_decay()
    return Plan(planner.ranked(planner.krylov_candidates(method)), planner.notes)
