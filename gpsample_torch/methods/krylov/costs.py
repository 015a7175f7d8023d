"""What a Krylov draw costs under each preconditioner.

The constants were fitted to runs on RBF and Matérn kernels in 1 to 18 dimensions, and hold to about a factor
of two. They steer the choice and play no part in any bound.
"""

import functools
import math

from ...factors.decay import extrapolated_trace
from ...planning.costs import Cost, chunk_memory, factor_seconds, nominal_seconds
from ...planning.probes import Probes
from ...preconditioners import vecchia
from ...preconditioners.centroids import suits_centroids
from ...preconditioners.whitened import PROBES
from .shifted import SOLVED_AT_ONCE, SOLVER_ARRAYS

# log(sqrt(n) / tv) in the fitted runs, at n near 12,000 and tv = 0.01. Iterations grow in proportion to it.
_FITTED_REDUCTION = 9.3
_ITERATIONS_PER_ROOT = 5.3  # of the condition number, under Nyström
_TOP_EIGENVALUE = 0.8  # that a factor leaves, over its trace per rank
_NYSTROM_NODES, _VECCHIA_NODES = 12, 6  # quadrature points
# The shares of products that run in float32. It is good enough sooner where the spectrum stays well above the noise.
_MOSTLY_SINGLE, _NYSTROM_SINGLE, _VECCHIA_SINGLE = 0.9, 0.5, 0.3
_WELL_ABOVE_NOISE = 10
_PROBE_STEPS = 1.3  # of Vecchia's spectral bound, for each of the solver's
_SEARCH_TRAFFIC = 7000  # bytes for each weight of a Vecchia factor: finding, gathering and sorting the neighbours


class KrylovCosts:
    def __init__(self, probes: Probes, may_use_float32: bool) -> None:
        self._probes, self._covariance, self._draws = probes, probes.covariance, probes.problem.draws
        self._n, self._float32 = self._covariance.n, may_use_float32 and self._covariance.has_float32
        self._seconds = functools.partial(nominal_seconds, self._covariance)
        self._reduction = math.log(math.sqrt(self._n) / probes.problem.promise.draw_accuracy) / _FITTED_REDUCTION

    def _matvec(self, columns: float, single: bool = False) -> float:
        return self._probes.skipping.kept * self._covariance.product_seconds(columns, single and self._float32)

    def _solve(self, iterations: float, nodes: int, held: float, single_share: float) -> Cost:
        """`held` is how many numbers of the preconditioner each product reads."""

        def preconditioning(columns: float) -> float:
            return self._seconds(flops=2 * held * columns, traffic=8 * held + 100 * self._n * columns, calls=40)

        covariance, draws, numbers = self._covariance, self._draws, nodes * self._n * self._draws
        single_share = _MOSTLY_SINGLE if covariance.profile.slow_float64 else single_share
        matvec = single_share * self._matvec(draws, True) + (1 - single_share) * self._matvec(draws)
        step = matvec + preconditioning(draws) + self._seconds(traffic=8 * SOLVER_ARRAYS * numbers)
        confirmation = self._matvec(nodes * draws) + preconditioning(nodes * draws)
        state = 8 * SOLVER_ARRAYS * min(numbers, max(SOLVED_AT_ONCE, numbers / draws))
        return Cost(iterations * step + confirmation, state + covariance.tile_memory + covariance.backend.scratch)

    def nystrom(self, rank: int, may_use_centroids: bool) -> Cost:
        covariance, factor, floor = self._covariance, self._probes.factor, self._probes.screening.floor
        trace, jitter = extrapolated_trace(factor, rank), self._probes.problem.summary.jitter
        share_left = trace / factor.history[0][1] if trace and may_use_centroids and not jitter else 0.0
        condition = 1 + _TOP_EIGENVALUE * trace / (jitter or 1) / (max(rank, 1) * floor)
        iterations, size = _ITERATIONS_PER_ROOT * math.sqrt(condition) * self._reduction, covariance.points_held * rank
        single_share = _MOSTLY_SINGLE if floor > _WELL_ABOVE_NOISE else _NYSTROM_SINGLE
        solve = self._solve(iterations, _NYSTROM_NODES, 4 * size, single_share)
        set_up = factor_seconds(covariance, rank, pivoted=not suits_centroids(covariance, rank, share_left))
        working = max(chunk_memory(covariance, 3, size), solve.size)
        return Cost(set_up + solve.seconds, 8 * (size + 3 * rank**2) + working)

    def _vecchia_iterations(self, neighbours: int) -> float:
        """2 + sqrt(n I) (0.7 + 2.5 p^2), for the information I beyond the neighbours.

        p is the part of it that doubling them leaves: what falls slowly goes on beyond those that were probed.
        """
        beyond = self._probes.screening.information_beyond
        persistence = min(1.0, beyond(63) / max(beyond(31), 1e-12))
        return (2 + math.sqrt(self._n * beyond(neighbours)) * (0.7 + 2.5 * persistence**2)) * self._reduction

    def vecchia(self, neighbours: int, rank: int) -> Cost:
        covariance, iterations, width = self._covariance, self._vecchia_iterations(neighbours), neighbours + 1
        size = self._n * width
        set_up = self._seconds(
            entries=size * width / 2,
            flops=size * width * (width + 2 * rank),
            traffic=size * (_SEARCH_TRAFFIC + 16 * rank),
            calls=vecchia.launches(covariance, neighbours, rank),
        )
        if rank:  # this factor is not shared out
            set_up += factor_seconds(covariance, rank) * self._n / covariance.points_held
        held = 6 * size + 2 * self._n * rank
        probing = _PROBE_STEPS * iterations * (self._matvec(PROBES) + self._seconds(traffic=8 * held, calls=100))
        solve = self._solve(iterations, _VECCHIA_NODES, held, _VECCHIA_SINGLE)
        return Cost(set_up + probing + solve.seconds, vecchia.memory_needed(covariance, neighbours, rank) + solve.size)
