"""Checks a kernel against its points, and picks the fused or the generic covariance."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import backends
from ..checks import FINITE, NON_NEGATIVE, POSITIVE, Inspection, broadcast_batches, on_device
from ..grid import Nodes
from ..runtime import memory
from ..runtime.ranks import Team
from .base import Covariance
from .fused import FusedCovariance
from .generic import GenericCovariance
from .lazy import LazyCovariance
from .terms import gpytorch_terms, named_terms

_NODE_BYTES = 32  # the least that any route takes


class NamedKernel(NamedTuple):
    name: str
    lengthscale: Tensor | float
    outputscale: Tensor | float
    nu: float | None = None
    alpha: Tensor | float | None = None


def build_on_grid(kernel: Any, nodes: Nodes, device: torch.device, *rest: Any) -> tuple[Covariance, tuple[int, ...]]:
    """As `build_covariance`. For most fused kernels the points are not made yet."""
    memory.require(_NODE_BYTES * nodes.size, device, f"a grid of {nodes.size:,} nodes", "use a smaller grid")
    corners = nodes.corners(device)
    if isinstance(kernel, NamedKernel) or gpytorch_terms(kernel, corners, Inspection(device)):
        covariance, batch = build_covariance(kernel, corners, *rest)
        assert isinstance(covariance, FusedCovariance)
        if covariance.is_stationary and not covariance.is_periodic:
            return LazyCovariance(covariance, nodes), batch
    return build_covariance(kernel, nodes.points(device), *rest)


def build_covariance(
    kernel: Any,
    x: Tensor,
    other_batches: Mapping[str, Sequence[int]],
    backend_name: str,
    team: Team,
    inspection: Inspection,
) -> tuple[Covariance, tuple[int, ...]]:
    """The covariance, with its batch flattened, and that batch's shape."""
    backend = backends.select(backend_name, x.device)
    x = inspection.take("x", x, FINITE)
    if isinstance(kernel, NamedKernel):
        lengthscale = inspection.take("lengthscale", kernel.lengthscale, POSITIVE)
        outputscale = inspection.take("outputscale", kernel.outputscale, NON_NEGATIVE)
        shapes = {"x": x.shape[:-2], "lengthscale": lengthscale.shape[:-2], "outputscale": outputscale.shape}
        shape: Any = kernel.nu
        if kernel.alpha is not None:
            shape = inspection.take("alpha", kernel.alpha, POSITIVE)
            shapes["alpha"] = shape.shape
        batch = broadcast_batches({**shapes, **other_batches})
        terms_at = functools.partial(
            named_terms, kernel.name, lengthscale=lengthscale, outputscale=outputscale, shape=shape
        )
        return FusedCovariance(terms_at(x), batch, backend, team, terms_at), batch

    for name, tensor in itertools.chain(kernel.named_parameters(), kernel.named_buffers()):
        on_device(f"the kernel's {name}", tensor, x.device)
    batch = broadcast_batches({"x": x.shape[:-2], "kernel": kernel.batch_shape, **other_batches})
    if kernel.num_outputs_per_input(x, x) != 1:
        raise ValueError(
            "the kernel has several outputs per point, which only a draw from MultitaskKernel, LCMKernel and their "
            "scales and sums may have: give each output its own point, as with IndexKernel"
        )
    if found := gpytorch_terms(kernel, x, inspection):
        return FusedCovariance(found[0], batch, backend, team, found[1]), batch
    if backend_name not in ("auto", "torch"):
        raise ValueError(
            f'backend="{backend_name}" cannot fuse this kernel ({type(kernel).__name__}): use backend="auto" or "torch"'
        )
    inspection.run_checks()  # the user's forward must not see bad points
    return GenericCovariance(kernel, x, batch, team, inspection), batch
