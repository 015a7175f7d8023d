"""What the options that the commands share stand for."""

import argparse
import warnings
from collections.abc import Mapping
from typing import Any

import torch

from ..checks import check_count
from ..files.layout import Dialect
from ..files.points import Points, read_points
from ..methods import RFF
from ..runtime import host_memory
from ..sampler import DEFAULT_RMS, DEFAULT_TV, GPPriorSampler
from . import options as defined

MODEL_DEFAULTS = {**defined.MODEL_DEFAULTS, "rms": DEFAULT_RMS}


def fill_in_tolerances(options: argparse.Namespace) -> None:
    if options.tv is not None and options.noise == 0:
        warnings.warn("--tv has no effect without --noise: --rms applies instead", RuntimeWarning, stacklevel=1)
    options.tv = DEFAULT_TV if options.tv is None else options.tv
    options.rms = DEFAULT_RMS if options.rms is None else options.rms


def device_of(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, got {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"--device {name} was asked, but torch sees {torch.cuda.device_count()} CUDA devices: use --device cpu"
        )
    return device


def generator_of(seed: int) -> torch.Generator:
    """On the CPU, so that a seed gives the same points and base samples on every device."""
    if not 0 <= seed < 2**63:
        raise ValueError(f"--seed must be between 0 and 2^63 - 1, got {seed}")
    return torch.Generator().manual_seed(seed)


def points_of(options: argparse.Namespace, generator: torch.Generator) -> Points:
    check_count("--draws", options.draws)
    if options.points is not None:
        if options.n is not None or options.dim is not None:
            raise ValueError("give --points FILE or --n N --dim D, not both")
        delimiter = {"tab": "\t", "space": " "}.get(options.delimiter, options.delimiter)
        header = None if options.header is None else options.header == "yes"
        return read_points(
            options.points, options.columns, Dialect(options.encoding, delimiter, options.decimal, header)
        )
    if options.n is None or options.dim is None or options.columns:
        raise ValueError("give --points FILE, with --columns if you wish, or both --n N and --dim D")
    check_count("--n", options.n)
    check_count("--dim", options.dim)
    size = 8 * options.n * (4 * options.dim + 4 * options.draws)
    host_memory.require(size, f"a data set of {options.n:,} points", "lower --n, --dim or --draws")
    x = torch.randn(options.n, options.dim, dtype=torch.float64, generator=generator) / options.dim**0.5
    return Points(x.numpy(), None, [])


def model_of(settings: Mapping[str, Any], dim: int, device: torch.device, **options: Any) -> GPPriorSampler:
    scales = settings["lengthscale"]
    if len(scales) not in (1, dim):
        raise ValueError(
            f"--lengthscale has {len(scales)} values, but the points have {dim} dimensions: give 1 or {dim}"
        )
    return GPPriorSampler(
        settings["kernel"],
        settings["noise"],
        lengthscale=scales[0] if len(scales) == 1 else torch.tensor(scales, dtype=torch.float64, device=device),
        outputscale=settings["outputscale"],
        rms=settings["rms"],
        **options,
    )


def sampler_of(options: argparse.Namespace, dim: int, device: torch.device, **others: Any) -> GPPriorSampler:
    if options.features is not None and options.method != "rff":
        raise ValueError("--features goes with --method rff")
    method = options.method if options.features is None else RFF(options.features)
    return model_of(vars(options), dim, device, tv=options.tv, method=method, backend=options.backend, **others)
