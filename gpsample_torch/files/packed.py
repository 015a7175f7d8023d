"""Gzip, Parquet and Excel files, unpacked into a file that the other readers take. Its limits hold for the result."""

import contextlib
import csv
import gzip
import importlib
import io
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..runtime import host_memory
from .columns import choose_columns, tidy
from .layout import MOST_COLUMNS, MOST_ROWS

SUFFIXES = (".gz", ".parquet", ".xlsx")
_PIECE, _ROWS_AT_ONCE = 2**22, 4096


class _RefusalError(ValueError):
    pass


def _require_within(size: int, limit: int) -> None:
    if size > limit:
        raise _RefusalError(f"it unpacks to more than the limit of {limit / 2**30:g} GiB")


@contextlib.contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (_RefusalError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(f"it cannot be unpacked as a {path.suffix.lower()} file ({error}): save it again") from error


def _library(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise _RefusalError(f'reading it needs {name.split(".")[0]}: pip install "gpsample_torch[{extra}]"') from error


def _gunzip(path: Path, out: BinaryIO, limit: int) -> None:
    with gzip.open(path) as packed:
        while piece := packed.read(_PIECE):
            _require_within(out.tell() + len(piece), limit)
            out.write(piece)


@contextlib.contextmanager
def _parquet(path: Path, limit: int) -> Iterator[tuple[Any, list[str]]]:
    """The open file, and its columns' names without a data frame's index."""
    with _library("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        facts = file.metadata
        if facts.num_rows > MOST_ROWS or facts.num_columns > MOST_COLUMNS:
            raise _RefusalError(f"it is over the limit of {MOST_ROWS:,} rows and {MOST_COLUMNS:,} columns")
        stated = sum(facts.row_group(index).total_byte_size for index in range(facts.num_row_groups))
        _require_within(max(stated, facts.num_rows * facts.num_columns), limit)
        yield file, [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]


def _parquet_rows(path: Path, limit: int) -> Iterator[Iterable[Any]]:
    with _parquet(path, limit) as (file, names):
        yield names
        for batch in file.iter_batches(_ROWS_AT_ONCE, columns=names):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def parquet_numbers(path: Path, columns: str | None, limit: int) -> tuple[np.ndarray, list[str]] | None:
    """The coordinates and their names, with no text in between. None unless all are stored as finite numbers."""
    with _naming_damage(path), _parquet(path, limit) as (file, names):
        if len(set(names)) < len(names) or not all(map(tidy, names)):
            return None
        try:
            names = [names[index] for index in choose_columns(columns, names, len(names))] if columns else names
        except ValueError as error:
            raise _RefusalError(error) from error
        types, stored = _library("pyarrow.types", "parquet"), [file.schema_arrow.field(name).type for name in names]
        if not all(types.is_floating(kind) or types.is_integer(kind) for kind in stored):
            return None
        _require_within(size := 8 * file.metadata.num_rows * len(names), limit)
        host_memory.require(3 * size, f"reading {path}", "use fewer points")
        table = file.read(names)
        values = np.stack([table[name].to_numpy() for name in names], 1, dtype=np.float64)
    return (values, [tidy(name) for name in names]) if values.size and np.isfinite(values).all() else None


def _sheet_rows(path: Path, limit: int) -> Iterator[Iterable[Any]]:
    """Of the first sheet, with formulas as they were last worked out."""
    with zipfile.ZipFile(path) as archive:
        _require_within(sum(member.file_size for member in archive.infolist()), limit)
    with contextlib.closing(_library("openpyxl", "excel").load_workbook(path, read_only=True, data_only=True)) as book:
        book.worksheets[0].reset_dimensions()  # some programs state them wrongly
        yield from book.worksheets[0].iter_rows(values_only=True)


def _write_rows(rows: Iterator[Iterable[Any]], out: BinaryIO, limit: int) -> None:
    text, size = io.TextIOWrapper(out, encoding="utf-8", newline=""), 0
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        size += writer.writerow(row)
        _require_within(size, limit)
    text.detach()


def inner_suffix(path: Path) -> str:
    return Path(path.stem).suffix.lower() if path.suffix.lower() == ".gz" else ".csv"


@contextlib.contextmanager
def unpacked(path: Path, limit: int) -> Iterator[Path]:
    suffix = path.suffix.lower()
    with tempfile.TemporaryDirectory() as folder:
        with (target := Path(folder, "points" + inner_suffix(path))).open("wb") as out, _naming_damage(path):
            if suffix == ".gz":
                _gunzip(path, out, limit)
            else:
                _write_rows((_parquet_rows if suffix == ".parquet" else _sheet_rows)(path, limit), out, limit)
        yield target
