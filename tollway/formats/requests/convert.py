"""Parse a table's cells: names, numbers, chains and matches. Every format ends here."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from tollway.admission.request_parser import RequestParser
from tollway.admission.requests import (
    MAX_AHEAD,
    MAX_BANDWIDTH,
    MAX_CHAIN,
    MAX_DURATION,
    MAX_SLOT,
    NO_DETAILS,
    NONE,
    Config,
    Details,
    Match,
    Request,
    Requests,
    fill_ids,
)
from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import as_truth, typed_for
from tollway.formats.numerals import as_number, decimal_mark, is_not_given
from tollway.formats.requests.headers import (
    ADDRESSES,
    ATTRIBUTE,
    MATCH_PARTS,
    NO_FUNCTION,
    NUMBERS,
    PORTS,
    REQUIRED,
)
from tollway.formats.requests.json_records import Pairs, Verbatim
from tollway.formats.requests.table import Column, RequestTable
from tollway.formats.spreadsheet import from_text_cell
from tollway.formats.text import Spellings, as_name
from tollway.formats.yaml_json import parse_json, parse_tree
from tollway.topology.arrays import Floats, Ints, Objects
from tollway.topology.scenario import (
    CHAIN_SEPARATOR,
    MAX_NAME,
    MAX_NUMBER,
    Attributes,
    Record,
    Scenario,
)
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
    "start_slot": _Limits(0, MAX_AHEAD, whole=True),
    "payment": _Limits(0, MAX_NUMBER),
    "max_delay": _Limits(0, MAX_NUMBER),
    "reply_bandwidth": _Limits(0, MAX_BANDWIDTH),
    "source_port": _Limits(1, 65535, whole=True),
    "destination_port": _Limits(1, 65535, whole=True),
}
_ANY_REQUEST = Request(source="a", destination="b", function="f", bandwidth=1, duration=1)


_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?")


class _Objects(Record):
    config: Config | None = None
    attributes: Attributes | None = None


def to_requests(table: RequestTable, scenario: Scenario) -> Requests:
    if not len(table):
        return Requests.from_records(scenario, [])
    cells = _Cells(table)
    ends = list(dict.fromkeys(each.name for each in scenario.switches + (scenario.hosts or ())))
    end = _Names("switch" if scenario.hosts is None else "host", ends, table.is_csv)
    function = _Names("function", (each.name for each in scenario.functions), table.is_csv)
    requests = Requests.from_columns(
        source=cells.positions("source", end.position),
        destination=cells.positions("destination", end.position),
        chain=cells.chains(function),
        bandwidth=cells.numbers("bandwidth"),
        duration=cells.numbers("duration"),
        slot=cells.numbers("slot", default=0),
        payment=cells.numbers("payment"),
        max_delay=cells.numbers("max_delay", default=np.inf),
        match=cells.matches(),
        reply_bandwidth=cells.numbers("reply_bandwidth", default=0),
        apart=cells.truths("apart"),
        start_slot=cells.numbers("start_slot"),
        id=cells.ids(),
    )
    if (is_past := requests.start_slot < requests.slot).any():
        row = int(is_past.argmax())
        cause = f"is before slot {requests.slot[row]}, in which the request arrives"
        raise InputError(f"{table.place(row, 'start_slot')}: {cause}")
    offers = (offer for each in scenario.datacenters for offer in each.functions.values())
    has_matches = not table.columns.keys().isdisjoint(("match", *ADDRESSES))
    matches = set(filter(None, requests.match.tolist())) if has_matches else set()
    if (
        scenario.hosts is not None
        or not table.columns.keys().isdisjoint(("customer", "config"))
        or any(offer.attach for offer in offers)
        or any(match.source_ip or match.destination_ip or match.family for match in matches)
    ):
        requests = _with_hosts_and_details(requests, ends, cells, scenario)
    if not (attributes := cells.attributes()):
        return requests
    details = [
        (each or NO_DETAILS)._replace(attributes=own) if own else each
        for each, own in zip(requests.details.tolist(), attributes, strict=True)
    ]
    return replace(requests, details=_objects(details))


def _with_hosts_and_details(
    requests: Requests, ends: list[str], cells: "_Cells", scenario: Scenario
) -> Requests:
    """Check each distinct request as the REST API would. So far its ends index into `ends`."""
    parser, functions = RequestParser(scenario), [each.name for each in scenario.functions]
    configs, config_codes = cells.configs()

    def resolve(key: tuple[Any, ...]) -> tuple[int, int, list[int], Details | None]:
        source, destination, steps, match, customer, config = key
        request = _ANY_REQUEST.model_copy(
            update={
                "source": ends[source],
                "destination": ends[destination],
                "function": [functions[step] for step in steps if step != NONE],
                "match": match,
                "customer": customer,
                "config": configs[config],
            }
        )
        return parser.resolve(request)

    parts = requests.source, requests.destination, requests.chain, requests.match
    sources, destinations, chains, matches = (part.tolist() for part in parts)
    keys = sources, destinations, map(tuple, chains), matches, cells.customers(), config_codes
    column = Column.of(zip(*keys, strict=True))
    source, destination, _, details = zip(*cells.parsed("", resolve, column), strict=True)
    return replace(
        requests,
        source=np.array(source, np.int64)[column.codes],
        destination=np.array(destination, np.int64)[column.codes],
        details=_objects(details)[column.codes],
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
            is_plain = cell.strip() == NO_FUNCTION and NO_FUNCTION not in self._positions
            steps = [] if is_plain else cell.split(CHAIN_SEPARATOR, MAX_CHAIN)
        if len(steps) > MAX_CHAIN:
            raise InputError(f"a chain has at most {MAX_CHAIN} functions")
        return [self.position(step) for step in steps]


class _Cells:
    def __init__(self, table: RequestTable) -> None:
        self._table = table
        self._columns = table.columns
        self._count = len(table)
        written = (column.values for field, column in table.columns.items() if field in NUMBERS)
        texts = chain.from_iterable(values for values in written if isinstance(values, list))
        self._mark = decimal_mark(texts, table.usual_mark)

    def _error(self, row: int, field: str, cause: object) -> InputError:
        place = self._table.place(int(row), field) if field else self._row_name(row)
        return InputError(f"{place}: {cause}")

    def _row_name(self, row: int) -> str:
        return self._table.place(int(row), "source").partition(",")[0].partition(":")[0]

    def parsed(self, field: str, parse: Callable[[Any], Any], column: Column | None = None) -> Any:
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
        return np.array(self.parsed(field, parse), np.int64)[self._columns[field].codes]

    def chains(self, functions: _Names) -> Ints:
        chains = self.parsed("function", functions.chain)
        width = max(1, *map(len, chains))
        padded = np.array([steps + [NONE] * (width - len(steps)) for steps in chains], np.int64)
        return padded[self._columns["function"].codes]

    def _number(self, cell: Any) -> float:
        return np.nan if is_not_given(cell) else as_number(cell, self._mark)

    def numbers(self, field: str, default: float = np.nan) -> Floats:
        if field not in self._columns:
            return np.full(self._count, default)
        numbers = np.asarray(self.parsed(field, self._number), np.float64)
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

    def _text(self, cell: Any) -> str | None:
        if cell is None or cell == "" or (self._table.is_csv and _is_blank(cell)):
            return None
        name = from_text_cell(cell.strip()) if self._table.is_csv else as_name(cell)
        if len(name) > MAX_NAME:
            raise InputError(f"has more than {MAX_NAME} characters")
        return name

    def ids(self) -> Any:
        if "id" not in self._columns:
            return None
        if isinstance(names := self.parsed("id", self._text), np.ndarray):
            return names
        given = [names[code] for code in self._columns["id"].codes.tolist()]
        first: dict[str, int] = {}
        for row, name in enumerate(given):
            if name is not None and first.setdefault(name, row) != row:
                earlier = self._row_name(first[name])
                raise self._error(row, "id", f"{quoted(name)} repeats {earlier}")
        return given if len(first) == len(given) else fill_ids(given)

    def _each(self, field: str, parse: Callable[[Any], Any]) -> Objects:
        """`parse` of each row's cell, or None for each row if there is no such column."""
        if field not in self._columns:
            return np.full(self._count, None)
        return _objects(self.parsed(field, parse))[self._columns[field].codes]

    def customers(self) -> Objects:
        return self._each("customer", self._text)

    def configs(self) -> tuple[list[Config | None], list[int]]:
        """The distinct ones, and which of them each row has."""
        if "config" not in self._columns:
            return [None], [0] * self._count
        return self.parsed("config", partial(_json_object, "config")), self._columns[
            "config"
        ].codes.tolist()

    def _ports(self, field: str) -> list[int | str]:
        """0 where none is given. A range stays text."""
        ranges: Objects = np.full(self._count, None)
        if (column := self._columns.get(field)) and isinstance(column.values, list):
            ranges = self._each(field, _port_range)
            numbers = [None if _port_range(cell) else cell for cell in column.values]
            self._columns = {**self._columns, field: Column(numbers, column.codes)}
        ports = self.numbers(field, default=0).astype(int).tolist()
        return [each or port for each, port in zip(ranges, ports, strict=True)]

    def truths(self, field: str) -> Objects | bool:
        return field in self._columns and self._each(field, _truth)

    def attributes(self) -> list[Attributes]:
        """For each row, from an `attributes` cell and from named columns. Empty without either."""
        named = [field for field in self._columns if field.startswith(ATTRIBUTE)]
        if not named and "attributes" not in self._columns:
            return []
        whole = self._each("attributes", partial(_json_object, "attributes"))
        rows = [dict(each or ()) for each in whole.tolist()]
        for field in named:
            name, cells = field.removeprefix(ATTRIBUTE), self._columns[field].values
            texts = [self._with_point(cell) for cell in cells if not _is_blank(cell)]
            are_numbers = self._table.is_csv and all(map(_PLAIN_NUMBER.fullmatch, texts))
            values = self._each(field, partial(self._attribute, name, are_numbers))
            for own, value in zip(rows, values.tolist(), strict=True):
                own |= {} if value is None else {name: value}
        return rows

    def _with_point(self, cell: Any) -> str:
        return str(cell).strip().replace(self._mark or ".", ".")

    def _attribute(self, name: str, is_number: bool, cell: Any) -> Any:
        """CSV has no types: a column is numbers if all of its cells are, and otherwise text."""
        if _is_blank(cell):
            return None
        if is_number or isinstance(cell, Verbatim):
            cell = parse_json(self._with_point(cell) if is_number else cell.text)
        elif self._table.is_csv:
            cell = from_text_cell(cell)
        elif not isinstance(cell, str | int | float):  # a date in a workbook
            cell = str(cell)
        return _checked_object("attributes", {name: cell})[name]

    def matches(self) -> Objects:
        """From one `match` cell, or from a column for each of its parts."""
        whole = self._each("match", _match_in_one)
        if not (present := [field for field in MATCH_PARTS if field in self._columns]):
            return whole
        protocols = self._each("protocol", _lowered)
        addresses = (self._each(field, _lowered) for field in ADDRESSES)
        ports = map(self._ports, PORTS)
        column = Column.of(zip(protocols, *ports, *addresses, strict=True))
        parts = _objects(self.parsed(present[0], _match_in_parts, column))[column.codes]
        if (both := whole.astype(bool) & parts.astype(bool)).any():
            raise self._error(int(both.argmax()), "match", f"is also given as {present[0]}")
        return np.where(whole.astype(bool), whole, parts)


def _objects(values: Sequence[Any]) -> Objects:
    return np.fromiter(values, object, len(values))


def _lowered(cell: Any) -> str | None:
    return None if is_not_given(cell) else as_name(cell).strip().lower()


def _port_range(cell: Any) -> str | None:
    return cell.strip() if isinstance(cell, str) and re.search(r"[0-9] ?- ?[0-9]", cell) else None


def _truth(cell: Any) -> bool:
    text = "" if is_not_given(cell) else str(cell).strip()
    return text in ("1", "1.0") or (text not in ("", "0", "0.0") and as_truth(text))


def _json_object(field: str, cell: Any) -> Any:
    try:
        return None if is_not_given(cell) else _checked_object(field, parse_json(as_name(cell)))
    except InputError as error:
        raise InputError(str(error).removeprefix("line 1, ")) from None


def _checked_object(field: str, value: Any) -> Any:
    try:
        return getattr(validated(_Objects, {field: value}, ""), field)
    except InputError as error:  # the caller names the column
        raise InputError(re.sub(f"^: {field}[.:] ?", "", str(error))) from None


def _match_in_parts(parts: tuple[object, ...]) -> Match | None:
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
        given["protocol"] = _lowered(given["protocol"])
    try:
        return validated(Match, typed_for(Match, given), "match")
    except InputError as error:  # the caller names the column
        raise InputError(str(error).removeprefix("match: ")) from None
