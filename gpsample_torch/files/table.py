"""Reads the points out of a text table whose layout is known, and settles its decimal mark."""

import array
import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from .layout import MOST_ROWS, Layout, LineError, cell_at, is_comment, is_legacy, is_total, width_of
from .numbers import is_local_date, is_missing, is_number, is_text, parse_column
from .regular import read_regular
from .text import Row, is_blank

_CELLS_AT_ONCE, _FEWEST_ROWS = 1024, 32  # enough to repay NumPy's calls, and few enough to stay in the cache

Records = list[tuple[int, list[str]]]
"""Rows as plain pairs of a line and cells, which are much quicker to make than `Row`."""


class Table(NamedTuple):
    values: np.ndarray
    kept: list[list[str]]
    """The cells of each column that is carried along."""
    dropped: list[int]
    """The lines of the rows that lack a coordinate."""


def read_table(layout: Layout, decimal: str | None) -> Table:
    if decimal != "comma" and (found := read_regular(layout)) is not None:
        return Table(*found, [])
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


def _bad_cell(layout: Layout, row: Row, column: int, decimal: str) -> LineError:
    cell = cell_at(row, column)
    if is_local_date(cell):
        return LineError(
            row.line, f"{cell[:40]!r} is a date that does not start with its year: save the dates as YYYY-MM-DD"
        )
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


def _holds_a_point(layout: Layout, row: Row, is_read: list[bool], decimal: str, dropped: list[int]) -> bool:
    """For a row that is unlike the usual one. `is_read` tells which of its coordinates are numbers."""
    if is_blank(row.cells) or (is_comment(row) and (not all(is_read) or 0 in layout.numeric)):
        return False
    if layout.drops_incomplete and any(is_missing(cell_at(row, column)) for column in layout.chosen):
        dropped.append(row.line)
        return False
    if not all(is_read):
        raise _bad_cell(layout, row, layout.chosen[is_read.index(False)], decimal)
    held = layout.columns_held
    most = math.inf if layout.ends_in_words and is_text(cell_at(row, held - 1)) else held
    if len(row.cells) != held and not layout.numeric[-1] < width_of(row) <= most:
        remedy = "quote any that hold the delimiter" if width_of(row) > held else "fill in or drop the row"
        raise LineError(row.line, f"there are {width_of(row)} fields, not {held}: {remedy}")
    return True


def _column(rows: Records, column: int) -> list[str]:
    return [cells[column] if column < len(cells) else "" for _, cells in rows]


def _points_among(layout: Layout, rows: Records, decimal: str, dropped: list[int]) -> tuple[np.ndarray, Records]:
    """The coordinates, and the rows that hold them. Whole columns are converted, and only odd rows looked at."""
    values = np.stack([parse_column(_column(rows, column), decimal) for column in layout.chosen], 1)
    is_read, held = np.isfinite(values), layout.columns_held
    is_point = is_read.all(1) & [len(cells) == held for _, cells in rows]
    if re.search("[#%]", "".join(first := _column(rows, 0))):
        is_point &= [not cell.lstrip().startswith(("#", "%")) for cell in first]
    for index in np.flatnonzero(~is_point).tolist():
        is_point[index] = _holds_a_point(layout, Row(*rows[index]), is_read[index].tolist(), decimal, dropped)
    return values[is_point], list(itertools.compress(rows, is_point.tolist()))


def _first_comma(layout: Layout, rows: Records) -> Row | None:
    if not any("," in "".join(_column(rows, column)) for column in layout.chosen):
        return None
    return next(Row(line, [cells[c]]) for line, cells in rows for c in layout.chosen if "," in cells[c])


def _kept_cells(layout: Layout, rows: Records, column: int) -> list[str]:
    in_words = layout.ends_in_words and column == layout.columns_held - 1
    kept = [" ".join(cells[column:]) for _, cells in rows] if in_words else _column(rows, column)
    if is_legacy("".join(kept)):
        line = next(line for (line, _), cell in zip(rows, kept, strict=True) if is_legacy(cell))
        raise LineError(line, f"column {column + 1} is in an unknown code page: give --encoding to keep it")
    return kept


def _parse(layout: Layout, decimal: str) -> tuple[Table, Row | None]:
    """The points, and the first of their cells that holds a comma."""
    values, first_comma, last, body = array.array("d"), None, None, layout.body()
    kept, dropped = [list[str]() for _ in layout.kept], list[int]()
    while rows := list(itertools.islice(body, max(_FEWEST_ROWS, _CELLS_AT_ONCE // layout.columns_held))):
        last = next((Row(*row) for row in reversed(rows) if not is_blank(row[1])), last)
        points, holding = _points_among(layout, rows, decimal, dropped)
        values.frombytes(points.tobytes())
        first_comma = first_comma or _first_comma(layout, holding)
        for column, cells in zip(layout.kept, kept, strict=True):
            cells += _kept_cells(layout, holding, column)
        if len(values) > MOST_ROWS * len(layout.chosen):
            raise LineError(rows[-1][0], f"there are more rows than the limit of {MOST_ROWS:,}")
    if last and is_total(last):
        raise LineError(last.line, "this looks like a row of totals, not a point: remove it")
    if not values:
        raise LineError(layout.start, "there are no points")
    return Table(np.frombuffer(values).reshape(-1, len(layout.chosen)), kept, dropped), first_comma
