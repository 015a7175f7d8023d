"""Matches --columns to a file's columns."""

import csv
import unicodedata


def tidy(name: str) -> str:
    """Without stray spaces, and without characters that do not print."""
    return " ".join("".join(c for c in name if c.isprintable() or c.isspace()).split())


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", tidy(name)).casefold().replace(" ", "").replace("_", "")


def choose_columns(request: str, header: list[str], width: int) -> list[int]:
    """Names match whatever their case and spaces. A whole number that is no name counts from 1."""
    chosen = []
    for wanted in next(csv.reader([tidy(request)], skipinitialspace=True), [""]):
        matches = [index for index, name in enumerate(header) if _key(name) and _key(name) == _key(wanted)]
        if len(matches) > 1:
            matches = [index for index in matches if tidy(header[index]) == tidy(wanted)] or matches
        if len(matches) > 1:
            raise ValueError(
                f"columns {[index + 1 for index in matches]} are all named {wanted!r}: give the number of one"
            )
        if not matches and not (wanted.strip().isdecimal() and 1 <= int(wanted) <= width):
            known = f"the header has {', '.join(map(tidy, header[:30]))}" if header else "there is no header"
            raise ValueError(f"no column is named {wanted.strip()!r}: {known}, and columns count from 1 to {width}")
        chosen.append(matches[0] if matches else int(wanted) - 1)
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"--columns {request} names a column twice")
    return chosen
