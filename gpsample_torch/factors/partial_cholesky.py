"""K ~ L^T L by blocked, randomly pivoted Cholesky. L is (rank, n), and K is never formed."""

import itertools
import math

import torch
from torch import Tensor

from ..certificate import NotPositiveSemidefiniteError
from ..certificate.rounding import summation_error
from ..covariance.base import CACHED_RANK, Covariance
from ..linalg.cholesky import checked_cholesky
from ..runtime import memory
from ..runtime.chunks import FEWEST_COLUMNS, spans
from ..runtime.ranks import ALONE
from ..runtime.seeds import Stream, set_up_generator
from .landmarks import Landmarks

# A round stops once its pool has lost all but this share of its variance: by then it misrepresents the rest.
_DEEPEST_ROUND = 1e-3
_OVERSHOOT = 0.3  # the last round aims this far below the target, so that it seldom takes another
# Candidates in a round, of which half are taken: enough for full matrix products, and cheap to choose among.
_SMALLEST_POOL, _LARGEST_POOL = 96, 512
_POINTS_PER_CANDIDATE, _SPARE_CANDIDATES = 16, 16
_CHECK_EVERY = 8  # pivots between two reads of the device
_CLEARLY_NEGATIVE = 1e-6  # of the largest variance: far beyond rounding


class PartialCholesky:
    """L = T^-1 K[pivots, :], where T T^T = K[pivots, pivots] + ridge * I.

    A ridge makes K - L^T L semidefinite in spite of rounding. Pivots are drawn in proportion to
    `weights` times the residual diagonal. If `shared`, each rank holds L for its own points only.
    """

    def __init__(
        self, covariance: Covariance, weights: Tensor, *, entry_error: float, ridge: float = 0.0, shared: bool = True
    ) -> None:
        self.covariance, self.weights, self.ridge, self._entry_error = covariance, weights, ridge, entry_error
        self.holders = covariance.team if shared else ALONE
        self.mine = self.holders.share(covariance.n)
        self.variances = covariance.variances[0]
        self.residual = self.variances.clone()
        self.pivots = weights.new_empty(0, dtype=torch.int64)
        self.exhausted = False
        self.history: list[tuple[int, float]] = []
        """The weighted trace of the residual, at each rank passed."""
        self._rows = weights.new_empty(0, self.mine.stop - self.mine.start)
        self._triangle_rows: list[Tensor] = []
        self._generator = set_up_generator(weights.device, Stream.PIVOTS)
        self._record()

    @property
    def rank(self) -> int:
        return len(self.pivots)

    @property
    def rows(self) -> Tensor:
        return self._rows[: self.rank]

    @property
    def room(self) -> int:
        """How many more rows fit before L must be copied."""
        return len(self._rows) - self.rank

    @property
    def trace(self) -> float:
        return self.history[-1][1]

    def traces(self) -> list[float]:
        """The weighted trace at every rank from zero on. Summed from the end, the small ones keep their digits."""
        gains = self.rows.new_zeros(self.rank)
        for span in spans(self.rank, max(1, self.covariance.profile.chunk() // self.covariance.n)):
            gains[span] = self.rows[span].square() @ self.weights[self.mine]
        later = reversed(self.covariance.read(self.holders.all_reduce(gains)))
        return list(itertools.accumulate(later, initial=self.trace))[::-1]

    def triangle(self) -> Tensor:
        padded = [torch.nn.functional.pad(rows, (0, self.rank - rows.shape[1])) for rows in self._triangle_rows]
        return torch.cat([self.weights.new_empty(0, self.rank), *padded])

    def project(self, vectors: Tensor) -> Tensor:
        """L v."""
        return self.holders.all_reduce(self.holders.broadcast(vectors)[:, self.mine] @ self.rows.T)

    def expand(self, coefficients: Tensor) -> Tensor:
        """L^T z."""
        return self.holders.all_gather(self.holders.broadcast(coefficients) @ self.rows, self.covariance.n)

    def reserve(self, rank: int) -> None:
        if rank > len(self._rows):
            size = 8 * rank * (self._rows.shape[1] + rank)
            memory.require(
                size,
                self.weights.device,
                f"a factor of rank {rank}",
                "lower the rank if you set one, or use fewer points",
            )
            grown = memory.large_matrix(rank, self._rows.shape[1], self.weights.device)
            grown[: self.rank] = self.rows
            self._rows = grown

    def reserve_ahead(self, limit: int) -> None:
        """On a CPU room is free until it is touched, and spares copies. A GPU copies fast, and would commit it."""
        if self.room < _LARGEST_POOL // 2 and not self.covariance.profile.is_gpu:
            self.reserve(min(limit, max(_LARGEST_POOL, 3 * self.rank)))

    def grow(self, limit: int, target: float = 0.0) -> None:
        """One round of pivots, up to a rank of `limit` or down to a trace of about `target`."""
        shares = self.residual.clamp(min=0) * self.weights / self.trace
        mass = (shares * 2**52).long().cumsum(0).double()  # in integers, which a GPU sums to the same bits each time
        count = min(
            max(_SMALLEST_POOL, min(_LARGEST_POOL, len(mass) // _POINTS_PER_CANDIDATE)),
            _SPARE_CANDIDATES + 2 * (limit - self.rank),
        )
        # Stratified draws, so that the pool covers the whole of the residual.
        offsets = torch.rand(count, dtype=mass.dtype, device=mass.device, generator=self._generator)
        levels = (torch.arange(count, dtype=mass.dtype, device=mass.device) + offsets) * (mass[-1] / count)
        pool = self.covariance.team.broadcast(torch.searchsorted(mass, levels).clamp_(max=len(mass) - 1))
        self.add(pool, min(limit, self.rank + count // 2), max(_DEEPEST_ROUND, _OVERSHOOT * target / self.trace))

    def _residual_block(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """L's columns at these points, and K - L^T L among them."""
        known = self._columns(points)
        return known, torch.addmm(self.covariance.block(points, points)[0], known.T, known, alpha=-1)

    def add(self, pool: Tensor, limit: int, enough: float = 0.0) -> None:
        """Chooses pivots from `pool`, and takes them in one pass over L."""
        known, block = self._residual_block(pool)
        kept = self._choose(block, pool, min(len(pool), limit - self.rank), enough)
        self._append(pool[kept], known[:, kept], block[kept[:, None], kept])

    def adopt(self, pivots: Tensor) -> None:
        """Takes pivots that another factor of the same matrix has chosen, in their order."""
        for span in spans(len(pivots), _LARGEST_POOL // 2):
            if not self.exhausted:
                self._append(pivots[span], *self._residual_block(pivots[span]))

    def _append(self, points: Tensor, known: Tensor, block: Tensor) -> None:
        """As many of the points as have a positive pivot."""
        team, before = self.covariance.team, self.rank
        block.diagonal().add_(self.ridge)
        corner, failed_at = checked_cholesky(block)
        size = len(points) if (info := team.read(failed_at)) == 0 else info - 1
        if size == 0:
            self.exhausted = True
            return
        chosen, known, corner = points[:size], known[:, :size], team.broadcast(corner[:size, :size])
        if size > self.room:
            self.reserve(before + size)
        triangle_rows, pivots = torch.cat([known.T, corner], 1), torch.cat([self.pivots, chosen])
        explained = self.covariance.extend_factor(chosen, triangle_rows, self._rows[: before + size], self.mine)
        # Only now does anything change, so a round that runs out of memory leaves the factor whole.
        self.residual -= self.holders.all_gather(explained, self.covariance.n)
        self.pivots, self._triangle_rows = pivots, [*self._triangle_rows, triangle_rows]
        self._record()

    def _columns(self, points: Tensor) -> Tensor:
        if self.holders.size == 1:
            return self.rows[:, points]
        held = (points >= self.mine.start) & (points < self.mine.stop)
        padded = self.rows if self._rows.shape[1] else self.rows.new_zeros(self.rank, 1)
        return self.holders.all_reduce(padded[:, (points - self.mine.start) * held] * held)

    def _choose(self, block: Tensor, pool: Tensor, most: int, enough: float) -> Tensor:
        """Greedy pivots on the pool's own residual. They keep the interpolation weights, and so rounding, small."""
        team, weights, start = self.covariance.team, self.weights[pool], block.diagonal()
        noise_level = 4 * max(summation_error(self.rank + most), self._entry_error) * self.variances[pool] + self.ridge
        rows, left, chosen, gains = block.new_zeros(most, len(pool)), start - noise_level, [], []
        for step in range(most):
            gain, pivot = (left * weights).max(0, keepdim=True)
            row = block.index_select(0, pivot).addmm_(rows[:step].index_select(1, pivot).T, rows[:step], alpha=-1)[0]
            torch.mul(row, (row.index_select(0, pivot) + self.ridge).rsqrt(), out=rows[step])
            left.addcmul_(rows[step], rows[step], value=-1)
            chosen.append(pivot)
            gains.append(gain)
            due = (step + 1) % _CHECK_EVERY == 0
            if due and not (left.clamp(min=0) / start.clamp(min=1e-300)).mean().item() > enough:
                break
        # Ranks may have stopped at different steps, so only the outcome is shared.
        useful = team.read((torch.cat(gains) > 0).cumprod(0).sum())
        return team.broadcast(torch.nn.functional.pad(torch.cat(chosen), (0, most - len(chosen))))[:useful]

    def _record(self) -> None:
        summary = [(self.residual.clamp(min=0) * self.weights).sum(), self.residual.min(), self.variances.max()]
        trace, lowest, scale = self.covariance.team.read(torch.stack(summary))
        if not math.isfinite(trace + lowest):
            raise ValueError("the kernel gave NaN or infinite values on these points: check its parameters")
        self.history.append((self.rank, trace))
        self.exhausted = trace == 0 or self.rank == self.covariance.n
        if not self.covariance.always_semidefinite and lowest < -_CLEARLY_NEGATIVE * abs(scale):
            deficit = self.covariance.read(-(self.residual.clamp(max=0) * self.weights).sum())
            if deficit > (self._entry_error + summation_error(self.rank)) * self.amplification():
                raise NotPositiveSemidefiniteError(f"a conditional variance is {lowest:.2g}")
            self.exhausted = True  # the pivots have amplified the rounding past any use

    def amplification(self, every: int = 1) -> float:
        """sum_i weight_i s_i^2, with s_i = sqrt(K_ii) + sum_p |w_ip| sqrt(K_pp) for the interpolation weights w.

        An entry error e in the pivots' rows moves entry (i, j) of the residual by at most e s_i s_j.
        From only one point in `every`, it is an estimate.
        """
        deviations, upper = self.variances.clamp(min=0).sqrt(), self.triangle().T
        sizes, at_pivots = deviations[self.mine][::every].clone(), deviations[self.pivots]
        rows, weights = self.rows[:, ::every], self.weights[self.mine][::every]
        if self.covariance.backend.absolute_sums and self.rank <= CACHED_RANK and every == 1:
            scaled_inverse = torch.linalg.solve_triangular(upper, at_pivots.diag(), upper=True, left=False)
            sizes += self.covariance.backend.absolute_sums(scaled_inverse, rows)
        else:
            for span in spans(len(sizes), max(FEWEST_COLUMNS, self.covariance.profile.chunk() // max(self.rank, 1))):
                sizes[span] += at_pivots @ torch.linalg.solve_triangular(upper, rows[:, span], upper=True).abs_()
        return every * self.covariance.read(self.holders.all_reduce((sizes.square() * weights).sum()))

    def gradients(self, cotangents: Tensor, coefficients: Tensor) -> list[Tensor]:
        """Of sum(cotangents * expand(coefficients)) in the covariance's tensors, with the pivots fixed."""
        if self.rank == 0:
            return [torch.zeros_like(tensor) for tensor in self.covariance.tensors]
        return Landmarks(self.covariance, self.pivots, self.triangle()).gradients(self, cotangents, coefficients)
