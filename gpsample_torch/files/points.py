"""Points from a file."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..runtime import host_memory
from . import packed
from .columns import choose_columns
from .layout import MOST_COLUMNS, MOST_ROWS, Dialect, Layout
from .table import read_table

MOST_BYTES = {".npy": 64 * 2**30, **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".xyz"), 4 * 2**30)}
_LISTED = 10  # dropped rows


class Kept(NamedTuple):
    """Columns that are carried along as text."""

    names: list[str]
    columns: list[list[str]]


NONE_KEPT = Kept([], [])


class Points(NamedTuple):
    values: np.ndarray
    names: list[str] | None
    notes: list[str]
    """What the user should know about how the file was read."""
    kept: Kept = NONE_KEPT
    dropped: int = 0
    """Rows that lacked a coordinate."""


def read_points(
    path: Path, columns: str | None = None, dialect: Dialect | None = None, keep: str | None = None
) -> Points:
    """A finite float64 (n, d), or a ValueError that names the place and the cause."""
    is_packed, dialect = path.suffix.lower() in packed.SUFFIXES, dialect or Dialect()
    if (suffix := packed.inner_suffix(path) if is_packed else path.suffix.lower()) not in MOST_BYTES:
        known = f"{', '.join(MOST_BYTES)}, those with .gz, .parquet and .xlsx"
        raise ValueError(f"{path}: only {known} are read; save it as one of those")
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file")
    if (size := path.stat().st_size) > (limit := MOST_BYTES[suffix]):
        raise ValueError(f"{path}: at {size / 2**30:.1f} GiB it is over the limit of {limit >> 30} GiB for {suffix}")
    if is_packed and path.suffix.lower() != ".gz":
        dialect = dialect._replace(encoding="utf-8", delimiter=",")
        dialect = dialect._replace(header=True, skip=0) if path.suffix.lower() == ".parquet" else dialect
    try:
        if path.suffix.lower() == ".parquet" and not keep and (found := packed.parquet_numbers(path, columns, limit)):
            return Points(*found, [])
        with packed.unpacked(path, limit) if is_packed else contextlib.nullcontext(path) as plain:
            return (_read_npy if suffix == ".npy" else _read_text)(plain, columns, dialect, keep)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _dropped_note(places: Sequence[int], unit: str) -> list[str]:
    listed = ", ".join(map(str, places[:_LISTED])) + ", ..." * (len(places) > _LISTED)
    return [f"dropped {len(places):,} incomplete row{'s' * (len(places) > 1)}, at {unit} {listed}"] * bool(places)


def _read_text(path: Path, columns: str | None, dialect: Dialect, keep: str | None) -> Points:
    layout = Layout(path, columns, dialect, keep)
    values, cells, dropped = read_table(layout, dialect.decimal)
    kept = Kept([layout.labels[column] for column in layout.kept], cells)
    return Points(values, layout.names, layout.notes + _dropped_note(dropped, "line"), kept, len(dropped))


def _read_npy(path: Path, columns: str | None, dialect: Dialect, keep: str | None) -> Points:
    if dialect.skip:
        raise ValueError("--skip is for lines of text, and this is an array")
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # which never unpickles
    except Exception as error:  # a damaged header fails in many ways
        raise ValueError(f"not a whole .npy array of numbers, and pickles are never read ({error})") from error
    fields = list(array.dtype.names or [])
    if array.ndim not in ((1,) if fields else (1, 2)) or array.size == 0:
        raise ValueError(f"the array has shape {array.shape}; save a non-empty one of shape (n, d) or (n,)")
    if len(array) > MOST_ROWS or array[0].size > MOST_COLUMNS:
        raise ValueError(
            f"the shape {array.shape} is over the limit of {MOST_ROWS:,} rows and {MOST_COLUMNS:,} columns"
        )
    parts = [array[name] for name in fields] if fields else list(array.reshape(len(array), -1).T)
    numeric = [index for index, part in enumerate(parts) if part.dtype.kind in "fiu" and part.ndim == 1]
    kept = choose_columns(keep, fields, len(parts)) if keep else []
    chosen = choose_columns(columns, fields, len(parts)) if columns else [i for i in numeric if i not in kept]
    if not chosen or not set(chosen) <= set(numeric):
        raise ValueError(f"the array holds {array.dtype}; save real numbers")
    host_memory.require(16 * len(array) * len(chosen), f"reading {path}", "use fewer points")
    values = np.ascontiguousarray(np.stack([parts[index] for index in chosen], 1, dtype=np.float64, casting="unsafe"))
    dropped = np.flatnonzero(~(finite := np.isfinite(values).all(1))) + 1
    if len(dropped) and not (dialect.drop_incomplete and finite.any()):
        raise ValueError(f"row {dropped[0]} holds NaN or infinity: correct or drop it (see --drop-incomplete)")
    labels = [fields[index] if fields else str(index + 1) for index in kept]
    cells = [parts[index][finite].astype(str).tolist() for index in kept]
    return Points(
        values[finite] if len(dropped) else values, [fields[index] for index in chosen] if fields else None,
        _dropped_note(dropped.tolist(), "row"), Kept(labels, cells), len(dropped),
    )  # fmt: skip
