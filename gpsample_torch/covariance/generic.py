"""Any other GPyTorch kernel, through its own forward, on tiles of bounded size."""

import copy
import math
from typing import Any, Self

import torch
from linear_operator import to_dense
from torch import Tensor, nn

from ..backends import tiled_torch
from ..backends.tiled_torch import TEMPORARIES, symmetric_matvec
from ..certificate.rounding import UNIT_ROUNDOFF
from ..checks import FINITE, Inspection
from ..runtime.chunks import TILE_MEMORY, spans, tile_entries, tile_side
from ..runtime.device import profile_of
from ..runtime.ranks import Team
from .base import Covariance, Index, Rounding
from .batches import flatten_batch
from .probing import Allocations, CheckedIndices

_PROBED_POINTS = 48
_LEAST_ROUNDINGS, _SAFETY = 256, 16  # an entry's error is taken as the first, plus the second times what is measured
_ASYMMETRY, _SAME_ENTRY = 1e-6, 1e-5  # relative sizes that GPyTorch's eight-digit distances cannot explain
_SMALLEST_CPU_SIDE = 64  # of a tile; a call of GPyTorch costs as much as thousands of entries
_ALWAYS_SMALL = 2**15  # entries whose temporaries fit a tile's memory, even at a thousand arrays


class _Evaluator(nn.Module):
    """Evaluates at once: GPyTorch's lazy result would outlive functional_call's parameters."""

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, rows: Tensor, cols: Tensor, diag: bool) -> Tensor:
        return to_dense(self.kernel(rows, cols, diag=diag))


@torch.no_grad()
def _initialise(kernel: Any, x: Tensor) -> None:
    """Some kernels draw their weights on the first call, which must happen to the original and not to a copy."""
    dtype = next((parameter.dtype for parameter in kernel.parameters()), x.dtype)
    with torch.autocast(x.device.type, enabled=False), CheckedIndices():
        to_dense(kernel(x.flatten(0, -2)[:2].to(dtype).expand(*kernel.batch_shape, -1, -1)))


def _frozen(kernel: Any) -> tuple[_Evaluator, dict[str, Tensor]]:
    """A private copy of the kernel's structure, and float64 copies of its tensors that keep their graph."""
    evaluator, state, shared = _Evaluator(kernel), {}, {}
    for prefix, module in evaluator.named_modules():
        loose = [(name, value) for name, value in vars(module).items() if isinstance(value, Tensor)]
        for name, value in [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False), *loose]:
            if id(value) not in shared:
                shared[id(value)] = value
                state[f"{prefix}.{name}"] = value.to(torch.float64 if value.is_floating_point() else None, copy=True)
    return copy.deepcopy(evaluator, shared), state


class GenericCovariance(Covariance):
    always_semidefinite = False
    pair_cost = 45.0  # a guess, in passes over a tile

    def __init__(self, kernel: Any, x: Tensor, batch: tuple[int, ...], team: Team, inspection: Inspection) -> None:
        self.backend, self.team, self.profile = tiled_torch.BACKEND, team, profile_of(x.device)
        if x.numel():
            _initialise(kernel, x)
        self._evaluator, self._state = _frozen(kernel)
        self._learned = [name for name, value in self._state.items() if value.requires_grad]
        self.points = flatten_batch(x, batch, 2)
        self.tensors = (self.points, *(self._state[name] for name in self._learned))
        # The kernel's own batch can only be evaluated whole; `_chosen` then picks one item of it.
        self._shape: tuple[int, ...] = batch
        self._kernel_shape = tuple(kernel.batch_shape)
        self._places = flatten_batch(
            torch.arange(math.prod(self._kernel_shape), device=x.device).view(self._kernel_shape), batch, 0
        )
        self._chosen: Tensor | None = None
        self._tile_arrays: float = TEMPORARIES
        if self.points.numel():
            with torch.no_grad(), CheckedIndices():
                if self.batch * self.n**2 > _ALWAYS_SMALL:
                    self._tile_arrays += self._arrays_allocated()
                inspection.take("the kernel's diagonal", self.variances, FINITE)

    def _arrays_allocated(self) -> float:
        """By the kernel's forward, in float64 arrays of its result's size. A spectral mixture takes hundreds."""
        some = self.points[:, :_PROBED_POINTS]
        others = some.flip(1)
        with Allocations() as allocations:
            values = self._evaluate(some, others)
        return allocations.size / values.nbytes

    @property
    def tile_arrays(self) -> float:
        return self._tile_arrays

    def _evaluate(
        self, rows: Tensor, cols: Tensor, diag: bool = False, state: dict[str, Tensor] | None = None
    ) -> Tensor:
        size = len(rows)
        if self._chosen is None:
            shape = self._shape
            rows, cols = (points.reshape(*shape, *points.shape[1:]) for points in (rows, cols))
        else:
            shape = (size,) * (size > 1) + self._kernel_shape
            spread = (size,) * (size > 1) + (1,) * len(self._kernel_shape)
            rows, cols = (p.reshape(*spread, *p.shape[1:]).expand(*shape, -1, -1) for p in (rows, cols))
        values = torch.func.functional_call(self._evaluator, state or self._state, (rows, cols, diag)).double()
        tail = (rows.shape[-2],) if diag else (rows.shape[-2], cols.shape[-2])
        if self._chosen is None:
            return values.expand(*shape, *tail).reshape(size, *tail)
        return values.reshape(size, -1, *tail).index_select(1, self._chosen)[:, 0]

    def item(self, index: int) -> Self:
        if self._chosen is not None:
            return self
        other = self._copy()
        other.points, other._chosen = self.points[index, None], self._places[index, None]
        other.tensors = (other.points, *self.tensors[1:])
        return other

    def subsets(self, indices: Tensor) -> Self:
        other = self.item(0)._copy()
        other.points = self.points[0, indices]
        return other

    def fingerprint(self) -> list[object]:
        return [repr(self._evaluator), self.points, *self._state.values()]

    @property
    def _side(self) -> int:
        return tile_side(
            tile_entries(self.profile, self.tile_arrays),
            self.batch * (1 if self._chosen is None else math.prod(self._kernel_shape)),
        )

    def diagonal(self) -> Tensor:
        most = tile_side(int(TILE_MEMORY / (8 * self.tile_arrays)))  # some kernels form the whole block
        parts = [self.points[:, span] for span in spans(self.n, most)]
        return torch.cat([self._evaluate(part, part, diag=True) for part in parts], -1)

    def rounding(self) -> Rounding:
        error = self._measured_error()
        return Rounding(error, 0 * error, 0 * error)

    def _measured_error(self) -> Tensor:
        """Measured, since the formula is unknown: how far entries move when evaluated in other company."""
        some = self.points[:, :: max(1, self.n // _PROBED_POINTS)]
        half = some[:, len(some[0]) // 2 :]
        whole, part = self._evaluate(some, some), self._evaluate(half, some.flip(1)).flip(-1)
        scale = whole.diagonal(dim1=-2, dim2=-1).abs().amax(-1).clamp(min=1e-300)
        if self.read(((whole - whole.mT).abs().amax((1, 2)) / scale).max()) > _ASYMMETRY:
            raise ValueError("the kernel is not symmetric, so it is not positive semidefinite: check its formula")
        moved = (whole[:, -part.shape[1] :] - part).abs()
        moved.diagonal(whole.shape[1] - part.shape[1], -2, -1).zero_()
        # The median leaves out coincident points, which are too few to matter in a Frobenius norm.
        ordered = moved.flatten(1).sort().values  # torch's median is refused under deterministic algorithms
        return _LEAST_ROUNDINGS * UNIT_ROUNDOFF + _SAFETY * ordered[:, (ordered.shape[1] - 1) // 2] / scale

    def _tile(self, rows: Tensor, cols: Tensor, state: dict[str, Tensor] | None = None) -> Tensor:
        """GPyTorch's distance from a point to itself is 1e-8, not 0, unless both sides are the same points."""
        values = self._evaluate(rows, cols, state=state)
        same = rows[:, :, None, 0] == cols[:, None, :, 0]
        if not self.profile.is_gpu and not same.any():
            return values
        for axis in range(1, rows.shape[-1]):
            same &= rows[:, :, None, axis] == cols[:, None, :, axis]
        own = self._evaluate(rows, rows, diag=True, state=state)[..., None]
        return torch.where(same & ((values - own).abs() <= _SAME_ENTRY * own.abs()), own, values)

    def block(self, rows: Index, cols: Index, single: bool = False) -> Tensor:
        some, others = self.points[:, rows], self.points[:, cols]
        out = some.new_empty(*some.shape[:2], others.shape[1])
        side = self._side if self.profile.is_gpu else max(self._side, _SMALLEST_CPU_SIDE)
        for i in spans(some.shape[1], side):
            for j in spans(others.shape[1], side**2 // (i.stop - i.start)):
                out[:, i, j] = self._tile(some[:, i], others[:, j])
        return out

    def _matvec_part(self, vectors: Tensor, single: bool, part: int, parts: int) -> Tensor:
        return symmetric_matvec(self.block, vectors, self._side, part, parts)

    def block_gradients(self, rows: Index, cols: Index, left: Tensor, right: Tensor | None) -> list[Tensor]:
        everyone = torch.arange(self.n, device=self.device)
        rows, cols = everyone[rows], everyone[cols]
        learned = {name: self._state[name].detach().requires_grad_() for name in self._learned}
        by_points, *by_learned = totals = [torch.zeros_like(tensor) for tensor in self.tensors]
        for i in spans(len(rows), self._side):
            for j in spans(len(cols), self._side):
                some, others = (self.points[:, index].detach().requires_grad_() for index in (rows[i], cols[j]))
                cotangent = left[:, j, i].mT if right is None else left[..., i].mT @ right[..., j]
                with torch.enable_grad():
                    values = self._tile(some, others, {**self._state, **learned})
                if not values.requires_grad:
                    continue
                parts = torch.autograd.grad(
                    values, [some, others, *learned.values()], cotangent, materialize_grads=True
                )
                by_points.index_add_(1, rows[i], parts[0]).index_add_(1, cols[j], parts[1])
                for total, part in zip(by_learned, parts[2:], strict=True):
                    total += part
        return totals
