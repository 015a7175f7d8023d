"""Every command's options. It imports no torch, so that help and usage errors come at once."""

import argparse
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from ..version import __version__

KERNELS = ("rbf", "matern12", "matern32", "matern52", "spherical", "matern")
METHODS = ("auto", "cholesky", "fft", "split", "lowrank", "ciq", "lanczos", "rff")
BACKENDS = ("auto", "triton", "cpp", "torch")
MODEL_DEFAULTS: dict[str, Any] = {"lengthscale": [1.0], "outputscale": 1.0, "noise": 0.0, "mean": 0.0, "latlon": False}
MODEL_DEFAULTS |= {"kernel": None, "nu": None, "rms": None}  # these follow from other options, or from the library


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse's own takes -1e-3 for an option

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number, or one per dimension as in 0.1,0.5, got {text!r}"
        ) from None


def _count(text: str) -> int:
    try:
        number = int(text) if text.strip().lstrip("+-").isdecimal() else float(text)
        if number == int(number):
            return int(number)
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number such as 5000 or 1e5, got {text!r}")


def _shape(text: str) -> list[int]:
    return [_count(part) for part in re.split("[,xX]", text)]


def _bounds(text: str) -> list[list[float]]:
    return [_numbers(pair.replace(":", ",")) for pair in text.split(",")]


def _add_model_arguments(parser: argparse.ArgumentParser, defaults: Mapping[str, Any]) -> None:
    model = parser.add_argument_group("the process")
    model.add_argument("--kernel", type=str.lower, choices=KERNELS, help="default: rbf")
    model.add_argument(
        "--lengthscale", type=_numbers, metavar="L[,L...]", help="one, or one per dimension (default: 1)"
    )
    model.add_argument("--outputscale", type=float, metavar="V", help="the kernel's variance (default: 1)")
    model.add_argument("--noise", type=float, metavar="V", help="the noise variance (default: 0)")
    model.add_argument("--rms", type=float, help="the RMS distance allowed if the noise is zero (default: 1e-4)")
    model.add_argument("--nu", type=float, help="the order of a Matérn kernel, which it implies")
    model.add_argument("--mean", type=float, help="the process's mean (default: 0)")
    model.add_argument(
        "--latlon",
        action="store_const",
        const=True,
        help="the points are latitude and longitude in degrees, and L is in km",
    )
    parser.set_defaults(**defaults)


def _add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    points = parser.add_argument_group("the points: a file, a grid, or N(0, I/D)")
    points.add_argument(
        "--points", type=Path, metavar="FILE", help="a table as text or gzipped, .npy, .parquet or .xlsx"
    )
    points.add_argument("--columns", metavar="A,B", help="names, or numbers from 1 (default: every numeric column)")
    points.add_argument("--n", "-n", type=_count, help="write -n under torchrun, which claims --n for itself")
    points.add_argument("--dim", type=int, metavar="D")
    points.add_argument("--keep", metavar="A,B", help="columns to carry into the output, such as names")
    points.add_argument(
        "--skip",
        type=_count,
        default=0,
        metavar="N",
        help="lines to pass over at the top of --points, or else of --observed",
    )
    points.add_argument("--drop-incomplete", action="store_true", help="leave out rows that lack a coordinate")
    points.add_argument("--grid", type=_shape, metavar="N[,N...]", help="nodes along each axis")
    points.add_argument("--bounds", type=_bounds, metavar="LOW:HIGH[,...]", help="of the grid (default: 0:1)")
    data = parser.add_argument_group("data, for draws from a posterior; --noise is then theirs")
    data.add_argument("--observed", type=Path, metavar="FILE", help="coordinates and a value in each row")
    data.add_argument("--observed-columns", metavar="A,B,V", help="the coordinates, and last the value")
    text = parser.add_argument_group("for a text file that is ambiguous")
    text.add_argument("--encoding", help="such as cp1250")
    text.add_argument("--delimiter", choices=[",", ";", "|", "tab", "space"], metavar="CHAR", help=", ; | tab or space")
    text.add_argument("--decimal", choices=["point", "comma"])
    text.add_argument("--header", choices=["yes", "no"], help="whether a first row of numbers holds column names")
    _add_model_arguments(parser, MODEL_DEFAULTS)
    how = parser.add_argument_group("the draws")
    how.add_argument("--draws", type=_count, default=1, help="default: 1")
    how.add_argument("--tv", type=float, help="the total-variation distance allowed (default: 0.01)")
    how.add_argument("--seed", type=int, help="default: a fresh one, which the record keeps")
    how.add_argument("--method", choices=METHODS, default="auto")
    how.add_argument("--features", type=_count, metavar="D", help="with --method rff: fixes the number of features")
    how.add_argument("--backend", choices=BACKENDS, default="auto")
    how.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N (default: cpu)")


def _add_sample_arguments(parser: argparse.ArgumentParser) -> None:
    _add_problem_arguments(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help=".npy, .csv or .tsv: points, then values"
    )
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=True, metavar="FILE", help="a picture, for d <= 2 (default: beside --out)"
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="keeps the work, so that the same command resumes if it is cut short",
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=600,
        metavar="SECONDS",
        help="under torchrun, how long to wait for a silent rank",
    )


def _add_plan_arguments(parser: argparse.ArgumentParser) -> None:
    _add_problem_arguments(parser)
    for name in ("--out", "--plot", "--checkpoint", "--timeout"):  # so that a line for `sample` can be planned as it is
        parser.add_argument(name, nargs="?", help=argparse.SUPPRESS)


def _add_validate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="points, then values; FILE.json gives the settings")
    parser.add_argument("--dim", type=int, metavar="D", help="how many columns are coordinates, if there is no record")
    _add_model_arguments(parser, {})
    parser.add_argument(
        "--level", type=float, default=0.001, help="the chance of rejecting exact draws (default: 0.001)"
    )
    parser.add_argument(
        "--subset-size", type=_count, default=4096, help="larger sets are tested on subsets of this size"
    )
    parser.add_argument("--device", default="cpu")


def _add_check_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda or cuda:N (default: the CPU, and the first card if there is one)")
    parser.add_argument(
        "--backend", choices=BACKENDS[1:], help="this one alone, which must then be there (default: all)"
    )


_COMMANDS = {
    "sample": (
        _add_sample_arguments,
        "Draw from a prior or a posterior, and write a data set, with a JSON record beside it.",
    ),
    "plan": (_add_plan_arguments, "Print the a priori bounds for a problem, beside what the library would do."),
    "validate": (
        _add_validate_arguments,
        "Test a data set against the process it should come from. Exit status 0 means passed, 1 rejected.",
    ),
    "check": (
        _add_check_arguments,
        "Test this installation against dense answers, and print a report. Exit status 0 means that all held, 1 not.",
    ),
}


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpsample", description="Certified samples from Gaussian processes.")
    parser.add_argument("--version", action="version", version=f"gpsample_torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (add_arguments, purpose) in _COMMANDS.items():
        add_arguments(commands.add_parser(name, help=purpose, description=purpose))
    return parser
