"""GPyTorch's kernels of several outputs, as sums of terms K (x) A A^T."""

import copy
from typing import Any, NamedTuple

from gpytorch import kernels
from torch import Tensor

from ..autograd import finite_root
from ..checks import NON_NEGATIVE, Inspection, on_device
from ..grid import Grid
from .terms import constrained, task_root


class OutputTerm(NamedTuple):
    kernel: kernels.Kernel
    """Of one output."""
    x: Tensor | Grid
    mixing: Tensor
    """A, as (*batch, outputs, m), with its graph."""


def _parts(kernel: Any) -> list[Any] | None:
    """Those of a sum, or of a scale."""
    if type(kernel) is kernels.LCMKernel:
        return list(kernel.covar_module_list)
    if type(kernel) is kernels.AdditiveKernel:
        return list(kernel.kernels)
    return [kernel.base_kernel] if type(kernel) is kernels.ScaleKernel else None


def has_output_terms(kernel: Any) -> bool:
    """The exact classes, since a subclass may override forward."""
    if not isinstance(kernel, kernels.Kernel) or "forward" in vars(kernel):
        return False
    parts = _parts(kernel)
    return all(map(has_output_terms, parts)) if parts else type(kernel) is kernels.MultitaskKernel


def _on_all_dimensions(kernel: kernels.Kernel) -> kernels.Kernel:
    """MultitaskKernel calls the forward of its data kernel, which does not apply `active_dims`."""
    if kernel.active_dims is None:
        return kernel
    twin = copy.copy(kernel)
    twin._buffers = {**kernel._buffers, "active_dims": None}
    return twin


def output_terms(kernel: Any, x: Tensor | Grid, inspection: Inspection, select: bool = True) -> list[OutputTerm]:
    if select and kernel.active_dims is not None:
        x, dims = x.points if isinstance(x, Grid) else x, on_device("active_dims", kernel.active_dims, x.device)
        complaint = f"the kernel's active_dims do not fit x, which has d = {x.shape[-1]}"
        x = x.index_select(-1, inspection.take_indices(dims, x.shape[-1], complaint))
    if (parts := _parts(kernel)) is None:
        return [
            OutputTerm(_on_all_dimensions(kernel.data_covar_module), x, task_root(kernel.task_covar_module, inspection))
        ]
    terms = [
        term for part in parts for term in output_terms(part, x, inspection, type(kernel) is kernels.AdditiveKernel)
    ]
    if type(kernel) is not kernels.ScaleKernel:
        return terms
    scale = constrained(kernel, "outputscale", NON_NEGATIVE, inspection)[..., None, None]
    root = finite_root(scale)
    return [term._replace(mixing=root * term.mixing) for term in terms]
