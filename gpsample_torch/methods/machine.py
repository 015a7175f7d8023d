"""Nominal rates of a device, for the planner. They are constants: a plan never depends on a timing."""

from typing import NamedTuple

import torch

from ..covariance.base import Covariance


class Machine(NamedTuple):
    flops: float
    """Of a large float64 matrix product, per second."""
    kernel_rate: float
    """Float64 operations per second inside the kernel matvec, a multiply-add counting once."""
    bandwidth: float
    call: float
    """Seconds for one small torch operation."""
    float32_gain: float = 2.2
    symmetric: bool = True

    @property
    def slow_float64(self) -> bool:
        return self.float32_gain > 8


def machine_for(covariance: Covariance) -> Machine:
    """The CPU's rates were measured. A GPU's are read off its data sheet, by its class."""
    tiled = covariance.backend.name == "torch" and covariance.always_semidefinite
    if covariance.device.type != "cuda":
        # Rates per thread cancel in every comparison but those with `call`, so two threads stand for all.
        return Machine(6e10, 3e9 if tiled else 4e10, 9e9, 8e-6, 1.5 if tiled else 2.2)
    card = torch.cuda.get_device_properties(covariance.device)
    full_rate = torch.version.hip is not None or (card.minor == 0 and card.major in (6, 7, 8, 9, 10))
    flops = card.multi_processor_count * (9e10 if full_rate else 6e9)
    if covariance.backend.name == "torch":
        return Machine(flops, min(flops, 2e11) / 3, 8e11, 1.2e-5, 1.5)
    return Machine(flops, flops / 3, 8e11, 1.2e-5, 4.0 if full_rate else 50.0, symmetric=False)
