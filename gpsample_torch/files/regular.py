"""Has NumPy read a text table in which each line is one whole row, with plain numbers for coordinates."""

import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np

from .layout import MOST_ROWS, Layout, is_total
from .text import rows_of

_DOUBTFUL_TEXT = re.compile('\0\\s|["\udc80-\udcff]')  # a leading space, a quotation mark, or a legacy code page
_NUMBER_STARTS = ["", *"+-.0123456789"]

_Columns = tuple[np.ndarray, list[list[str]]]


def read_regular(layout: Layout) -> _Columns | None:
    """The coordinates and the kept columns, or None if the table needs a closer look."""
    if layout.ends_in_words or set(layout.kept) & set(layout.chosen):
        return None
    try:
        with warnings.catch_warnings(action="error"):
            is_bare = layout.numeric == list(range(layout.columns_held)) and not layout.kept and layout.delimiter != " "
            found = (is_bare and _bare_numbers(layout)) or _with_text(layout)
    except (ValueError, Warning):
        return None
    return found if found and len(found[0]) <= MOST_ROWS and np.isfinite(found[0]).all() else None


def _bare_numbers(layout: Layout) -> _Columns | None:
    """NumPy opens the file itself, which takes little over half the time of handing it lines."""
    try:
        table = np.loadtxt(
            layout.path, delimiter=layout.delimiter, comments=None, skiprows=layout.start - 1, encoding=layout.encoding,
            ndmin=2,
        )  # fmt: skip
    except ValueError:
        return None
    return (np.ascontiguousarray(table[:, layout.chosen]), []) if table.shape[1] == layout.columns_held else None


def _with_text(layout: Layout) -> _Columns | None:
    count, last, is_spaced = 0, "", layout.delimiter == " "

    def counted_lines() -> Iterator[str]:
        nonlocal count, last
        for last in filter(str.strip, itertools.islice(layout.lines(), layout.start - 1, None)):
            if is_spaced and not last.isascii():
                raise ValueError("NumPy would split at a no-break space")
            count += 1
            yield last

    kinds = dict.fromkeys(range(layout.columns_held), "U1")  # enough to see a comment's mark
    kinds |= dict.fromkeys(layout.kept, "O") | dict.fromkeys(layout.chosen, "f8")
    table = np.loadtxt(
        counted_lines(), [(str(column), kind) for column, kind in kinds.items()], comments=None, ndmin=1,
        delimiter=None if is_spaced else layout.delimiter, quotechar='"',
    )  # fmt: skip
    # An open quotation swallows lines, which the count shows.
    if len(table) != count or any(map(is_total, rows_of([last], layout.delimiter))):
        return None
    values = np.stack([table[str(column)] for column in layout.chosen], 1)
    may_hold_comments = 0 in layout.numeric and 0 not in layout.chosen
    if may_hold_comments and not np.isin(table["0"].astype("U1"), _NUMBER_STARTS).all():
        return None
    kept = [table[str(column)].tolist() for column in layout.kept]
    return None if any(_DOUBTFUL_TEXT.search("\0".join(["", *cells])) for cells in kept) else (values, kept)
