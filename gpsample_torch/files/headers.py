"""Matches a header's names to the body's columns, where that can be done beyond doubt."""

import re
from collections import Counter
from collections.abc import Sequence

from .numbers import is_number, is_text


def gslib_names(lines: Sequence[str]) -> list[str]:
    """A GSLIB file has a title, the number of columns, and a line for each one's name. Empty for any other file."""
    count = lines[1].split()[:1] if len(lines) > 3 else []
    if not (count and count[0].isascii() and count[0].isdecimal() and len(count[0]) < 6):
        return []
    names, first = [line.strip() for line in lines[2 : 2 + int(count[0])]], lines[2 + int(count[0]) :][:1]
    has_points = bool(first) and bool(first[0].split()) and all(map(is_number, first[0].split()))
    plain = all(is_text(name) and not re.match(r"[-+.\d#]", name) for name in names)
    return names if has_points and plain and not is_number(lines[0].strip()) else []


def _between_spaces(line: str, cells: list[str]) -> list[list[str]]:
    """The ways to read names that may hold spaces themselves, the most telling first."""
    line = line.strip().lstrip("#%").strip()
    with_units = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
    if '"' in line:
        return [cells]
    return [re.split(r"\s*[,;]\s*", line), re.split(r"\s{2,}|\t", line), with_units, cells]


def lined_up(
    cells: list[str], lines: tuple[str, str], delimiter: str, *, widths: Sequence[int], numeric: Sequence[int]
) -> list[str] | None:
    """One name for each column, or None. `lines` are the header's and the first row's, as they are in the file."""
    width, needed = Counter(widths).most_common(1)[0][0], numeric[-1] + 1
    if cells[0].strip() in ("#", "%") and (delimiter == " " or len(cells) > width):
        cells = cells[1:]
    named = max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)
    if named == width - 1 and len(set(widths)) == 1 and all(line.lstrip().startswith('"') for line in lines):
        return ["", *cells]  # R quotes its row names, and gives them no name
    if delimiter != " ":
        return cells if len(cells) >= width and named >= needed else None
    ways = _between_spaces(lines[0], cells)
    if exact := next((names for names in ways if len(names) == width), None):
        return exact
    # Rows of several widths end in words, if all that lies under the last name and beyond is text.
    in_words = len(set(widths)) > 1 and needed < len(cells) <= max(widths) and len(cells) >= min(widths)
    return cells if in_words and all(len(names) in (1, len(cells)) for names in ways) else None
