"""Finds the header, the body and the coordinate columns of a text table, from its first rows."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .columns import choose_columns, tidy
from .headers import gslib_names, lined_up
from .numbers import days_of, has_unit, is_number, is_text
from .text import SAMPLED_LINES, Row, detect_delimiter, detect_encoding, lines_of, records_of, rows_of

MOST_ROWS, MOST_COLUMNS = 200_000_000, 100_000

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "cp949")


class Dialect(NamedTuple):
    """What the user has said about a file. None leaves it to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    """Lines at the top."""
    drop_incomplete: bool = False


class LineError(ValueError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(f"line {line}: {message}")
        self.line = line


def cell_at(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def width_of(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell.strip()) + 1


def is_comment(row: Row) -> bool:
    return row.cells[0].lstrip().startswith(("#", "%")) and not re.fullmatch(
        r"#(N/A|\w+[!?]|DIV/0!|#+)", row.cells[0].strip()
    )


def is_total(row: Row) -> bool:
    return any(cell.strip(" :").casefold() in ("total", "totals", "sum") for cell in row.cells)


def is_legacy(name: str) -> bool:
    return bool(re.search("[\udc80-\udcff]", name))


def _has_names(header: list[str], columns: str | None) -> bool:
    try:
        return bool(choose_columns(columns or "", header, 0))
    except ValueError:
        return False


class Layout:
    def __init__(self, path: Path, columns: str | None, dialect: Dialect, keep: str | None = None) -> None:
        self.path, self._dialect = path, dialect
        self.encoding = dialect.encoding or detect_encoding(path)
        self.delimiter = dialect.delimiter or detect_delimiter(self.lines(), path.suffix.lower())
        self.notes: list[str] = []
        self._first_lines = list(itertools.islice(self.lines(), dialect.skip + SAMPLED_LINES))
        declared = gslib_names(self._first_lines[dialect.skip :])
        if declared:
            self.delimiter = dialect.delimiter or " "
        skipped = dialect.skip + 2 + len(declared) if declared else 0
        rows = (row for row in rows_of(self.lines(), self.delimiter) if row.line > skipped)
        sample = list(itertools.islice(rows, SAMPLED_LINES))
        if any(len(row.cells) > MOST_COLUMNS for row in sample):
            raise ValueError(f"there are more columns than the limit of {MOST_COLUMNS:,}")
        self.numeric = self._numeric_columns(sample)
        above, body = self._split(sample)
        headers = [row for row in above if all(cell_at(row, column).strip() for column in self.numeric[1:])]
        self.start = body[0].line
        if len(above) > 1:
            self.notes.append(f"the points start on line {self.start}; the lines above are taken as titles and names")
        self.columns_held = Counter(map(width_of, body)).most_common(1)[0][0]
        self._check_commas(above, body)
        self.ends_in_words = False
        """Whether the last column is text, whose spaces look like more columns."""
        header = declared or self._header(headers or above[-1:] * (self.delimiter == " "), body, columns)
        if declared and len(declared) != self.columns_held:
            raise LineError(self.start, f"there are {self.columns_held} fields, but {len(declared)} names above")
        self.columns_held = max(self.columns_held, len(header))
        self.labels = [(tidy(header[c]) if c < len(header) else "") or str(c + 1) for c in range(self.columns_held)]
        self.is_requested = bool(columns)
        self.kept = self._requested(keep, header) if keep else []
        self.drops_incomplete = dialect.drop_incomplete
        self.chosen = self._requested(columns, header) if columns else self._unrequested(header, body)
        names = [header[column] if column < len(header) else "" for column in self.chosen]
        self.names = [tidy(name) for name in names] if all(tidy(n) and not is_legacy(n) for n in names) else None
        if dated := [self.labels[c] for c in self.chosen if days_of(cell_at(body[0], c)) is not None]:
            self.notes.append(
                f"the dates in {', '.join(dated)} are taken in days since 1970-01-01, as is a lengthscale"
            )
        if any(map(is_legacy, names)):
            self.notes.append("the column names are in an unknown code page and are left out; --encoding keeps them")

    def lines(self) -> Iterator[str]:
        """Those that are skipped are blank, so that the others keep their numbers."""
        lines = lines_of(self.path, self.encoding)
        return itertools.chain(("\n" for _ in itertools.islice(lines, self._dialect.skip)), lines)

    def body(self) -> Iterator[tuple[int, list[str]]]:
        """As `records_of`, from the first point on."""
        return itertools.dropwhile(lambda row: row[0] < self.start, records_of(self.lines(), self.delimiter))

    @staticmethod
    def _numeric_columns(sample: list[Row]) -> list[int]:
        """Those with no more text than numbers, among the rows that look like the table's body."""
        body = [row for row in sample if any(map(is_number, row.cells))]
        body = [row for row in body if not is_comment(row)] or body
        if not body:
            where = f"lines {sample[0].line} to {sample[-1].line} hold no numbers" if sample else "the file is empty"
            raise ValueError(f"{where}: give a table with a row for each point")
        numbers = Counter(column for row in body for column, cell in enumerate(row.cells) if is_number(cell))
        texts = Counter(column for row in body for column, cell in enumerate(row.cells) if is_text(cell))
        width = Counter(map(width_of, body)).most_common(1)[0][0]
        numeric = [c for c in sorted(numbers) if numbers[c] >= texts[c] and (c < width or numbers[c] > 1)]
        if not numeric:
            raise LineError(body[0].line, "no column is mostly numbers: check the file, or give --delimiter")
        return numeric

    def _split(self, sample: list[Row]) -> tuple[list[Row], list[Row]]:
        """What stands above the body, and the body. A damaged first row belongs to the body, to be reported."""

        def is_names(row: Row) -> bool:
            cells = [cell_at(row, column) for column in self.numeric]
            return not any(map(is_number, cells)) and all(map(is_text, cells[1:] or cells))

        def is_point(row: Row) -> bool:
            return all(is_number(cell_at(row, column)) for column in self.numeric)

        first_point = next((index for index, row in enumerate(sample) if is_point(row)), len(sample) - 1)
        start = max((index + 1 for index in range(first_point) if is_names(sample[index])), default=0)
        has_names = start > 0
        while start < first_point and (is_comment(sample[start]) or (not has_names and self._is_title(sample[start]))):
            start += 1
        if not has_names:
            start += self._numbers_are_names(sample[start:])
        if start == len(sample):
            raise LineError(sample[-1].line, "there are no points under this header")
        return sample[:start], sample[start:]

    @staticmethod
    def _is_title(row: Row) -> bool:
        return not any(map(is_number, row.cells)) and any(map(is_text, row.cells))

    def _numbers_are_names(self, rows: list[Row]) -> bool:
        if self._dialect.header is not None:
            return self._dialect.header
        first = [cell.strip() for cell in rows[0].cells if cell.strip()]
        counts_up = first == [str(index) for index in range(len(first))] and len(first) > 1
        if (
            counts_up
            and len(rows) > 1
            and not any(all(re.fullmatch(r"\s*-?\d*\s*", c) for c in r.cells) for r in rows[1:])
        ):
            raise LineError(
                rows[0].line, f"{','.join(first[:4])} may be column names or a point: give --header yes or no"
            )
        return False

    def _check_commas(self, above: list[Row], body: list[Row]) -> None:
        """Unquoted decimal commas look just like twice as many columns of whole numbers."""
        cells = [cell for row in body if not self._is_title(row) for cell in row.cells]
        if self.delimiter != "," or self._dialect.delimiter or not all(re.fullmatch(r"-?\d+", cell) for cell in cells):
            return
        narrow_header = above and width_of(above[-1]) < self.columns_held
        padded = any(re.fullmatch(r"0\d+", cell) for row in body for cell in row.cells[1::2])
        expected = self._dialect.decimal == "comma" or self.path.suffix.lower() == ".tsv"
        if self.columns_held % 2 == 0 and (narrow_header or padded or expected):
            raise LineError(
                body[0].line,
                f"the commas in {','.join(body[0].cells[:4])} may part columns or be decimal marks: "
                "give --delimiter ',' for columns, or --delimiter ';' for one column of decimals",
            )

    def _lined_up(self, row: Row, body: list[Row]) -> list[str] | None:
        if row.line > len(self._first_lines) or body[0].line > len(self._first_lines):
            return row.cells if width_of(row) == self.columns_held else None
        lines = self._first_lines[row.line - 1], self._first_lines[body[0].line - 1]
        widths = [width_of(own) for own in body if not is_comment(own)]
        return lined_up(row.cells, lines, self.delimiter, widths=widths or [self.columns_held], numeric=self.numeric)

    def _header(self, candidates: list[Row], body: list[Row], columns: str | None) -> list[str]:
        """The row above the body that has the requested names, or else the last that lines up with the body."""
        found = [(row, self._lined_up(row, body)) for row in candidates if not row.cells[0].lower().startswith("sep=")]
        header = next((next(self._decodings(cells)) for _, cells in reversed(found) if cells), [])
        for row, aligned in reversed(found if columns else []):
            if named := next((own for own in self._decodings(aligned or row.cells) if _has_names(own, columns)), None):
                if not aligned:
                    size = "narrower" if width_of(row) < self.columns_held else "wider"
                    raise LineError(row.line, f"the header is {size} than the rows: give --columns as numbers")
                header = named
                break
        self.ends_in_words = self.delimiter == " " and len(header) > self.numeric[-1] + 1
        self.columns_held = len(header) if self.ends_in_words else self.columns_held
        return header

    @staticmethod
    def _decodings(cells: list[str]) -> Iterator[list[str]]:
        """A name that the user typed tells which code page the header is in."""
        cells = [
            cells[0].lstrip("#% ") if is_comment(Row(0, cells)) and cells[0].strip() != "#" else cells[0],
            *cells[1:],
        ]
        yield cells
        for page in _CODE_PAGES * any(map(is_legacy, cells)):
            yield [cell.encode("utf-8", "surrogateescape").decode(page, "replace") for cell in cells]

    def _requested(self, columns: str, header: list[str]) -> list[int]:
        try:
            return choose_columns(columns, header, self.columns_held)
        except ValueError as error:
            raise ValueError(f"above line {self.start}, {error}") from error

    def _unrequested(self, header: list[str], body: list[Row]) -> list[int]:
        if not (chosen := [column for column in self.numeric if column not in self.kept]):
            raise ValueError("--keep leaves no column of numbers for the coordinates")
        numbered = all(cell_at(row, 0).strip().isdecimal() for row in body) and 0 in chosen
        if header and not header[0].strip() and numbered and len(chosen) > 1:  # a data frame's index
            chosen.remove(0)
        ignored = [column for column in range(self.columns_held) if column not in chosen + self.kept]
        for column in ignored:
            doubtful = [row for row in body if has_unit(cell_at(row, column)) or is_number(cell_at(row, column))]
            if column not in self.numeric and 2 * len(doubtful) > len(body):
                cell = next(row for row in doubtful if is_text(cell_at(row, column)))
                raise LineError(
                    cell.line,
                    f"{cell_at(cell, column)!r} may be a coordinate: leave only the number, or give --columns",
                )
        if ignored:
            labels = [(tidy(header[c]) if c < len(header) else "") or f"column {c + 1}" for c in chosen]
            self.notes.append(
                f"the coordinates are {', '.join(labels[:20])}; other columns are left out (see --columns)"
            )
        return chosen
