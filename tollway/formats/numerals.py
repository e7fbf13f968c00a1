"""Numbers as people write them: `12.5`, `12,5`, `1 200,50`, `1,200.50`, `1e3`."""

import re
from collections.abc import Iterable
from math import isfinite

from tollway.errors import InputError, quoted

_NOT_GIVEN = ("", "na", "n/a", "null", "none", "-")
_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789.,+-"}
_PLAIN_SIGNS = _FULL_WIDTH | {ord("−"): ord("-")}
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"
        rf"|[+-]?[1-9][0-9]{{0,2}}(?P<gap>[{other}'’_ \u00a0\u202f\u2009])[0-9]{{3}}"  # noqa: RUF001
        rf"(?:(?P=gap)[0-9]{{3}})*(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}


def _readings(text: str) -> dict[str, float]:
    """What `text` means with a decimal point, and with a decimal comma."""
    text = text.strip().translate(_PLAIN_SIGNS)
    readings = {}
    for mark, spelling in _SPELLINGS.items():
        if found := spelling.fullmatch(text):
            digits = text.replace(found["gap"], "") if found["gap"] else text
            readings[mark] = float(digits.replace(mark, "."))
    return readings


def is_not_given(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in _NOT_GIVEN)


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_readings(cell[:100]))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def decimal_mark(cells: Iterable[object], usual: str) -> str | None:
    """The mark that the unambiguous numbers use; `usual` without any, None if they disagree."""
    marks: set[str] = set()
    for cell in cells:
        can_tell = isinstance(cell, str) and any(mark in cell for mark in {".", ","} - marks)
        if can_tell and len(readings := _readings(str(cell))) == 1:
            marks.update(readings)
    if not marks:
        return f"{usual}?"
    return marks.pop() if len(marks) == 1 else None


def as_number(value: object, mark: str | None = ".?") -> float:
    """A finite number. `mark` settles `1,234`; one that ends in `?` is a guess, and is trusted
    for fractions only, never to make a number a thousand times larger.
    """
    readings: dict[str, float] = {}
    if isinstance(value, str):
        readings = _readings(value)
    elif isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308:
        return float(value)
    if not readings or not all(map(isfinite, readings.values())):
        raise InputError(f"should be a number, not {quoted(value)}")
    if len(set(readings.values())) == 1:
        return readings.popitem()[1]
    if mark and (mark in readings or mark[0] in str(value)):
        return readings[mark[0]]
    small, large = sorted(readings.values(), key=abs)
    raise InputError(
        f"{quoted(value)} could mean {small:g} or {large:g}; write {small:.4f} or {large:g}"
    )
