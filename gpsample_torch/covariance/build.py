"""Checks a kernel against its points, and picks the fused or the generic covariance."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .. import backends
from ..checks import FINITE, NON_NEGATIVE, POSITIVE, Inspection, broadcast_batches, on_device
from ..runtime.ranks import Team
from .base import Covariance
from .fused import FusedCovariance
from .generic import GenericCovariance
from .terms import gpytorch_terms, named_terms


class NamedKernel(NamedTuple):
    name: str
    lengthscale: Tensor | float
    outputscale: Tensor | float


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
        batch = broadcast_batches({**shapes, **other_batches})
        return FusedCovariance(named_terms(kernel.name, x, lengthscale, outputscale), batch, backend, team), batch

    for name, tensor in itertools.chain(kernel.named_parameters(), kernel.named_buffers()):
        on_device(f"the kernel's {name}", tensor, x.device)
    batch = broadcast_batches({"x": x.shape[:-2], "kernel": kernel.batch_shape, **other_batches})
    if kernel.num_outputs_per_input(x, x) != 1:
        raise ValueError(
            "the kernel has several outputs per point: give each output its own point, as with IndexKernel"
        )
    if terms := gpytorch_terms(kernel, x, inspection):
        return FusedCovariance(terms, batch, backend, team), batch
    if backend_name not in ("auto", "torch"):
        raise ValueError(
            f'backend="{backend_name}" cannot fuse this kernel ({type(kernel).__name__}): use backend="auto" or "torch"'
        )
    inspection.run_checks()  # the user's forward must not see bad points
    return GenericCovariance(kernel, x, batch, team, inspection), batch
