"""Multi-shift MINRES: (A + t_q I) x_q = b for every shift, from one Krylov space per column."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Matvec = Callable[[Tensor], Tensor]

# Columns of State.status. PIVOT is the last pivot of T - FLOOR * I, for the Lanczos matrix T: it
# turns non-positive as soon as a Ritz value proves that A has an eigenvalue below FLOOR.
BETA, PIVOT, FLOOR, TOLERANCE, ERROR, STEPS = range(6)
# Entries of State.rotations: the last two Givens rotations, and the signed residual norm.
COSINE, SINE, OLDER_COSINE, OLDER_SINE, RESIDUAL = range(5)


class State(NamedTuple):
    """All that a step reads and writes, for C unit right-hand sides and Q shifts."""

    current: Tensor  # (C, n) Lanczos vectors
    previous: Tensor
    direction: Tensor  # (C, Q, n) search directions
    older_direction: Tensor
    solution: Tensor
    rotations: Tensor  # (C, Q, 5)
    status: Tensor  # (C, 6)
    shifts: Tensor  # (C, Q)
    gains: Tensor


def is_running(status: Tensor) -> Tensor:
    return (status[:, ERROR] > status[:, TOLERANCE]) & (status[:, PIVOT] > 0)


def reciprocal_or_zero(values: Tensor) -> Tensor:
    return torch.where(values > 0, values.reciprocal(), 0)


def advance_status(
    rotations: Tensor, status: Tensor, shifts: Tensor, gains: Tensor, alpha: Tensor, next_beta: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Takes one more column of T into each shift's QR factorisation, for the columns still running.

    Returns the new column of R (`far`, `near`, and the inverse of its diagonal) and the step length.
    """
    running = is_running(status)[:, None]
    beta, pivot, floor, tolerance, _, steps = status.unbind(-1)
    cosine, sine, older_cosine, older_sine, residual = rotations.unbind(-1)
    shifted, carried = alpha[:, None] + shifts, older_cosine * beta[:, None]
    far, near = older_sine * beta[:, None], cosine * carried + sine * shifted
    diagonal = cosine * shifted - sine * carried
    inverse = reciprocal_or_zero(torch.hypot(diagonal, next_beta[:, None])) * running
    next_cosine, next_sine = diagonal * inverse, next_beta[:, None] * inverse
    stride, residual = next_cosine * residual, -next_sine * residual
    next_rotations = torch.stack([next_cosine, next_sine, cosine, sine, residual], -1)
    error = (gains * residual.abs()).sum(-1)
    next_status = torch.stack([next_beta, alpha - floor - beta**2 / pivot, floor, tolerance, error, steps + 1], -1)
    rotations.copy_(torch.where(running[..., None], next_rotations, rotations))
    status.copy_(torch.where(running, next_status, status))
    return far, near, inverse, stride


def lanczos_step(product: Tensor, current: Tensor, previous: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
    """Turns `product`, which holds A current, into the next Lanczos vector. Returns alpha and the next beta."""
    product.addcmul_(previous, beta[..., None], value=-1)
    alpha = (product * current).sum(-1)
    next_beta = torch.linalg.vector_norm(product.addcmul_(current, alpha[..., None], value=-1), dim=-1)
    product.mul_(reciprocal_or_zero(next_beta)[..., None])
    return alpha, next_beta


def minres_step(product: Tensor, *tensors: Tensor) -> None:
    """One step, in place, on the fields of a State. The back ends have fused versions of it.

    The next Lanczos vector replaces `previous` and the next directions `older_direction`.
    """
    state = State(*tensors)
    alpha, next_beta = lanczos_step(product, state.current, state.previous, state.status[:, BETA])
    state.previous.copy_(product)
    far, near, inverse, stride = advance_status(
        state.rotations, state.status, state.shifts, state.gains, alpha, next_beta
    )
    fresh = state.older_direction.mul_(-far[..., None]).addcmul_(state.direction, near[..., None], value=-1)
    fresh.add_(state.current[:, None]).mul_(inverse[..., None])
    state.solution.addcmul_(fresh, stride[..., None])


class ShiftedSolver:
    """Solves for right-hand sides (..., n), one `advance` at a time, without ever reading the device.

    A column stops once sum_q gains_q * ||r_q|| <= tolerance * ||b||, whatever the others do.
    `shifts` and `gains` broadcast to (..., Q); `tolerance` and `floor` to (...).
    """

    def __init__(
        self,
        rhs: Tensor,
        shifts: Tensor,
        gains: Tensor,
        tolerance: Tensor | float,
        floor: Tensor | float = 0.0,
        step: Callable[..., None] = minres_step,
    ) -> None:
        self._shape, self._step = rhs.shape, step
        n, count = rhs.shape[-1], shifts.shape[-1]
        rhs = rhs.reshape(-1, n)
        self._norms = torch.linalg.vector_norm(rhs, dim=-1)
        shifts, gains = (t.expand(*self._shape[:-1], count).reshape(-1, count).contiguous() for t in (shifts, gains))
        rotations = rhs.new_zeros(len(rhs), count, 5)
        rotations[..., COSINE] = rotations[..., OLDER_COSINE] = 1
        rotations[..., RESIDUAL] = self._norms[:, None] > 0
        status = rhs.new_zeros(len(rhs), 6)
        shaped = status.view(*self._shape[:-1], 6)
        shaped[..., PIVOT], shaped[..., FLOOR], shaped[..., TOLERANCE] = 1, floor, tolerance
        status[:, ERROR] = gains.sum(-1) * (self._norms > 0)
        current = (rhs * reciprocal_or_zero(self._norms)[:, None]).contiguous()
        vectors = self._allocate(current, count)
        self.state = State(current, torch.zeros_like(current), *vectors, rotations, status, shifts, gains)

    def _allocate(self, like: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        direction, older_direction, solution = (like.new_zeros(len(like), count, like.shape[-1]) for _ in range(3))
        return direction, older_direction, solution

    def _product(self, matvec: Matvec) -> Tensor:
        current = self.state.current
        product = matvec(current.view(self._shape)).reshape(current.shape).contiguous()
        return product.clone() if product.data_ptr() == current.data_ptr() else product

    def advance(self, matvec: Matvec) -> None:
        self._step(self._product(matvec), *self.state)
        current, previous, direction, older_direction, *rest = self.state
        self.state = State(previous, current, older_direction, direction, *rest)

    def progress(self, groups: int = 1) -> Tensor:
        """For each of so many equal groups of columns, in a row:

        whether any runs on, whether any fell below the floor, the largest error, and the largest `_inverse_sizes`.
        """
        status = self.state.status
        found = [is_running(status), ~(status[:, PIVOT] > 0), status[:, ERROR], self._inverse_sizes()]
        return torch.stack(found, -1).view(groups, -1, len(found)).amax(1)

    def _inverse_sizes(self) -> Tensor:
        """A guess at how much the first shifted inverse stretches what is left of each residual."""
        solved = 1 - self.state.rotations[:, 0, RESIDUAL].square()  # the share of b that the solution accounts for
        return 3 * torch.linalg.vector_norm(self.state.solution[:, 0], dim=-1) * reciprocal_or_zero(solved)

    def solutions(self) -> Tensor:
        """(..., Q, n). This ends the solve."""
        return self._scaled(self.state.solution)

    def _scaled(self, unit_solutions: Tensor) -> Tensor:
        return unit_solutions.mul_(self._norms[:, None, None]).view(*self._shape[:-1], -1, self._shape[-1])
