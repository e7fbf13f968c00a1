"""Parse a table's cells: names, numbers, chains and matches. Every format ends here."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from tollway.admission.requests import (
    MAX_BANDWIDTH,
    MAX_CHAIN,
    MAX_DURATION,
    MAX_SLOT,
    NONE,
    Match,
    Requests,
    fill_ids,
)
from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import typed_for
from tollway.formats.numerals import as_number, decimal_mark, is_not_given
from tollway.formats.requests.headers import MATCH_PARTS, NUMBERS, REQUIRED
from tollway.formats.requests.json_records import Pairs
from tollway.formats.requests.table import Column, Table
from tollway.formats.spreadsheet import from_text_cell
from tollway.formats.text import Spellings, as_name
from tollway.formats.yaml_json import parse_tree
from tollway.topology.arrays import Floats, Ints, Objects
from tollway.topology.scenario import CHAIN_SEPARATOR, MAX_NAME, MAX_NUMBER, Scenario
from tollway.validation import validated


class _Limits(NamedTuple):
    lowest: float
    highest: float
    whole: bool = False

    def __str__(self) -> str:
        if self.whole:
            return f"a whole number from {self.lowest:,.0f} to {self.highest:,.0f}"
        return f"{'above 0' if self.lowest else '0 or more'} and at most {self.highest:g}"


_LIMITS = {
    "bandwidth": _Limits(float(np.nextafter(0, 1)), MAX_BANDWIDTH),
    "duration": _Limits(1, MAX_DURATION, whole=True),
    "slot": _Limits(0, MAX_SLOT, whole=True),
    "payment": _Limits(0, MAX_NUMBER),
    "max_delay": _Limits(0, MAX_NUMBER),
    "source_port": _Limits(1, 65535, whole=True),
    "destination_port": _Limits(1, 65535, whole=True),
}


def to_requests(table: Table, scenario: Scenario) -> Requests:
    if not len(table):
        return Requests.from_records(scenario, [])
    cells = _Cells(table)
    switch = _Names("switch", (each.name for each in scenario.switches), table.is_csv)
    function = _Names("function", (each.name for each in scenario.functions), table.is_csv)
    return Requests.from_columns(
        source=cells.positions("source", switch.position),
        destination=cells.positions("destination", switch.position),
        chain=cells.chains(function),
        bandwidth=cells.numbers("bandwidth"),
        duration=cells.numbers("duration"),
        slot=cells.numbers("slot", default=0),
        payment=cells.numbers("payment"),
        max_delay=cells.numbers("max_delay", default=np.inf),
        match=cells.matches(),
        id=cells.ids(),
    )


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


class _Names:
    def __init__(self, what: str, names: Iterable[str], is_csv: bool) -> None:
        self._what, self._is_csv = what, is_csv
        self._positions = {name: position for position, name in enumerate(names)}
        self._spellings = Spellings(self._positions)

    def position(self, cell: Any) -> int:
        name = "" if cell is None else as_name(cell)
        for spelling in (from_text_cell(name) if self._is_csv else name, name):
            if found := self._spellings.find(spelling):
                return self._positions[found]
        cause = unknown(self._what, name, self._positions) if name.strip() else "is missing"
        raise InputError(cause)

    def chain(self, cell: Any) -> list[int]:
        steps = cell if type(cell) is tuple else [cell]
        if isinstance(cell, str):
            steps = cell.split(CHAIN_SEPARATOR, MAX_CHAIN)
        if not 1 <= len(steps) <= MAX_CHAIN:
            raise InputError(f"a chain has 1 to {MAX_CHAIN} functions")
        return [self.position(step) for step in steps]


class _Cells:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._columns = table.columns
        self._count = len(table)
        written = (column.values for field, column in table.columns.items() if field in NUMBERS)
        texts = chain.from_iterable(values for values in written if isinstance(values, list))
        self._mark = decimal_mark(texts, table.usual_mark)

    def _error(self, row: int, field: str, cause: object) -> InputError:
        return InputError(f"{self._table.place(int(row), field)}: {cause}")

    def _parsed(self, field: str, parse: Callable[[Any], Any], column: Column | None = None) -> Any:
        """`parse` of each distinct value."""
        values, codes = column or self._columns[field]
        if isinstance(values, np.ndarray):
            return values
        parsed = []
        try:
            for value in values:
                parsed.append(parse(value))
        except InputError as error:
            raise self._error(int(np.argmax(codes == len(parsed))), field, error) from None
        return parsed

    def positions(self, field: str, parse: Callable[[Any], int]) -> Ints:
        return np.array(self._parsed(field, parse), np.int64)[self._columns[field].codes]

    def chains(self, functions: _Names) -> Ints:
        chains = self._parsed("function", functions.chain)
        width = max(map(len, chains))
        padded = np.array([steps + [NONE] * (width - len(steps)) for steps in chains], np.int64)
        return padded[self._columns["function"].codes]

    def _number(self, cell: Any) -> float:
        return np.nan if is_not_given(cell) else as_number(cell, self._mark)

    def numbers(self, field: str, default: float = np.nan) -> Floats:
        if field not in self._columns:
            return np.full(self._count, default)
        numbers = np.asarray(self._parsed(field, self._number), np.float64)
        numbers = numbers[self._columns[field].codes]
        absent, limits = np.isnan(numbers), _LIMITS[field]
        wrong = (numbers < limits.lowest) | (numbers > limits.highest)
        if limits.whole:
            wrong |= numbers > np.floor(numbers)
        if field in REQUIRED and absent.any():
            raise self._error(int(absent.argmax()), field, "is missing")
        if wrong.any():
            row = int(wrong.argmax())
            raise self._error(row, field, f"should be {limits}, not {numbers[row]:.15g}")
        return np.where(absent, default, numbers)

    def _id(self, cell: Any) -> str | None:
        if cell is None or cell == "" or (self._table.is_csv and _is_blank(cell)):
            return None
        name = from_text_cell(cell.strip()) if self._table.is_csv else as_name(cell)
        if len(name) > MAX_NAME:
            raise InputError(f"has more than {MAX_NAME} characters")
        return name

    def ids(self) -> Any:
        if "id" not in self._columns:
            return None
        if isinstance(names := self._parsed("id", self._id), np.ndarray):
            return names
        given = [names[code] for code in self._columns["id"].codes.tolist()]
        first: dict[str, int] = {}
        for row, name in enumerate(given):
            if name is not None and first.setdefault(name, row) != row:
                earlier = self._table.place(first[name], "id").partition(",")[0].partition(":")[0]
                raise self._error(row, "id", f"{quoted(name)} repeats {earlier}")
        return given if len(first) == len(given) else fill_ids(given)

    def matches(self) -> Objects | None:
        """From one `match` cell, or from a column for each of its parts."""
        whole: Objects | None = None
        if "match" in self._columns:
            whole = _objects(self._parsed("match", _match_in_one))[self._columns["match"].codes]
        if not (present := [field for field in MATCH_PARTS if field in self._columns]):
            return whole
        protocols = np.full(self._count, None)
        if "protocol" in self._columns:
            protocols = _objects(self._parsed("protocol", _protocol))[
                self._columns["protocol"].codes
            ]
        ports = (self.numbers(field, default=0).astype(int).tolist() for field in MATCH_PARTS[1:])
        column = Column.of(zip(protocols, *ports, strict=True))
        parts = _objects(self._parsed(present[0], _match_in_parts, column))[column.codes]
        if whole is None:
            return parts
        if (both := whole.astype(bool) & parts.astype(bool)).any():
            raise self._error(int(both.argmax()), "match", f"is also given as {present[0]}")
        return np.where(whole.astype(bool), whole, parts)


def _objects(values: list[Any]) -> Objects:
    return np.fromiter(values, object, len(values))


def _protocol(cell: Any) -> str | None:
    return None if is_not_given(cell) else as_name(cell).strip().lower()


def _match_in_parts(parts: tuple[str | None, int, int]) -> Match | None:
    return _match({key: part for key, part in zip(MATCH_PARTS, parts, strict=True) if part} or None)


def _match_in_one(cell: Any) -> Match | None:
    """A JSON object, or `tcp`, or `tcp:80` with the destination port."""
    if is_not_given(cell):
        return None
    if isinstance(cell, Pairs):
        return _match(dict(cell.items))
    if (text := as_name(cell).strip()).startswith("{"):
        return _match(parse_tree(text))
    protocol, _, port = text.replace("/", ":").partition(":")
    return _match({"protocol": protocol, "destination_port": port or None})


def _match(given: dict[str, Any] | None) -> Match | None:
    if given is None:
        return None
    if "protocol" in given:
        given["protocol"] = _protocol(given["protocol"])
    try:
        return validated(Match, typed_for(Match, given), "match")
    except InputError as error:  # the caller names the column
        raise InputError(str(error).removeprefix("match: ")) from None
