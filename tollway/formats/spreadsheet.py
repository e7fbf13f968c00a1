"""CSV cells that a spreadsheet shows as they are meant: text as text, and amounts without noise."""

import re
from codecs import BOM_UTF8
from math import isclose, isnan
from pathlib import Path

_FORMULA_SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
MAY_BE_RISKY = rf"{_FORMULA_SIGN}|[\t\r\n]"
"""Text without a match needs no mark."""
# An apostrophe marks a cell as text. A spreadsheet that splits at semicolons or tabs also begins
# a cell inside ours, whatever the quotes. Risky text that already has an apostrophe gets another,
# so that the mark can always be taken off again.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_FORMULA = rf"""['"\s\x1c-\x1f]{{0,400}}{_FORMULA_SIGN}"""
_UNMARKED = re.compile(rf"{_CELL_START}(?={_FORMULA})|^(?='*[\t\r\n])")
_MARK = re.compile(rf"{_CELL_START}'(?={_FORMULA})|^'(?='*[\t\r\n])")
_may_be_risky = re.compile(MAY_BE_RISKY).search


def as_text_cell(text: str) -> str:
    """`text` as it should stand in a CSV cell, before quoting.

    >>> as_text_cell("=1+1"), as_text_cell("a;=1+1"), as_text_cell("a;b-c")
    ("'=1+1", "a;'=1+1", 'a;b-c')
    """
    return _UNMARKED.sub("'", text) if _may_be_risky(text) else text


def from_text_cell(cell: str) -> str:
    return _MARK.sub("", cell) if "'" in cell else cell


def as_cell(value: object) -> object:
    """What `csv.writer` should get for a value of a result. Only rounding noise is dropped.

    >>> as_cell(60.567499999999995), as_cell(1 / 3), as_cell(True)
    (60.5675, 0.3333333333333333, 'true')
    """
    if isinstance(value, str):
        return as_text_cell(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        short = float(f"{value:.11g}")
        return short if isclose(short, value, rel_tol=1e-13) else None if isnan(value) else value
    return value


def byte_order_mark(path: str | Path) -> bytes:
    """Excel reads UTF-8 only after this mark, but many programs take it for part of the header."""
    return BOM_UTF8 if str(path).lower().endswith(".excel.csv") else b""
