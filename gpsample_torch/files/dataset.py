"""A data set and its record. docs/files.md gives the format."""

import csv
import hashlib
import io
import itertools
import json
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..version import __version__
from .numbers import parse
from .points import NONE_KEPT, Kept

FORMAT_VERSION = 2
ADDED_IN_2: dict[str, Any] = {"latlon": False, "nu": None, "mean": 0.0, "keep": [], "observations": None}
"""The settings that change what a data set means. Where all have these values, a record is of version 1 too."""

_ROWS_AT_ONCE = 4096  # as Python floats, which take four times the memory
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_REQUIRED = {
    "kernel": str,
    "lengthscale": list,
    "outputscale": int | float,
    "noise": int | float,
    "rms": float,
    "dim": int,
    "latlon": bool,
    "nu": int | float | None,
    "mean": int | float,
    "keep": list,
    "observations": list | None,
}


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".npy", *_DELIMITERS):
        raise ValueError(f"--out must end in .npy, .csv or .tsv, got {path}")


def record_path(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def _as_text(name: str) -> str:
    """The apostrophe keeps a spreadsheet from running a name as a formula, or reading it as a number."""
    return "'" + name if name[0] in "=+-@." or name[0].isdigit() else name


def _inert(cell: str) -> str:
    """A kept cell. Plain numbers stay as they are, and nothing else may start like a formula."""
    starts_a_formula = cell[:1] in ("\t", "\r", "\n") or cell.lstrip()[:1] in ("=", "+", "-", "@")
    return "'" + cell if starts_a_formula and parse(cell, "point") is None else cell


def write_table(
    file: BinaryIO, suffix: str, table: np.ndarray, dim: int, names: list[str] | None, kept: Kept = NONE_KEPT
) -> None:
    if suffix.lower() == ".npy":
        table = np.ascontiguousarray(table)
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(table))
        file.write(table.data)  # numpy's own writer hides why a write fell short
        return
    draws = table.shape[1] - dim
    header = [_as_text(name) for name in names] if names else [f"x{i + 1}" for i in range(dim)]
    stem, last = "y", [_as_text(name) for name in kept.names]
    while any(name.casefold().rstrip("0123456789") == stem for name in header + last):
        stem = "draw" if stem == "y" else stem + "_"
    header += [stem] if draws == 1 else [f"{stem}{i + 1}" for i in range(draws)]
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, delimiter=_DELIMITERS[suffix.lower()], lineterminator="\n")
    writer.writerow(header + last)
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = table[start : start + _ROWS_AT_ONCE].tolist()
        for cells in kept.columns:
            for row, cell in zip(rows, cells[start : start + _ROWS_AT_ONCE], strict=True):
                row.append(_inert(cell))
        writer.writerows(rows)
    text.detach()


def read_numbers(path: Path, kept: int) -> np.ndarray:
    """Of a text file that ends in so many kept columns."""
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file, delimiter=_DELIMITERS.get(path.suffix.lower(), ","))
        try:
            return np.array([row[:-kept] for row in itertools.islice(rows, 1, None)], dtype=np.float64, ndmin=2)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path} is not as its record says ({error}): restore it") from error


def digest_of(file: BinaryIO) -> str:
    file.seek(0)
    return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]


class Run(NamedTuple):
    """What a record says about how its data set was made."""

    torch_version: str
    seed: int
    settings: dict[str, Any]
    certificate: dict[str, Any]


def write_record(file: BinaryIO, run: Run, digest: str) -> None:
    version = 1 if all(run.settings.get(name, usual) == usual for name, usual in ADDED_IN_2.items()) else FORMAT_VERSION
    record = {"format_version": version, "library_version": __version__, **run._asdict(), "sha256": digest}
    file.write(json.dumps(record, indent=2, allow_nan=False).encode() + b"\n")


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version in (1, FORMAT_VERSION):
            settings = record["settings"] = ADDED_IN_2 | record["settings"]
            wrong = [name for name, kind in _REQUIRED.items() if not isinstance(settings[name], kind)]
            if wrong or not all(isinstance(value, int | float) for value in settings["lengthscale"]):
                raise ValueError(f"{(wrong or ['lengthscale'])[0]} has the wrong type")
            return record
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a gpsample record ({error!r}): restore it, or remove it and give the settings"
        ) from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade gpsample_torch"
    )
