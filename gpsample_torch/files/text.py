"""From a text file's bytes to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from .numbers import is_number

LONGEST_LINE = 2**22
SAMPLED_LINES = 1000
_BLOCK = 2**13  # characters, as many as the decoder takes at once

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def detect_encoding(path: Path) -> str:
    """Anything unmarked is read as UTF-8, with other bytes kept as they are: digits are the same in every code page."""
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY")):
        raise ValueError("line 1: this is a workbook, an archive or an array, not text; export it as CSV")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _blocks_of(path: Path, encoding: str) -> Iterator[list[str]]:
    """Whole lines, checked many at a time."""
    before = 0
    try:
        with path.open(encoding=encoding, errors="surrogateescape") as file:
            while text := file.read(_BLOCK) + file.readline(LONGEST_LINE + 1):
                lines = io.StringIO(text).readlines()
                if len(text) > LONGEST_LINE or any(mark in text for mark in "\0\ufeff\x1a"):
                    lines = [_checked(line, number, encoding) for number, line in enumerate(lines, before + 1)]
                before += len(lines)
                yield lines
    except UnicodeError as error:
        raise ValueError(
            f"after line {before} the text is not {encoding}: give --encoding, or save it again"
        ) from error
    except LookupError as error:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from error


def _checked(line: str, number: int, encoding: str) -> str:
    if len(line) > LONGEST_LINE:
        raise ValueError(f"line {number} is over the limit of {LONGEST_LINE:,} characters")
    if "\0" in line:
        raise ValueError(f"line {number} holds a zero byte, so this is not {encoding} text: give --encoding")
    return line.lstrip("\ufeff").rstrip("\x1a")


def lines_of(path: Path, encoding: str) -> Iterator[str]:
    return itertools.chain.from_iterable(_blocks_of(path, encoding))


def records_of(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line and its cells. Blank rows are among them."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(
        (re.sub(r'" +(?=[,;|\t]|$)', '"', line) if '" ' in line else line for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    start = 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start}: {error}; check its quotation marks") from error


def is_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def rows_of(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    return (Row(line, cells) for line, cells in records_of(lines, delimiter) if not is_blank(cells))


def _number_counts(lines: list[str], delimiter: str) -> list[int]:
    counts = []
    try:
        for row in rows_of(lines, delimiter):
            counts.append(sum(map(is_number, row.cells)) if len(row.cells) > 1 else 0)
    except ValueError:  # the sample may end inside a quotation, or this is the wrong delimiter
        pass
    return counts


def detect_delimiter(lines: Iterable[str], suffix: str) -> str:
    """The first that cuts numbers out of most rows. Commas come late, since they may be decimal marks."""
    sample = list(itertools.islice((line for line in lines if line.strip()), SAMPLED_LINES // 5))
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE)):
        return declared[1]
    rows = {delimiter: sum(map(bool, _number_counts(sample, delimiter))) for delimiter in "\t;|, "}
    expected = "\t" if suffix == ".tsv" else ","
    for delimiter in "\t;|,":
        if rows[delimiter] and 2 * rows[delimiter] >= max(rows.values()):
            if delimiter == "," and _spaces_split_decimal_commas(sample):
                return " "
            return delimiter
    whole_lines = sum(is_number(line.strip()) for line in sample)
    return (
        " "
        if rows[" "] > max(whole_lines, 1) or (rows[" "] and not whole_lines and suffix in (".txt", ".dat", ".xyz"))
        else expected
    )


def _spaces_split_decimal_commas(sample: list[str]) -> bool:
    return 2 * sum(bool(re.fullmatch(r"\s*-?\d+,\d+(\s+-?\d+,\d+)+\s*", line)) for line in sample) > len(sample)
