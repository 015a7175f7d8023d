"""Runs the library on the CPU as it would run on a card, and measures what it asks of the device."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from gpsample_torch import backends
from gpsample_torch.backends import cpp
from gpsample_torch.backends.interface import Backend
from gpsample_torch.backends.triton_kernels import launch, matvec
from gpsample_torch.backends.triton_kernels.operators import BACKEND as TRITON
from gpsample_torch.covariance.base import Covariance
from gpsample_torch.runtime import device
from gpsample_torch.runtime.device import DeviceProfile

CARDS = {card.name: card for card in (device.A100, device.RTX_4090, device.T4)}


def _matvec(features: torch.Tensor, params: torch.Tensor, table: list[int], vectors: torch.Tensor, *share: Any) -> Any:
    out = cpp.BACKEND.matvec(features, params, table, vectors, *share)
    with mock.patch.multiple(launch, run=lambda *_, **__: None, INTERPRETED=False), Launches.paused():
        matvec.matvec(torch.empty_like(out), features, params, table, vectors, *share)  # for its scratch arrays
    return out


def stand_in() -> Backend:
    """The Triton back end's operations and memory, with the arithmetic done in C++: the interpreter is too slow."""
    names = "block", "gradient", "minres_step", "cosine_matvec", "near_product", "interpolate"
    borrowed = {name: getattr(cpp.BACKEND, name) for name in names}
    return dataclasses.replace(TRITON, matvec=_matvec, **borrowed)


@contextlib.contextmanager
def as_card(card: DeviceProfile) -> Iterator[None]:
    """CPU tensors get the card's plans, chunks and branches, and `backend="auto"` gets the stand-in."""
    select = backends.select
    with (
        mock.patch.object(device, "CPU", card),
        mock.patch.object(backends, "select", lambda name, on: stand_in() if name == "auto" else select(name, on)),
    ):
        yield


def peak_memory(work: Callable[[], Any]) -> tuple[int, Any]:
    """The most bytes that torch holds for `work`, touched or not, and its result."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        result = work()
    changes = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    sizes = torch.tensor([0] + [event.nbytes() for event in sorted(changes, key=lambda event: event.start_ns())])
    return int(sizes.cumsum(0).max()), result


def count_products(work: Callable[[], Any]) -> tuple[int, Any]:
    """The passes over K that `work` makes, those of the set-up too, and its result."""
    count, product = 0, Covariance.matvec

    def counted(*arguments: Any) -> torch.Tensor:
        nonlocal count
        count += 1
        return product(*arguments)

    with mock.patch.object(Covariance, "matvec", counted):
        result = work()
    return count, result


class Launches(TorchDispatchMode):
    """Counts the operations that would be launched, and estimates the longest from the card's data sheet.

    The estimates share nothing with the planner's. A kernel entry takes 2 instructions for each coordinate, and 40
    more in float64 or 12 in float32.
    """

    paused = torch._C._DisableTorchDispatch

    def __init__(self, card: DeviceProfile) -> None:
        super().__init__()
        self.card, self.counts, self.longest = card, Counter[str](), (0.0, "")

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **kwargs or {}), function.overloadpacket.__name__
        if not function.is_view and "empty" not in name:
            self.counts[name] += 1
            self.longest = max(self.longest, (self._seconds(function, name, args, result), name))
        return result

    def _seconds(self, function: Any, name: str, args: Any, result: Any) -> float:
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        flops, packet = 0.0, getattr(torch.ops.aten, name.rstrip("_"), None)
        if function.namespace == "gpsample" and name.endswith(("matvec", "block", "gradient")):
            flops = _kernel_flops(name, args)
        elif packet in flop_registry:
            flops = flop_registry[packet](*args, out_val=result)
        elif name in ("linalg_solve_triangular", "linalg_cholesky_ex"):
            flops = args[0].shape[-1] * tensors[1].numel()
        rate = self.card.float32_rate if tensors and tensors[0].dtype == torch.float32 else self.card.float64_rate
        return flops / rate + sum(tensor.nbytes for tensor in tensors) / self.card.bandwidth


def _kernel_flops(name: str, args: Any) -> float:
    if name.endswith("cosine_matvec"):
        return 2 * len(args[0]) * len(args[1]) * (20 + args[0].shape[1] + len(args[3]))
    batch, rows, dims = args[0].shape
    entry = (12 if args[0].dtype == torch.float32 else 40) + 2 * dims
    if name.endswith("matvec"):
        return 2 * batch * rows**2 / args[6] * (entry + args[3].shape[1])
    extra = entry + (0 if args[5] is None else args[5].shape[1]) if name.endswith("gradient") else 0
    return 2 * batch * rows * args[1].shape[1] * (entry + extra)


class _Syncs(TorchDispatchMode):
    """Operations that return a number, or whose result's shape depends on the data."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tags, name = set(function.tags), function.overloadpacket.__name__
        by_mask = name.startswith("index") and any(
            getattr(a, "dtype", None) == torch.bool for a in tree_leaves(args[1])
        )
        by_data = tags & {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} and name != "index"
        self.count += bool(by_data or by_mask or name == "_linalg_check_errors")
        return function(*args, **kwargs or {})


def count_syncs(work: Callable[[], Any]) -> tuple[int, Any]:
    """How often the host would wait for a card during `work`, and its result."""
    tolist = torch.Tensor.tolist

    def counted(tensor: torch.Tensor) -> Any:
        syncs.count += 1
        return tolist(tensor)

    with mock.patch.object(torch.Tensor, "tolist", counted), _Syncs() as syncs:
        result = work()
    return syncs.count, result
