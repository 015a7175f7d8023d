"""The cost model: nominal seconds and bytes for each way to draw.

The constants in the iteration counts were fitted to runs on RBF and Matérn kernels in 1 to 18
dimensions, and hold to about a factor of two. They steer the choice and play no part in any bound.
"""

import dataclasses
import math
from typing import NamedTuple

from ..covariance.base import Covariance
from ..preconditioners import vecchia
from ..runtime.device import DeviceProfile
from .cholesky import memory_needed
from .probes import Screening
from .whitened import PROBES


class Cost(NamedTuple):
    seconds: float
    size: float


@dataclasses.dataclass(frozen=True)
class CostModel:
    """For one item."""

    covariance: Covariance
    draws: int
    kept: float = 1.0
    """The share of pairs that a product does not skip."""
    digits: float = 1.0
    """How far the residual must fall, relative to the default tolerance, on a log scale."""
    float32: bool = False

    @property
    def n(self) -> int:
        return self.covariance.n

    @property
    def ranks(self) -> int:
        return self.covariance.team.size

    @property
    def profile(self) -> DeviceProfile:
        return self.covariance.profile

    def _time(self, *, entries: float = 0, flops: float = 0, traffic: float = 0, calls: float = 0) -> float:
        covariance, profile = self.covariance, self.profile
        arithmetic = entries * covariance.pair_cost / covariance.backend.kernel_rate(profile)
        arithmetic += flops / (0.85 * profile.float64_rate)
        return arithmetic + traffic / profile.bandwidth + calls * profile.launch_seconds

    def matvec(self, columns: float, single: bool = False) -> float:
        return self.kept * self.covariance.product_seconds(columns, single and self.float32)

    def _chunks(self, count: int, numbers: float) -> float:
        """The bytes of `count` working arrays, for a pass over this many numbers."""
        return 8 * count * min(numbers, self.profile.chunk(2**20)) + self.covariance.tile_memory

    def cholesky(self) -> Cost:
        n = self.n
        seconds = self._time(entries=n * n / 2, flops=n**3 / 3 + n * n * self.draws, traffic=32 * n * n, calls=50)
        return Cost(seconds, memory_needed(1, n) + self.covariance.tile_memory)

    def _factor(self, rank: float, pivoted: bool = True) -> float:
        """A Nyström factor, and one more pass of equal work: the rounding term, or the Gram matrix."""
        size = self.n * rank / self.ranks
        calls = 100 + 12 * rank * (pivoted or not self.profile.is_gpu)  # the CPU's figures were fitted with them
        return self._time(entries=size, flops=2.4 * size * rank, traffic=96 * size, calls=calls)

    def low_rank(self, rank: float) -> Cost:
        size = self.n * rank / self.ranks
        copies = 2 if self.profile.is_gpu else 1  # there the factor is copied as it grows
        held = 8 * (size + rank**2) + max(8 * size * (copies - 1), self._chunks(2, size))
        return Cost(self._factor(rank) + self._time(flops=2 * size * self.draws), held)

    def _solve(self, iterations: float, nodes: int, held: float, single_share: float) -> Cost:
        """`held` is how many numbers of the preconditioner each product reads."""

        def product(columns: float) -> float:
            return self._time(flops=2 * held * columns, traffic=8 * held + 100 * self.n * columns, calls=40)

        matvec = single_share * self.matvec(self.draws, True) + (1 - single_share) * self.matvec(self.draws)
        state = 8 * nodes * self.n * self.draws
        step = matvec + product(self.draws) + self._time(traffic=5 * state)
        workspace = self.covariance.tile_memory + self.covariance.backend.scratch
        confirmation = self.matvec(nodes * self.draws) + product(nodes * self.draws)
        return Cost(iterations * step + confirmation, 5 * min(state, max(2**27, state / self.draws)) + workspace)

    def nystrom(self, rank: int, trace: float, screening: Screening, pivoted: bool) -> Cost:
        """`trace` is that of what the factor leaves, over the noise."""
        condition = 1 + 0.8 * trace / (max(rank, 1) * screening.floor)
        iterations = 5.3 * math.sqrt(condition) * self.digits
        size = self.n * rank / self.ranks
        held = 8 * (size + 3 * rank**2)
        # Where the spectrum stays well above the noise, float32 is good enough sooner.
        solve = self._solve(iterations, 12, 4 * size, 0.9 if self.profile.slow_float64 or screening.floor > 10 else 0.5)
        return Cost(self._factor(rank, pivoted) + solve.seconds, held + max(self._chunks(3, size), solve.size))

    def vecchia(self, neighbours: int, rank: int, screening: Screening) -> Cost:
        # Information that falls slowly with the neighbours goes on beyond those that were probed.
        persistence = min(1.0, screening.information_beyond(63) / max(screening.information_beyond(31), 1e-12))
        iterations = (
            2 + math.sqrt(self.n * screening.information_beyond(neighbours)) * (0.7 + 2.5 * persistence**2)
        ) * self.digits
        width = neighbours + 1
        size = self.n * width
        set_up = self._time(
            entries=size * width / 2,
            flops=size * width * (width + 2 * rank),
            traffic=size * (7000 + 16 * rank),
            calls=vecchia.launches(self.covariance, neighbours, rank),
        )
        held = 6 * size + 2 * self.n * rank
        probing = 1.3 * iterations * (self.matvec(PROBES) + self._time(traffic=8 * held, calls=100))
        solve = self._solve(iterations, 6, held, 0.9 if self.profile.slow_float64 else 0.3)
        seconds = set_up + probing + solve.seconds + (self._factor(rank) * self.ranks if rank else 0)
        return Cost(seconds, vecchia.memory_needed(self.covariance, neighbours, rank) + solve.size)
