"""A draw as one operator, which torch.compile puts into its graph without looking inside."""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

_DRAWS: "weakref.WeakValueDictionary[int, _Draw]" = weakref.WeakValueDictionary()
_HANDLES = itertools.count(2)  # the compiler would specialise on 0 and 1


def outside_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose control flow depends on its data, which torch.compile must call and not trace."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


class _Draw:
    def __init__(self, function: Callable[[Tensor], Tensor], inputs: Sequence[Tensor]) -> None:
        self.function, self.inputs = function, inputs


@contextlib.contextmanager
def _recording() -> Iterator[None]:
    """An operator runs below autograd."""
    keys, include = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with include(keys.AutogradFunctionality, False), include(keys.ADInplaceOrView, False), torch.enable_grad():
        yield


@torch.no_grad()
def _draw(base: Tensor, token: Tensor, handle: int, size: int, dtype: torch.dtype) -> Tensor:
    return _DRAWS[handle].function(base).clone(memory_format=torch.contiguous_format)


def _pull(cotangent: Tensor, base: Tensor, inputs: list[Tensor], token: Tensor, handle: int) -> list[Tensor]:
    """It draws again, since a graph cannot carry what a route keeps for its backward pass."""
    draw = _DRAWS[handle]
    with _recording():
        own = [base.detach().requires_grad_(), *draw.inputs]
        found = torch.autograd.grad(draw.function(own[0]), own, cotangent, retain_graph=True, materialize_grads=True)
    return [gradient.clone(memory_format=torch.contiguous_format) for gradient in found]


def _define(suffix: str, *tags: torch.Tag) -> tuple[Any, Any]:
    draw, pull = f"gpsample::draw{suffix}", f"gpsample::pull{suffix}"
    torch.library.define(
        draw, "(Tensor base, Tensor token, SymInt handle, SymInt size, ScalarType dtype) -> Tensor", tags=tags
    )
    torch.library.define(
        pull, "(Tensor cotangent, Tensor base, Tensor[] inputs, Tensor token, SymInt handle) -> Tensor[]", tags=tags
    )
    torch.library.impl(draw, "default", _draw)
    torch.library.impl(pull, "default", _pull)
    torch.library.impl(
        draw, "Meta", lambda base, _, __, size, dtype: base.new_empty(*base.shape[:-1], size, dtype=dtype)
    )
    torch.library.impl(
        pull, "Meta", lambda _, base, inputs, *__: [each.new_empty(each.shape) for each in (base, *inputs)]
    )
    return tuple(getattr(torch.ops.gpsample, f"{name}{suffix}").default for name in ("draw", "pull"))


_UNSAFE = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []
_OPERATORS = {True: _define(""), False: _define("_with_syncs", *_UNSAFE)}


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, direct: bool, handle: int, size: int, dtype: torch.dtype, token: Tensor, base: Tensor, *inputs: Tensor
    ) -> Tensor:
        ctx.direct, ctx.handle = direct, handle
        ctx.save_for_backward(token, base, *inputs)
        return _OPERATORS[direct][0](base, token, handle, size, dtype)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        token, base, *inputs = ctx.saved_tensors
        return None, None, None, None, None, *_OPERATORS[ctx.direct][1](cotangent, base, inputs, token, ctx.handle)


class OpaqueDraw:
    """`function` takes base samples (..., m) to values (..., size), and is differentiable in those and in `inputs`.

    If `direct`, it makes no host sync, and a CUDA graph may hold it.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], inputs: Sequence[Tensor], direct: bool, device: torch.device
    ) -> None:
        self._inputs, self._direct, self._handle = [t for t in inputs if t.requires_grad], direct, next(_HANDLES)
        # A graph saves the token for its backward pass, which keeps the draw alive for as long as that may run.
        self._token = torch.empty(0, device=device)
        vars(self._token)["draw"] = _DRAWS[self._handle] = _Draw(function, self._inputs)

    def __call__(self, base: Tensor, size: int, dtype: torch.dtype) -> Tensor:
        return _Differentiable.apply(self._direct, self._handle, size, dtype, self._token, base, *self._inputs)
