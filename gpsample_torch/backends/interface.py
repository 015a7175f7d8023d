"""The operations a back end provides, and their registration as torch.library operators."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..runtime.device import DeviceProfile
from .description import MAX_FACTORS, RBF, SHAPE_PARAMETERS, SPECTRAL, factors_of


class KernelMismatchError(RuntimeError):
    """A compiled kernel gave a wrong result on this device."""


def one_line(error: BaseException) -> str:
    """Of the root cause, since a compiler's errors nest and quote whole functions."""
    while error.__cause__:
        error = error.__cause__
    lines = str(error).strip().splitlines()
    return type(error).__name__ + (f": {lines[-1].strip()[:200]}" if lines else "")


@dataclass(frozen=True)
class Backend:
    """Features are (B, n, D), in the precision of the arithmetic. All other arrays are float64.

    The optional operations fuse, for a CPU's cache, what torch ops do well enough on a GPU.
    """

    name: str
    matvec: Callable[..., Tensor]
    """(features, params, table, vectors (B, r, n), reach, part, parts): one of `parts` shares of K v.

    Pairs whose squared distance exceeds `reach` may be skipped, always both ways."""
    block: Callable[..., Tensor]
    """(rows, cols, params, table) -> (B, m, n)."""
    gradient: Callable[..., Tensor]
    """(rows, cols, params, table, left (B, c, m), right (B, c, n) or None for the identity).

    Each row's part of the gradient of sum(left^T right * K) in its features and in params: (B, m, D + P)."""
    minres_step: Callable[..., None]
    cosine_matvec: Callable[..., Tensor]
    """(features (n, D), frequencies (W, D), phases (W,), weights (r, W)) -> (r, n). Angles are in turns."""
    cholesky: Callable[..., tuple[Tensor, Tensor]] | None = None
    """(features, params, table, noise (B, n)) -> upper factors, and which items failed."""
    extend_factor: Callable[..., Tensor] | None = None
    """(pivots (1, b, D), features, params, table, triangle (b, k), factor (k, n)).

    Writes the last b rows of `factor` by forward substitution, and returns their squares' column sums."""
    absolute_sums: Callable[..., Tensor] | None = None
    """(upper (k, k), factor (k, n)) -> the column sums of |upper @ factor|."""
    project: Callable[..., Tensor] | None = None
    """(factor (k, n) in float32, vectors (r, n)) -> vectors @ factor.T, in float64 arithmetic."""
    expand: Callable[..., Tensor] | None = None
    """(factor (k, n) in float32, vectors (r, k)) -> vectors @ factor, likewise."""
    check_every: int = 8
    """The most iterations between two looks at a solver's progress."""
    fused: bool = True
    """Whether an entry stays in registers. Such a matvec can also skip far tiles."""
    symmetric: bool = True
    """Whether the matvec visits each pair once."""
    scratch: int = 0
    """The most bytes of partial sums that a fused matvec holds."""

    def kernel_rate(self, profile: DeviceProfile, single: bool = False) -> float:
        """Nominal operations per second while evaluating entries, a multiply-add counting once."""
        if not self.fused:  # each operation is a pass over a tile, which only a CPU keeps in its cache
            return min(profile.float64_rate / 3, profile.bandwidth / (8 if profile.is_gpu else 3)) * (1 + single / 2)
        if not profile.is_gpu:
            return 2 / 3 * (profile.float32_rate if single else profile.float64_rate)
        # In float32 a GPU has an instruction for exp2 and sqrt, which halves the work.
        return (2 * profile.float32_rate if single else profile.float64_rate) / 3


def _expect(tensor: Tensor, shape: Sequence[int], like: Tensor, dtype: torch.dtype = torch.float64) -> None:
    if tensor.shape != tuple(shape) or tensor.dtype != dtype or tensor.device != like.device:
        raise ValueError(
            f"expected {dtype} {tuple(shape)} on {like.device}, got {tensor.dtype} {tuple(tensor.shape)} "
            f"on {tensor.device}"
        )


def _table_fits(table: Sequence[int], dims: int, slots: int) -> bool:
    factors = factors_of(table)
    return (
        0 < len(factors) <= MAX_FACTORS
        and factors[-1].ends_term == 1
        and all(RBF <= f.kind <= SPECTRAL and 0 <= f.start <= f.start + f.width <= dims for f in factors)
        and all(0 <= f.slot < slots - SHAPE_PARAMETERS.get(f.kind, 0) for f in factors)
        and all(f.width % 3 == 0 for f in factors if f.kind == SPECTRAL)
    )


def _check_kernel(rows: Tensor, cols: Tensor, params: Tensor, table: Sequence[int], single: bool = False) -> None:
    batch, _, dims = rows.shape
    dtype = torch.float32 if single and rows.dtype == torch.float32 else torch.float64
    _expect(rows, rows.shape, rows, dtype)
    _expect(cols, (batch, cols.shape[1], dims), rows, dtype)
    _expect(params, (batch, params.shape[-1]), rows)
    if not _table_fits(table, dims, params.shape[-1]):
        raise ValueError("the factor table does not fit the features and parameters")


# Each function below checks an operator's arguments and allocates its result. It serves as the fake
# implementation, and runs before the real one, so no address reaches a kernel unchecked.


def _matvec(
    features: Tensor, params: Tensor, table: list[int], vectors: Tensor, reach: float, part: int, parts: int
) -> Tensor:
    _check_kernel(features, features, params, table, single=True)
    _expect(vectors, (features.shape[0], vectors.shape[1], features.shape[1]), features)
    if not 0 <= part < parts:
        raise ValueError(f"there is no part {part} of {parts}")
    return vectors.new_empty(vectors.shape)


def _block(rows: Tensor, cols: Tensor, params: Tensor, table: list[int]) -> Tensor:
    _check_kernel(rows, cols, params, table, single=True)
    return rows.new_empty(*rows.shape[:2], cols.shape[1])


def _gradient(
    rows: Tensor, cols: Tensor, params: Tensor, table: list[int], left: Tensor, right: Tensor | None
) -> Tensor:
    _check_kernel(rows, cols, params, table)
    batch, m, dims = rows.shape
    _expect(left, (batch, cols.shape[1] if right is None else left.shape[1], m), rows)
    if right is not None:
        _expect(right, (batch, left.shape[1], cols.shape[1]), rows)
    return rows.new_empty(batch, m, dims + params.shape[-1])


def _cholesky(features: Tensor, params: Tensor, table: list[int], noise: Tensor) -> tuple[Tensor, Tensor]:
    _check_kernel(features, features, params, table)
    batch, n, _ = features.shape
    _expect(noise, (batch, n), features)
    return features.new_empty(batch, n, n), features.new_empty(batch, dtype=torch.int32)


def _extend_factor(
    pivots: Tensor, features: Tensor, params: Tensor, table: list[int], triangle: Tensor, factor: Tensor
) -> Tensor:
    _check_kernel(pivots, features, params, table)
    _expect(triangle, (pivots.shape[1], factor.shape[0]), features)
    _expect(factor, (factor.shape[0], features.shape[1]), features)
    if features.shape[0] != 1 or not 0 < triangle.shape[0] <= factor.shape[0] or not factor.is_contiguous():
        raise ValueError("expected one item, and a contiguous factor with a row for each pivot")
    return factor.new_empty(factor.shape[1])


def _absolute_sums(upper: Tensor, factor: Tensor) -> Tensor:
    rank, n = factor.shape
    _expect(upper, (rank, rank), factor)
    _expect(factor, (rank, n), factor)
    return factor.new_empty(n)


def _compact_product(factor: Tensor, vectors: Tensor, summed: int) -> Tensor:
    rank, n = factor.shape
    _expect(factor, (rank, n), factor, torch.float32)
    _expect(vectors, (vectors.shape[0], factor.shape[summed]), factor)
    return vectors.new_empty(vectors.shape[0], factor.shape[1 - summed])


def _minres_step(*tensors: Tensor) -> None:
    columns, count, n = tensors[3].shape
    shapes = 3 * [(columns, n)] + 3 * [(columns, count, n)] + [(columns, count, 5), (columns, 6)]
    for tensor, shape in zip(tensors, shapes + 2 * [(columns, count)], strict=True):
        _expect(tensor, shape, tensors[0])
        if not tensor.is_contiguous():
            raise ValueError("the solver's state must be contiguous")


def _cosine_matvec(features: Tensor, frequencies: Tensor, phases: Tensor, weights: Tensor) -> Tensor:
    (n, dims), (count, waves) = features.shape, weights.shape
    for tensor, shape in ((features, (n, dims)), (frequencies, (waves, dims)), (phases, (waves,))):
        _expect(tensor, shape, weights)
    _expect(weights, (count, waves), weights)
    return weights.new_empty(count, n)


_KERNEL = "Tensor params, int[] table"
_OPERATORS: dict[str, tuple[str, Callable[..., Any]]] = {
    "matvec": (f"(Tensor features, {_KERNEL}, Tensor vectors, float reach, int part, int parts) -> Tensor", _matvec),
    "block": (f"(Tensor rows, Tensor cols, {_KERNEL}) -> Tensor", _block),
    "gradient": (f"(Tensor rows, Tensor cols, {_KERNEL}, Tensor left, Tensor? right) -> Tensor", _gradient),
    "cholesky": (f"(Tensor features, {_KERNEL}, Tensor noise) -> (Tensor, Tensor)", _cholesky),
    "extend_factor": (
        f"(Tensor pivots, Tensor features, {_KERNEL}, Tensor triangle, Tensor(a!) factor) -> Tensor",
        _extend_factor,
    ),
    "absolute_sums": ("(Tensor upper, Tensor factor) -> Tensor", _absolute_sums),
    "project": ("(Tensor factor, Tensor vectors) -> Tensor", functools.partial(_compact_product, summed=1)),
    "expand": ("(Tensor factor, Tensor vectors) -> Tensor", functools.partial(_compact_product, summed=0)),
    "cosine_matvec": ("(Tensor features, Tensor frequencies, Tensor phases, Tensor weights) -> Tensor", _cosine_matvec),
    "minres_step": (
        "(Tensor(a!) product, Tensor current, Tensor(b!) previous, Tensor direction, Tensor(c!) older_direction, "
        "Tensor(d!) solution, Tensor(e!) rotations, Tensor(f!) status, Tensor shifts, Tensor gains) -> ()",
        _minres_step,
    ),
}


def register(prefix: str, devices: Sequence[str], **launchers: Callable[..., None]) -> dict[str, Any]:
    """Defines gpsample::<prefix>_<name> for each launcher, which is called as launcher(result, *arguments)."""
    operators = {}
    for name, launcher in launchers.items():
        schema, allocate = _OPERATORS[name]
        qualified = f"gpsample::{prefix}_{name}"
        torch.library.define(qualified, schema)
        torch.library.impl(qualified, devices, functools.partial(_run, allocate, launcher))
        torch.library.impl(qualified, "Meta", allocate)  # register_fake would spend 0.2 s on finding our source
        operators[name] = getattr(torch.ops.gpsample, f"{prefix}_{name}").default
    return operators


def _run(allocate: Callable[..., Any], launcher: Callable[..., None], *arguments: Any) -> Any:
    result = allocate(*arguments)
    if not isinstance(result, Tensor) or result.numel():
        launcher(result, *(a.contiguous() if isinstance(a, Tensor) else a for a in arguments))
    return result
