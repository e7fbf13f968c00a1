"""Split the lines of an edge list into columns, at whichever separator it has."""

import csv
import re
from typing import NamedTuple

from tollway.errors import InputError
from tollway.formats.topologies.raw_graph import MAX_RECORDS, UnknownFormatError, content_lines

Row = tuple[str, list[str]]
"""A line's place and its cells."""
Rows = list[Row]

_ROCKETFUEL = re.compile(r"\S+\+\S+\s+\S+\s+[0-9.]+")
_COMMENT_MARKS = ("#", "%", "//", "sep=")


class TextColumns(NamedTuple):
    rows: Rows
    comment: Row | None
    """The comment just above the rows, which may name the columns."""
    keeps_empty_cells: bool
    usual_mark: str
    is_rocketfuel: bool


def split_columns(text: str) -> TextColumns:
    if text.count("\n") > MAX_RECORDS:
        raise InputError(f"more lines than the limit of {MAX_RECORDS:,} for an edge list")
    lines: list[tuple[str, str]] = []
    comment = None
    for place, line in content_lines(text, comments=()):
        if not line.startswith(_COMMENT_MARKS):
            lines.append((place, line))
        elif not lines and (words := re.findall(r"[^\s,;#%/]+", line)):
            comment = place, words
    rocketfuel = bool(lines) and all(_is_rocketfuel(line) for _, line in lines[:3])
    separator = None if rocketfuel else _separator([line for _, line in lines[:50]])
    rows = [(place, _split(place, line, separator)) for place, line in lines]
    rows = [row for row in rows if any(row[1])]
    if aligned := separator == "\t" and _is_aligned(rows):
        rows = [(place, list(filter(None, fields))) for place, fields in rows]
    keeps_empty_cells = separator is not None and not aligned
    usual_mark = "," if separator == ";" else "."
    return TextColumns(rows, comment if rows else None, keeps_empty_cells, usual_mark, rocketfuel)


def _is_rocketfuel(line: str) -> bool:
    return len(line) < 400 and bool(_ROCKETFUEL.fullmatch(line))


def _is_aligned(rows: Rows) -> bool:
    """Whether several tabs only line up the columns. In a true table, a header has no gaps."""
    widest_full = max((len(fields) for _, fields in rows if all(fields)), default=0)
    return any(len(fields) > widest_full for _, fields in rows)


def _separator(lines: list[str]) -> str | None:
    """The mark that most lines have; None stands for white space."""
    heads = [line.partition(" {")[0].partition(" #")[0] for line in lines]
    heads = [head for head in heads if not head.isdecimal()]  # a count has no separator
    for mark in "\t;,":
        # In `a b 1,5` the comma belongs to the number.
        having = [head for head in heads if mark in head and not _has_decimal_comma(head, mark)]
        if len(having) > len(heads) / 2:
            return mark
    return None


def _has_decimal_comma(line: str, mark: str) -> bool:
    fields = line.split()
    return mark == "," and len(fields) == 3 and line.count(",") == 1 and fields[2][0].isdigit()


def _split(place: str, line: str, separator: str | None) -> list[str]:
    line, brace, dictionary = re.split(" #|\t#\\s", line, maxsplit=1)[0].partition(" {")
    if separator is None or (separator == "\t" and "\t" not in line):
        separator, line = " ", " ".join(line.split())
    try:
        [fields] = csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True)
    except csv.Error as error:
        raise UnknownFormatError(
            f"{place}: a quote is out of place or not closed ({error})"
        ) from None
    return [field.strip() for field in fields] + (["{" + dictionary.strip()] if brace else [])
