"""Numbers as people write them."""

import contextlib
import datetime
import math
import re
from collections.abc import Sequence

import numpy as np

MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "-",
    "--",
    "?",
    ".",
    "inf",
    "-inf",
    "+inf",
    "infinity",
    "-infinity",
}

_SPACES = " '\u00a0\u202f\u2009\u2019"


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_STYLES = {
    "point": (_grammar(".", ","), str.maketrans("", "", "," + _SPACES)),
    "comma": (_grammar(",", "."), str.maketrans(",", ".", "." + _SPACES)),
}
_ISO_DATE, _SECONDS_A_DAY = re.compile(r"\d{4}([-/])\d\d\1\d\d", re.ASCII), 86_400
_SIMPLE_DATES = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?\0)+", re.ASCII)
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1(?:\d\d){1,2}(?:[T ].*)?", re.ASCII)
_WITH_UNIT = re.compile(r"[^\w\s]{0,2}\s?\d[\d.,]*\s?(?:[^\w\s]{1,2}\s?[A-Za-z]?|[A-Za-z]{1,3})?|[-\d].*°.*")


def days_of(cell: str) -> float | None:
    """Since 1970-01-01, for an ISO date or time. One with no zone is taken as UTC."""
    if not _ISO_DATE.match(cell := cell.strip()):
        return None
    try:
        moment = datetime.datetime.fromisoformat(cell.replace("/", "-"))
    except ValueError:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp() / _SECONDS_A_DAY


def parse(cell: str, decimal: str) -> float | None:
    """The finite number or the date in `cell`, if the decimal mark is a "point" or a "comma"."""
    if not (decimal == "point" and _PLAIN.fullmatch(cell)):
        grammar, translation = _STYLES[decimal]
        cell = cell.strip().replace("\u2212", "-")
        if not grammar.fullmatch(cell):
            return days_of(cell)
        cell = cell.translate(translation)
    value = float(cell)
    return value if math.isfinite(value) else None


def _column_by_numpy(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """Only for spellings that it reads as `parse` does."""
    text = "\0".join(cells)
    if _SIMPLE_DATES.fullmatch(text + "\0"):
        return np.array(cells, dtype="datetime64[us]").astype(np.int64) / 1e6 / _SECONDS_A_DAY
    if not text.isascii() or "_" in text or (decimal == "comma" and "." in text):
        return None
    cells = text.replace(",", ".").split("\0") if decimal == "comma" else cells
    return np.array([cell or "nan" for cell in cells] if "" in cells else cells, dtype=np.float64)


def parse_column(cells: Sequence[str], decimal: str) -> np.ndarray:
    """As `parse` for each cell, but with NaN or infinity where that gives None."""
    with contextlib.suppress(ValueError):
        if (values := _column_by_numpy(cells, decimal)) is not None:
            return values
    return np.array([parse(cell, decimal) for cell in cells], dtype=np.float64)


def is_number(cell: str) -> bool:
    return any(parse(cell, decimal) is not None for decimal in _STYLES)


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def is_local_date(cell: str) -> bool:
    """Such as 01/02/2024, whose day and month cannot be told apart."""
    return bool(_YEAR_LAST.fullmatch(cell.strip()))


def has_unit(cell: str) -> bool:
    """Such as 12 km, 5% or 48.1°N: text, yet perhaps meant as a coordinate."""
    return is_text(cell) and bool(_WITH_UNIT.fullmatch(cell.strip()))
