"""Bytes to text, however the file was saved."""

import codecs
import logging
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from unicodedata import normalize

from tollway.errors import InputError, quoted

log = logging.getLogger("tollway")

_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874",
    "iso8859-2", "koi8-r", "mac-roman", "cp850", "cp437", "cp932", "gbk", "cp949", "big5",
)  # fmt: skip
_NOT_TEXT = {
    (b"\x1f\x8b", b"\xfd7zXZ", b"BZh91AY", b"PK\x03\x04"): "is compressed; unpack it first",
    (b"\xd0\xcf\x11\xe0",): "is an old or encrypted Office file; save it as CSV",
}
_WORKBOOK_PARTS = (b"xl/workbook.", b"opendocument.spreadsheet")
_BRITE_MODEL_LINE = re.compile(r"^[ \t]{0,8}Model\b.*", re.M | re.I)
"""The C++ generator ends it with a NUL."""


def decode(data: bytes, file: object, expected: Iterable[str] = ()) -> str:
    """Text whose lines end in `\\n`. Names that are `expected` in it can tell its code page."""
    if data.startswith(b"PK\x03\x04") and any(part in data for part in _WORKBOOK_PARTS):
        raise InputError("is a spreadsheet's workbook, not text; save the sheet as CSV")
    for starts, cause in _NOT_TEXT.items():
        if data.startswith(starts):
            raise InputError(cause)
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide or data.startswith(codecs.BOM_UTF8):
            raise InputError(f"byte {error.start}: not valid {error.encoding.upper()}") from None
        if b"\0" in data:
            raise InputError("is not a text file") from None
        _refuse_mixture(data, error.start)
        text = _decode_declared(data) or _decode_legacy(data, file, expected)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # DOS tools end a file with Ctrl-Z
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        text = _BRITE_MODEL_LINE.sub(lambda line: line[0].replace("\0", ""), text)
        if "\0" in text:
            raise InputError("is not a text file")
    if not text or text.isspace():
        raise InputError("is empty")
    return text.replace("\n\ufeff", "\n")  # files that were joined end to end


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_mixture(data: bytes, first_fault: int) -> None:
    """In a code page, the parts that are UTF-8 would turn into other letters."""
    text = data[: first_fault + 2**18].decode("utf-8", "replace")
    faults = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) - faults >= 2 * faults:
        line = data.count(b"\n", 0, first_fault) + 1
        raise InputError(f"line {line}: a byte is not UTF-8, unlike the rest of the file")


def _decode_declared(data: bytes) -> str | None:
    declared = re.match(rb"\s*<\?xml[^>]{0,60}encoding=[\"']([\w-]{1,30})", data)
    with suppress(LookupError, ValueError):
        return data.decode(declared[1].decode()) if declared else None
    return None


def _decode_legacy(data: bytes, file: object, expected: Iterable[str]) -> str:
    names = list(islice((name for name in expected if not name.isascii()), 200))
    sample = data[: 2**18]

    def names_found(code_page: str) -> int:
        text = sample.decode(code_page, "replace")
        return sum(name in text for name in names)

    code_page = max(_CODE_PAGES, key=names_found)
    try:
        text = data.decode(code_page)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line}: the encoding is unknown; save the file as UTF-8") from None
    if not names_found(code_page) and (first := re.search(r"[^\0-\x7f]", text)):
        around = text[max(first.start() - 20, 0) : first.end() + 20]
        log.warning(
            "%s: line %d: not UTF-8, so read as Windows-1252. If %s is wrong, save it as UTF-8.",
            file,
            line_at(text, first.start()),
            quoted(re.findall(r"\w*[^\0-\x7f]\w*", around)[0]),
        )
    return text


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def plain_key(key: str) -> str:
    """A key or a header without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, key[:200].casefold()))


def as_name(value: object) -> str:
    """A name, also one that a spreadsheet or a script stored as a number."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"should be a name, not {quoted(value)}")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


class Spellings:
    """Finds a name despite other spacing or another Unicode form, if only one name fits."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = set(names)
        self._loose: dict[str, str | None] = {}
        for name in self._exact:
            key = loosened(name)
            self._loose[key] = None if key in self._loose else name

    def find(self, name: str) -> str | None:
        return name if name in self._exact else self._loose.get(loosened(name))


def loosened(name: str) -> str:
    return " ".join(normalize("NFC", name[:1000]).replace("\u200b", "").split())
