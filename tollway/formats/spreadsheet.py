"""Keep users' text from becoming a formula when a spreadsheet opens a CSV file."""

import re

# An apostrophe marks a cell as text. Risky text that already has one gets another, so that the
# mark can always be taken off again.
RISKY_START = r"^('*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]))"
_is_risky = re.compile(RISKY_START).match


def as_text_cell(text: str) -> str:
    """`text` as it should stand in a CSV cell, before quoting."""
    return f"'{text}" if _is_risky(text) else text


def from_text_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _is_risky(cell) else cell
