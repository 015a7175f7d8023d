"""The Lanczos recurrence, and the shifted solver that keeps its basis."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime import memory
from .msminres import (
    BETA,
    COSINE,
    ERROR,
    RESIDUAL,
    STEPS,
    Matvec,
    ShiftedSolver,
    advance_status,
    is_running,
    lanczos_step,
    reciprocal_or_zero,
)

_BREAKDOWN = 64  # roundings of the product: what is left below that is no direction
_VECTORS_PER_CHECK = 64  # of the free memory


class LanczosStep(NamedTuple):
    vector: Tensor
    alpha: Tensor
    beta: Tensor
    """Couples `vector` to the next one. Zero once the Krylov space is exhausted."""


def lanczos_steps(matvec: Matvec, start: Tensor, *, reorthogonalise: bool = False) -> Iterator[LanczosStep]:
    """Runs without end on start vectors (..., n). After a breakdown a column's vectors are zero."""
    current = start * reciprocal_or_zero(torch.linalg.vector_norm(start, dim=-1, keepdim=True))
    previous, beta = torch.zeros_like(current), current.new_zeros(current.shape[:-1])
    basis: list[Tensor] = []
    while True:
        following = matvec(current).clone()
        size = torch.linalg.vector_norm(following, dim=-1)
        alpha, beta = lanczos_step(following, current, previous, beta)
        if reorthogonalise:
            basis.append(current)
            kept = torch.stack(basis, -2)
            for _ in range(2):  # one pass leaves too much when most of the vector cancels
                following = following - (following[..., None, :] @ kept.mT @ kept).squeeze(-2)
            left = torch.linalg.vector_norm(following, dim=-1)
            beta = torch.where(beta * left > _BREAKDOWN * torch.finfo(size.dtype).eps * size, beta * left, 0)
            following = following * (reciprocal_or_zero(left) * (beta > 0))[..., None]
        yield LanczosStep(current, alpha, beta)
        previous, current = current, following


class GalerkinSolver(ShiftedSolver):
    """x_q = V (T + t_q I)^-1 e_1 from the stored basis V: O(Jn) memory, and no work per shift and step."""

    def _allocate(self, like: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        self._steps: list[LanczosStep] = []
        return like.new_empty(0), like.new_empty(0), like.new_empty(0)

    def advance(self, matvec: Matvec) -> None:
        if len(self._steps) % _VECTORS_PER_CHECK == 0:
            size, device = _VECTORS_PER_CHECK * self.state.current.nbytes, self.state.current.device
            memory.require(size, device, f"going past {len(self._steps)} Lanczos vectors", 'use method="ciq"')
        state, following = self.state, self._product(matvec)
        running = is_running(state.status)
        alpha, beta = lanczos_step(following, state.current, state.previous, state.status[:, BETA])
        advance_status(state.rotations, state.status, state.shifts, state.gains, alpha, beta)
        # The Galerkin residual is the minimal one over the cosine of the last rotation.
        error = (state.gains * (state.rotations[..., RESIDUAL] / state.rotations[..., COSINE]).abs()).sum(-1)
        state.status[:, ERROR] = torch.where(running, error, state.status[:, ERROR])
        self._steps.append(LanczosStep(state.current, alpha, beta))
        self.state = state._replace(current=following, previous=state.current)

    def _inverse_sizes(self) -> Tensor:
        return torch.full_like(self.state.status[:, 0], torch.inf)

    def solutions(self) -> Tensor:
        shifts, taken = self.state.shifts, self.state.status[:, STEPS, None]
        # Tridiagonal elimination from the bottom; rows past a column's last step drop out.
        inverses, below = [], torch.zeros_like(shifts)
        for index, step in reversed(list(enumerate(self._steps))):
            pivot = step.alpha[:, None] + shifts - step.beta[:, None] ** 2 * below
            below = torch.where(index < taken, pivot.reciprocal(), 0)
            inverses.append(below)
        solution = shifts.new_zeros(*shifts.shape, self._shape[-1])
        carried = torch.ones_like(shifts)
        for step, inverse in zip(self._steps, reversed(inverses), strict=True):
            coefficient = carried * inverse
            solution.addcmul_(coefficient[..., None], step.vector[:, None])
            carried = -step.beta[:, None] * coefficient
        return self._scaled(solution)
