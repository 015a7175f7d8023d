"""Watches a kernel's own forward, for what would be costly to find out on a GPU."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SELECTIONS = (torch.index_select, Tensor.index_select, torch.gather, Tensor.gather)


class CheckedIndices(TorchFunctionMode):
    """An index out of range is a device assert on CUDA, after which the process cannot use the card."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in _SELECTIONS:
            named = dict(zip(("input", "dim", "index"), args, strict=False)) | (kwargs or {})
            size, index = named["input"].size(named["dim"]) if named["input"].ndim else 1, named["index"]
            if (outside := (index < 0) | (index >= size)).any():
                raise ValueError(
                    f"the kernel selects entry {index[outside][0].item()} of {size}: check that its active_dims fit x, "
                    "and that any column of x that holds indices is in range"
                )
        return function(*args, **kwargs or {})


class Allocations(TorchFunctionMode):
    """Adds up the bytes of all results. That bounds the peak, with what autograd would keep."""

    def __init__(self) -> None:
        super().__init__()
        self.size = 0

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if isinstance(result, Tensor) and result.layout == torch.strided:
            given = (a.untyped_storage() for a in args if isinstance(a, Tensor) and a.layout == torch.strided)
            if all(storage.data_ptr() != result.untyped_storage().data_ptr() for storage in given):
                self.size += result.untyped_storage().nbytes()
        return result
