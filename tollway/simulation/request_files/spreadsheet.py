"""Keep users' text from becoming a formula when a spreadsheet opens a CSV file."""

import re

# An apostrophe marks a cell as text. Text that already looks marked gets one more, so that the
# mark can always be taken off again.
_RISKY = r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])"  # noqa: RUF001
RISKY_START = f"^({_RISKY})"
MARKED_START = f"^'({_RISKY})"
_risky = re.compile(RISKY_START).match


def as_text_cell(text: str) -> str:
    """`text` as it should stand in a CSV cell, before quoting."""
    return f"'{text}" if _risky(text) else text
