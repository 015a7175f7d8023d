"""A data set and its record. docs/command.md gives the format."""

import csv
import hashlib
import io
import json
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..version import __version__

FORMAT_VERSION = 1

_ROWS_AT_ONCE = 4096  # as Python floats, which take four times the memory
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_REQUIRED = {
    "kernel": str,
    "lengthscale": list,
    "outputscale": int | float,
    "noise": int | float,
    "rms": float,
    "dim": int,
}


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".npy", *_DELIMITERS):
        raise ValueError(f"--out must end in .npy, .csv or .tsv, got {path}")


def record_path(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def _as_text(name: str) -> str:
    """The apostrophe keeps a spreadsheet from running a name as a formula, or reading it as a number."""
    return "'" + name if name[0] in "=+-@." or name[0].isdigit() else name


def write_table(file: BinaryIO, suffix: str, table: np.ndarray, dim: int, names: list[str] | None) -> None:
    if suffix.lower() == ".npy":
        table = np.ascontiguousarray(table)
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(table))
        file.write(table.data)  # numpy's own writer hides why a write fell short
        return
    draws = table.shape[1] - dim
    header = [_as_text(name) for name in names] if names else [f"x{i + 1}" for i in range(dim)]
    stem = "y"
    while any(name.casefold().rstrip("0123456789") == stem for name in header):
        stem = "draw" if stem == "y" else stem + "_"
    header += [stem] if draws == 1 else [f"{stem}{i + 1}" for i in range(draws)]
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, delimiter=_DELIMITERS[suffix.lower()], lineterminator="\n")
    writer.writerow(header)
    for start in range(0, len(table), _ROWS_AT_ONCE):
        writer.writerows(table[start : start + _ROWS_AT_ONCE].tolist())
    text.detach()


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
    record = {"format_version": FORMAT_VERSION, "library_version": __version__, **run._asdict(), "sha256": digest}
    file.write(json.dumps(record, indent=2, allow_nan=False).encode() + b"\n")


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version == FORMAT_VERSION:
            settings = record["settings"]
            wrong = [name for name, kind in _REQUIRED.items() if not isinstance(settings[name], kind)]
            if wrong or not all(isinstance(value, int | float) for value in settings["lengthscale"]):
                raise ValueError(f"{(wrong or ['lengthscale'])[0]} has the wrong type")
            return record
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a gpsample record ({error!r}): restore it, or remove it and give the settings"
        ) from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads {FORMAT_VERSION}: upgrade gpsample_torch"
    )
