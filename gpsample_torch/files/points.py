"""Points from a file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..runtime import host_memory
from .columns import choose_columns
from .layout import MOST_COLUMNS, Dialect, Layout
from .table import MOST_ROWS, read_table

MOST_BYTES = {".npy": 64 * 2**30, **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".xyz"), 4 * 2**30)}


class Points(NamedTuple):
    values: np.ndarray
    names: list[str] | None
    notes: list[str]
    """What the user should know about how the file was read."""


def read_points(path: Path, columns: str | None = None, dialect: Dialect | None = None) -> Points:
    """A finite float64 (n, d), or a ValueError that names the place and the cause."""
    suffix = path.suffix.lower()
    if suffix not in MOST_BYTES:
        raise ValueError(f"{path}: only {', '.join(MOST_BYTES)} are read; save it as one of those")
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file")
    if (size := path.stat().st_size) > MOST_BYTES[suffix]:
        raise ValueError(
            f"{path}: at {size / 2**30:.1f} GiB it is over the limit of {MOST_BYTES[suffix] >> 30} GiB for {suffix}"
        )
    try:
        if suffix == ".npy":
            return _read_npy(path, columns)
        dialect = dialect or Dialect()
        layout = Layout(path, columns, dialect)
        return Points(read_table(layout, dialect.decimal), layout.names, layout.notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read_npy(path: Path, columns: str | None) -> Points:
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
    chosen = choose_columns(columns, fields, len(parts)) if columns else numeric
    if not chosen or not set(chosen) <= set(numeric):
        raise ValueError(f"the array holds {array.dtype}; save real numbers")
    host_memory.require(16 * len(array) * len(chosen), f"reading {path}", "use fewer points")
    values = np.ascontiguousarray(np.stack([parts[index] for index in chosen], 1, dtype=np.float64, casting="unsafe"))
    if not (finite := np.isfinite(values).all(1)).all():
        raise ValueError(f"row {finite.argmin() + 1} holds NaN or infinity: correct or drop it")
    return Points(values, [fields[index] for index in chosen] if fields else None, [])
