"""Reads the points out of a text table whose layout is known, and settles its decimal mark."""

import array
import math
import warnings
from typing import NamedTuple

import numpy as np

from .layout import Layout, LineError, cell_at, is_comment, is_legacy, width_of
from .numbers import is_missing, is_number, is_text, parse
from .text import Row

MOST_ROWS = 200_000_000


class Table(NamedTuple):
    values: np.ndarray
    kept: list[list[str]]
    """For each row, the cells that are carried along."""
    dropped: list[int]
    """The lines of the rows that lack a coordinate."""


def _plain(layout: Layout) -> np.ndarray | None:
    """By NumPy, if the body is nothing but rows of finite numbers. Anything else needs a closer look."""
    if layout.numeric != list(range(layout.columns_held)):
        return None
    delimiter = None if layout.delimiter == " " else layout.delimiter
    try:
        with warnings.catch_warnings(action="error"):
            table = np.loadtxt(
                layout.path, delimiter=delimiter, comments=None, skiprows=layout.start - 1, encoding=layout.encoding,
                ndmin=2,
            )  # fmt: skip
    except (ValueError, Warning):
        return None
    if table.shape[1] != layout.columns_held or len(table) > MOST_ROWS or not np.isfinite(table).all():
        return None
    return table if layout.chosen == layout.numeric else np.ascontiguousarray(table[:, layout.chosen])


def read_table(layout: Layout, decimal: str | None) -> Table:
    if decimal != "comma" and not layout.kept and (plain := _plain(layout)) is not None:
        return Table(plain, [], [])
    if decimal:
        return _parse(layout, decimal)[0]
    readings, errors = [], []
    for mark in ("point", "comma"):
        try:
            readings.append(_parse(layout, mark))
        except LineError as error:
            errors.append(error)
            continue
        if readings[0][1] is None:
            break
    if not readings:
        raise max(errors, key=lambda error: error.line)
    table, first_comma = readings[0]
    if len(readings) == 2 and first_comma:
        raise LineError(
            first_comma.line,
            f"{first_comma.cells[0]!r} may have a decimal comma or a thousands mark: give --decimal comma or point",
        )
    return table


def _kept_cell(layout: Layout, row: Row, column: int) -> str:
    in_words = layout.ends_in_words and column == layout.columns_held - 1
    cell = " ".join(row.cells[column:]) if in_words else cell_at(row, column)
    if is_legacy(cell):
        raise LineError(row.line, f"column {column + 1} is in an unknown code page: give --encoding to keep it")
    return cell


def _bad_cell(layout: Layout, row: Row, column: int, decimal: str) -> LineError:
    cell = cell_at(row, column)
    if column >= len(row.cells):
        cause = f"the row ends before column {column + 1}"
    elif not cell.strip():
        cause = f"column {column + 1} is empty"
    else:
        mixed = f" with a decimal {decimal}, as the rows above have" if is_number(cell) else ""
        cause = f"{cell[:40]!r} in column {column + 1} is not a finite number{mixed}"
    others = not layout.is_requested and len(layout.chosen) > 1
    choose = f", or if that is no coordinate, give --columns from {', '.join(layout.labels[:30])}" if others else ""
    drop = " (see --drop-incomplete)" * is_missing(cell)
    return LineError(row.line, f"{cause}: correct or drop the row{drop}{choose}")


def _parse(layout: Layout, decimal: str) -> tuple[Table, Row | None]:
    """The points, and the first of their cells that holds a comma."""
    values, first_comma, row, held = array.array("d"), None, None, layout.columns_held
    kept, dropped = list[list[str]](), list[int]()
    for row in layout.rows():
        if row.line < layout.start:
            continue
        point = [parse(cell_at(row, column), decimal) for column in layout.chosen]
        if is_comment(row) and (None in point or 0 in layout.numeric):
            continue
        if layout.drops_incomplete and any(is_missing(cell_at(row, column)) for column in layout.chosen):
            dropped.append(row.line)
            continue
        most = math.inf if layout.ends_in_words and is_text(cell_at(row, held - 1)) else held
        if len(row.cells) != held and not layout.numeric[-1] < width_of(row) <= most and None not in point:
            remedy = "quote any that hold the delimiter" if width_of(row) > held else "fill in or drop the row"
            raise LineError(row.line, f"there are {width_of(row)} fields, not {held}: {remedy}")
        for column, value in zip(layout.chosen, point, strict=True):
            if value is None:
                raise _bad_cell(layout, row, column, decimal)
            if first_comma is None and "," in row.cells[column]:
                first_comma = Row(row.line, [row.cells[column]])
            values.append(value)
        if layout.kept:
            kept.append([_kept_cell(layout, row, column) for column in layout.kept])
        if len(values) > MOST_ROWS * len(point):
            raise LineError(row.line, f"there are more rows than the limit of {MOST_ROWS:,}")
    if row and any(cell.strip(" :").casefold() in ("total", "totals", "sum") for cell in row.cells):
        raise LineError(row.line, "this looks like a row of totals, not a point: remove it")
    if not values:
        raise LineError(layout.start, "there are no points")
    return Table(np.frombuffer(values).reshape(-1, len(layout.chosen)), kept, dropped), first_comma
