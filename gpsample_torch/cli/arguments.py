"""Options that the commands share, and what they stand for."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import torch

from .. import backends
from ..checks import check_count
from ..covariance.terms import NAMED_KERNELS
from ..files.layout import Dialect
from ..files.points import Points, read_points
from ..methods import RFF
from ..methods.table import METHODS
from ..runtime import host_memory
from ..sampler import DEFAULT_RMS, DEFAULT_TV, GPPriorSampler
from ..version import __version__

MODEL_DEFAULTS = {"kernel": "rbf", "lengthscale": [1.0], "outputscale": 1.0, "noise": 0.0, "rms": DEFAULT_RMS}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")

    def add_version(self) -> None:
        self.add_argument("--version", action="version", version=f"gpsample_torch {__version__}")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number, or one per dimension as in 0.1,0.5, got {text!r}"
        ) from None


def add_model_arguments(parser: argparse.ArgumentParser, defaults: Mapping[str, Any]) -> None:
    model = parser.add_argument_group("the process")
    model.add_argument("--kernel", type=str.lower, choices=NAMED_KERNELS, help="default: rbf")
    model.add_argument(
        "--lengthscale", type=_numbers, metavar="L[,L...]", help="one, or one per dimension (default: 1)"
    )
    model.add_argument("--outputscale", type=float, metavar="V", help="the kernel's variance (default: 1)")
    model.add_argument("--noise", type=float, metavar="V", help="the noise variance (default: 0)")
    model.add_argument("--rms", type=float, help="the RMS distance allowed if the noise is zero (default: 1e-4)")
    parser.set_defaults(**defaults)


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    points = parser.add_argument_group("the points: a file, or N(0, I/D)")
    points.add_argument("--points", type=Path, metavar="FILE", help=".npy, .csv, .tsv or .txt")
    points.add_argument("--columns", metavar="A,B", help="names, or numbers from 1 (default: every numeric column)")
    points.add_argument("--n", "-n", type=int, help="write -n under torchrun, which claims --n for itself")
    points.add_argument("--dim", type=int, metavar="D")
    text = parser.add_argument_group("for a text file that is ambiguous")
    text.add_argument("--encoding", help="such as cp1250")
    text.add_argument("--delimiter", choices=[",", ";", "|", "tab", "space"], metavar="CHAR", help=", ; | tab or space")
    text.add_argument("--decimal", choices=["point", "comma"])
    text.add_argument("--header", choices=["yes", "no"], help="whether a first row of numbers holds column names")
    add_model_arguments(parser, MODEL_DEFAULTS)
    how = parser.add_argument_group("the draws")
    how.add_argument("--draws", type=int, default=1, help="default: 1")
    how.add_argument(
        "--tv", type=float, default=DEFAULT_TV, help="the total-variation distance allowed (default: 0.01)"
    )
    how.add_argument("--seed", type=int, help="default: a fresh one, which the record keeps")
    how.add_argument("--method", choices=("auto", *METHODS), default="auto")
    how.add_argument("--features", type=int, metavar="D", help="with --method rff: fixes the number of features")
    how.add_argument("--backend", choices=backends.NAMES, default="auto")
    how.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")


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
