"""Requests: one as users write it, and many as columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Annotated, Any, Literal, NamedTuple, Self
from unicodedata import normalize

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    JsonValue,
    PlainValidator,
    TypeAdapter,
    field_validator,
    model_validator,
)

from tollway.errors import InputError, quoted
from tollway.topology.arrays import Bools, Floats, Ints, Objects
from tollway.topology.clock import SlotClock, format_time, parse_length, parse_time
from tollway.topology.families import IPV4, IPV6, Family, family_of, network
from tollway.topology.identifiers import PortOrRange, Prefix
from tollway.topology.inventory import InventoryHost
from tollway.topology.scenario import (
    CHAIN_SEPARATOR,
    MAX_NUMBER,
    Amount,
    Attributes,
    BillingTerms,
    Name,
    Record,
    Scenario,
)
from tollway.topology.scenario import MAX_BANDWIDTH as MAX_BANDWIDTH

MAX_CHAIN = 6
MAX_DURATION = 1_000_000
MAX_SLOT = 1_000_000
MAX_AHEAD = 1_000_000
"""How many slots after the present one a booking may start."""
LAST_SLOT = 2**38
"""The last in which a booking may start. A controller's slots go on past `MAX_SLOT`."""
FOREVER = 2**62
"""A slot that never comes."""
NONE = -1
"""Pads a short chain, and stands for the data centre of a refused request."""

MAX_MATCH_PARTS = 1_000
"""Each combination of its prefixes and blocks of ports takes rules of its own in a switch."""

_FAMILIES = {"ipv4": (IPV4,), "ipv6": (IPV6,), "both": (IPV4, IPV6)}

Config = dict[Name, dict[str, JsonValue]]
"""A request's own settings, by function name. The function's kind says which are valid."""


class Match(Record):
    """Which packets between the two hosts belong to a request."""

    protocol: Literal["tcp", "udp", "icmp", "any"] = "any"
    source_port: PortOrRange | None = None
    destination_port: PortOrRange | None = None
    source_ip: Prefix | None = None
    """Stands for those of its addresses that are the source host's. By default, that host's own."""
    destination_ip: Prefix | None = None
    family: Literal["ipv4", "ipv6", "both"] | None = None
    """By default that of the addresses above, and without them IPv4."""

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        if self.protocol == "icmp" and (self.source_port or self.destination_port):
            raise ValueError("icmp has no ports")
        return self

    @model_validator(mode="after")
    def _check_family(self) -> Self:
        for prefix in filter(None, (self.source_ip, self.destination_ip)):
            if self.family == "both" and network(prefix).prefixlen:
                raise ValueError(
                    f"{prefix} cannot hold for both families, as 0.0.0.0/0 or ::/0 can; "
                    "give each family a request of its own"
                )
            if family_of(prefix) not in self.families:
                raise ValueError(f"{prefix} is not {self.families[0]}, as the rest of the match is")
        return self

    @property
    def families(self) -> tuple[Family, ...]:
        if self.family:
            return _FAMILIES[self.family]
        return (family_of(self.source_ip or self.destination_ip or ""),)

    def prefixes(self, source: InventoryHost, destination: InventoryHost) -> list[tuple[str, str]]:
        """Those of the source and the destination, in each of its families that both hosts have."""
        pairs = []
        for family in self.families:
            sent_from, sent_to = source.address(family), destination.address(family)
            if sent_from and sent_to:
                everything = self.family == "both" and family.everything
                pairs.append(
                    (
                        (everything or self.source_ip) if self.source_ip else sent_from,
                        (everything or self.destination_ip) if self.destination_ip else sent_to,
                    )
                )
        return pairs


def customer_name(typed: str) -> str:
    """Spaces at the ends, or another Unicode form of an accent, do not make another customer."""
    return normalize("NFC", typed.strip())


_Slots = Annotated[int, Field(ge=1, le=MAX_DURATION, strict=True)]
_SLOTS: TypeAdapter[int] = TypeAdapter(_Slots)


def _checked_duration(value: object) -> int | str:
    if not isinstance(value, str):
        is_whole = isinstance(value, float) and value.is_integer()
        return _SLOTS.validate_python(int(value) if is_whole else value)  # type: ignore[call-overload]
    if not parse_length(value):
        raise ValueError(
            "should be a valid integer, or a time above zero such as '2h' or '1d12h' "
            f"(with w, d, h, m or s), not {quoted(value)}"
        )
    return value


Duration = Annotated[int | str, PlainValidator(_checked_duration, _Slots | str)]
"""Slots, or under `billing` a length of time."""


def in_slots(duration: int | str, billing: BillingTerms | None, elapsed: int = 0) -> int:
    """For a request that begins `elapsed` milliseconds into its first slot."""
    if isinstance(duration, int):
        return duration
    if billing is None:
        raise InputError(
            f"duration: a time such as {quoted(duration)} needs `billing` in the scenario; "
            "give a number of slots"
        )
    slots = -(-(elapsed + (parse_length(duration) or 0)) // round(billing.slot_seconds * 1000))
    if slots > MAX_DURATION:
        raise InputError(
            f"duration: {quoted(duration)} takes {slots:,} slots, and the limit is "
            f"{MAX_DURATION:,}; a shorter one with `renew` has no end"
        )
    return slots


def _checked_time(text: str) -> str:
    parse_time(text)
    return text


Time = Annotated[str, Field(strict=True), AfterValidator(_checked_time)]
StartSlot = Annotated[int, Field(ge=0, le=LAST_SLOT, strict=True)]


class Moment(NamedTuple):
    """When requests arrive."""

    slot: int = 0
    clock: SlotClock | None = None
    time: int = 0
    """On that clock."""

    def start_of(self, start_slot: int | None, start: str | None) -> float | None:
        """A start in slots, with the part of its slot that is then over."""
        position: float | None = start_slot
        if start is not None:
            if start_slot is not None:
                raise InputError("start: give either `start` or `start_slot`, not both")
            if self.clock is None:
                raise InputError(
                    "start: a time needs a controller whose scenario has `billing`; give start_slot"
                )
            if (time := parse_time(start)) < self.time:
                now = format_time(self.time)
                raise InputError(f"start: {quoted(start)} is in the past; it is {now} now")
            position = self.clock.position(time)
        elif start_slot is not None and start_slot < self.slot:
            raise InputError(f"start_slot: {start_slot} is in the past; this is slot {self.slot}")
        if position is not None and position >= (last := self.slot + MAX_AHEAD) + 1:
            when = (
                f", which begins at {format_time(self.clock.start_of(last))}" if self.clock else ""
            )
            raise InputError(
                f"{'start' if start else 'start_slot'}: a booking starts at most {MAX_AHEAD:,} "
                f"slots ahead, so the last is slot {last:,}{when}"
            )
        return position

    def elapsed(self, start: float | None = None) -> int:
        """How many milliseconds of its first slot are over when a request begins."""
        if self.clock is None:
            return 0
        if start is None or start <= self.clock.position(self.time):
            return self.time - self.clock.start_of(self.slot)
        return round(start % 1 * self.clock.slot_length)


class Request(Record):
    """One request, by names."""

    source: Name
    destination: Name
    function: Name | Annotated[list[Name], Field(max_length=MAX_CHAIN)]
    """An empty list asks for plain connectivity, through no data centre."""
    bandwidth: Annotated[float, Field(gt=0, le=MAX_BANDWIDTH, strict=True)]
    duration: Duration
    id: Name | None = None
    payment: Amount | None = None
    slot: Annotated[int, Field(ge=0, le=MAX_SLOT, strict=True)] | None = None
    max_delay: Amount | None = None
    match: Match | None = None
    customer: Name | None = None
    config: Config | None = None
    reply_bandwidth: Annotated[float, Field(ge=0, le=MAX_BANDWIDTH, strict=True)] | None = None
    """Mbps that are reserved, charged and metered for the replies."""
    apart: Annotated[bool, Field(strict=True)] | None = None
    """No two functions of the chain ever run in one data centre."""
    attributes: Attributes | None = None
    renew: Annotated[bool, Field(strict=True)] | None = None
    """It goes on for another `duration` each time, until it is ended."""
    start_slot: StartSlot | None = None
    """Books ahead: the first slot in which it runs."""
    start: Time | None = None
    """The same as a time of RFC 3339, under `billing`."""

    @field_validator("slot", "start_slot", mode="before")
    @classmethod
    def _accept_whole_floats(cls, value: object) -> object:
        return int(value) if isinstance(value, float) and value.is_integer() else value

    @field_validator("customer")
    @classmethod
    def _tidy_customer(cls, name: str | None) -> str | None:
        return customer_name(name or "") or None

    @property
    def chain(self) -> list[str]:
        if isinstance(self.function, list):
            return self.function
        if CHAIN_SEPARATOR not in self.function:
            return [self.function]
        return [name.strip() for name in self.function.split(CHAIN_SEPARATOR)]


class Details(NamedTuple):
    """What a request says beyond the things that decide its admission."""

    source_host: str | None = None
    """None for the one host of the source's switch."""
    destination_host: str | None = None
    customer: str | None = None
    config: Config | None = None
    pinned: bool = False
    """Whether an operator has told policies not to move the running request."""
    tariff: list[Any] | None = None
    """A `Tariff` as lists, once the running request has been changed."""
    attributes: Attributes | None = None
    booked_in: int | None = None
    """The slot in which a request was admitted, if that was ahead of its start."""


NO_DETAILS = Details()
_ABOVE_ZERO = 5e-324


class Term(NamedTuple):
    """How a value of a request is kept in a column."""

    dtype: type
    unset: Any = None
    """What the column holds where a request gives none."""
    limits: tuple[float, float] | None = None


TERMS = {
    "bandwidth": Term(np.float64, limits=(_ABOVE_ZERO, MAX_BANDWIDTH)),
    "duration": Term(np.int64, limits=(1, MAX_DURATION)),
    "slot": Term(np.int64, 0, (0, MAX_SLOT)),
    "payment": Term(np.float64, math.nan, (0, MAX_NUMBER)),
    "max_delay": Term(np.float64, math.inf, (0, math.inf)),
    "match": Term(object),
    "reply_bandwidth": Term(np.float64, 0.0, (0, MAX_BANDWIDTH)),
    "apart": Term(np.bool_, False),
    "renew": Term(np.bool_, False),
    "start_slot": Term(np.float64, math.nan, (0, LAST_SLOT)),
}
"""What a `Request`, `Requests` and a `Booking` all have under one name. Conversions follow this."""
_FLAGS = [name for name, term in TERMS.items() if term.dtype is np.bool_]


@dataclass(frozen=True, eq=False)
class Requests:
    """Many requests as columns. Switches and functions are their positions in the scenario."""

    id: Objects
    source: Ints
    destination: Ints
    chain: Ints
    """`[request, position]`: functions in order, padded with -1. A plain request has none."""
    bandwidth: Floats
    duration: Ints
    slot: Ints
    payment: Floats
    """NaN where the scenario's prices set the revenue."""
    max_delay: Floats
    """Infinite where there is no bound."""
    match: Objects
    details: Objects = field(default_factory=lambda: np.empty(0, object))
    """`Details`, or None."""
    reply_bandwidth: Floats = field(default_factory=lambda: np.empty(0))
    """0 where nothing is reserved for replies."""
    apart: Bools = field(default_factory=lambda: np.empty(0, np.bool_))
    renew: Bools = field(default_factory=lambda: np.empty(0, np.bool_))
    start_slot: Floats = field(default_factory=lambda: np.empty(0))
    """NaN for a request that begins at once. A `start` may lie within a slot."""

    def __post_init__(self) -> None:
        if not len(self.details):
            object.__setattr__(self, "details", np.empty(len(self.source), object))
        if not len(self.reply_bandwidth):
            object.__setattr__(self, "reply_bandwidth", np.zeros(len(self.source)))
        if not len(self.start_slot):
            object.__setattr__(self, "start_slot", np.full(len(self.source), np.nan))
        for name in _FLAGS:
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.zeros(len(self.source), np.bool_))

    @classmethod
    def from_columns(
        cls,
        *,
        source: Any,
        destination: Any,
        chain: Any,
        bandwidth: Any,
        duration: Any,
        id: Any = None,
        details: Sequence[Details | None] | None = None,
        **terms: Any,
    ) -> Self:
        """Wrap values that are known to be valid. A single value fills its column of `TERMS`."""
        count = len(source)

        def column(values: Any, dtype: type) -> Any:
            filled: Any = np.empty(count, dtype)
            filled[:] = values
            return filled

        terms |= {"bandwidth": bandwidth, "duration": duration}
        for name, term in TERMS.items():
            terms[name] = column(terms.get(name, term.unset), term.dtype)
        chains = np.array(chain, np.int64, order="C")
        return cls(
            id=column([f"r{row}" for row in range(1, count + 1)] if id is None else id, object),
            source=column(source, np.int64),
            destination=column(destination, np.int64),
            chain=chains.reshape(count, 1) if chains.ndim == 1 else chains,
            details=np.fromiter(details or (), object),
            **terms,
        )

    @classmethod
    def from_rows(cls, rows: Sequence[Any], chains: Sequence[Sequence[int]], **others: Any) -> Self:
        """Take the `TERMS` from each row's attributes, and the other columns as they are given."""
        for name, (_, unset, _) in TERMS.items():
            values = map(attrgetter(name), rows)
            others[name] = [unset if each is None else each for each in values]
        return cls.from_columns(chain=padded(chains, max([1, *map(len, chains)])), **others)

    @classmethod
    def from_records(
        cls, scenario: Scenario, records: Iterable[Request | Mapping[str, Any]]
    ) -> Self:
        """Check requests against a scenario. One without an id is named after its position.

        Values may be NumPy's, and NaN stands for one that is not given, as in a data frame.
        """
        from tollway.admission.request_parser import RequestParser  # It imports this module.

        return cls(**vars(RequestParser(scenario).parse(map(_plain, records))))

    def checked(self, scenario: Scenario) -> Self:
        """These requests, if columns that a program has built or edited hold valid values."""
        columns = {name: np.asarray(getattr(self, name)) for name in _COLUMNS}
        for name, column in columns.items():
            if column.ndim != 1 + (name == "chain") or len(column) != len(self):
                raise InputError(f"requests: the column {name} has the shape {column.shape}")
        last_switch, last_function = len(scenario.switches) - 1, len(scenario.functions) - 1
        positions = {
            "source": Term(np.int64, limits=(0, last_switch)),
            "destination": Term(np.int64, limits=(0, last_switch)),
            "chain": Term(np.int64, limits=(NONE, last_function)),
        }
        for name, (dtype, unset, limits) in (positions | TERMS).items():
            if not limits:
                continue
            least, most = limits
            column = columns[name]
            if column.dtype.kind not in "iuf":
                raise InputError(f"requests: the column {name} holds {column.dtype}, not numbers")
            is_valid = (column >= least) & (column <= most)
            if unset is math.nan:
                is_valid |= np.isnan(column)
            if dtype is np.int64 and column.dtype.kind == "f":
                is_valid &= column == np.floor(column)
            if not is_valid.all():
                kind = "a whole number" if dtype is np.int64 else "a number"
                span = "above 0 and up" if least == _ABOVE_ZERO else f"from {least}"
                self._refuse(is_valid, name, f"should be {kind} {span} to {most:,.0f}")
            columns[name] = np.ascontiguousarray(column, dtype)
        columns |= {name: np.ascontiguousarray(columns[name], np.bool_) for name in _FLAGS}
        if (is_past := columns["start_slot"] < columns["slot"]).any():
            self._refuse(
                ~is_past, "start_slot", "should be the slot of its arrival, or a later one"
            )
        is_function = columns["chain"] != NONE
        if not 1 <= is_function.shape[1] <= MAX_CHAIN:
            raise InputError(f"requests: the column chain has 1 to {MAX_CHAIN} positions")
        is_function[:, 1:] = is_function[:, :-1] | ~is_function[:, 1:]
        is_function[:, 0] = True
        if not is_function.all():
            self._refuse(is_function, "chain", "should have -1 only after its last function")
        return type(self)(**columns)

    def _refuse(self, is_valid: Bools, column: str, rule: str) -> None:
        row = int(np.argwhere(~is_valid)[0, 0])
        value = np.asarray(getattr(self, column))[row].tolist()
        raise InputError(f"request {quoted(self.id[row])}: {column}: {rule}, not {value}")

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        columns = (getattr(self, name) for name in _COLUMNS)
        if isinstance(rows, np.ndarray) and rows.dtype == np.bool_ and rows.shape == (len(self),):
            rows = rows.nonzero()[0]
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            return type(self)(*[column.take(rows, 0) for column in columns])
        # The compiled loops take contiguous columns only.
        return type(self)(*[np.ascontiguousarray(column[rows]) for column in columns])

    def __add__(self, other: Self) -> Self:
        return type(self)(*(stack(getattr(self, name), getattr(other, name)) for name in _COLUMNS))

    @property
    def function(self) -> Ints:
        """Each request's first function: its only one, unless it is a chain. -1 if it has none."""
        return np.ascontiguousarray(self.chain[:, 0])

    @property
    def is_plain(self) -> Bools:
        """Which ask for no function. Such a request is admitted by giving it a route."""
        is_plain: Bools = self.chain[:, 0] == NONE
        return is_plain

    @property
    def first_slot(self) -> Ints:
        """In a workload: the slot of a request's arrival, or of its start if it is booked ahead."""
        first: Ints = np.fmax(self.slot, self.start_slot).astype(np.int64)
        return first

    @property
    def traffic(self) -> Floats:
        """The Mbps that are charged on each link: both directions together."""
        return self.bandwidth + self.reply_bandwidth

    @property
    def attributes(self) -> list[Attributes]:
        """Each request's own, as they were given."""
        return [(each and each.attributes) or {} for each in self.details.tolist()]

    def ends(self, row: int) -> tuple[int | str, int | str]:
        """One request's `Ends`."""
        details = self.details[row] or NO_DETAILS
        source, destination = self.source.item(row), self.destination.item(row)
        return details.source_host or source, details.destination_host or destination

    @property
    def has_chains(self) -> bool:
        return self.chain.shape[1] > 1 and bool((self.chain[:, 1] != NONE).any())


_COLUMNS = [column.name for column in fields(Requests)]
_NO_BOUND = "max_delay", math.inf


def _plain(record: Any) -> Any:
    if not isinstance(record, Mapping):
        return record
    plain = {
        key: each.tolist() if hasattr(each, "tolist") else each for key, each in record.items()
    }
    return {
        key: value
        for key, value in plain.items()
        if not (isinstance(value, float) and (math.isnan(value) or (key, value) == _NO_BOUND))
    }


def stack(upper: Any, lower: Any) -> Any:
    """Join two columns. Tables with a column for each position of a chain are padded first."""
    if upper.ndim == 1 or upper.shape[1] == lower.shape[1]:
        return np.concatenate([upper, lower])
    joined = np.full((len(upper) + len(lower), max(upper.shape[1], lower.shape[1])), NONE)
    joined[: len(upper), : upper.shape[1]] = upper
    joined[len(upper) :, : lower.shape[1]] = lower
    return joined


def padded(rows: Sequence[Sequence[int]], width: int, padding: int = NONE) -> Ints:
    table = [[*row, *[padding] * (width - len(row))] for row in rows]
    return np.array(table, np.int64).reshape(len(rows), width)


def fill_ids(given: Sequence[str | None]) -> list[str]:
    """Name the unnamed `r1`, `r2`, … by position, and refuse an id that is given twice."""
    first: dict[str, int] = {}
    for number, name in enumerate(given, 1):
        if name is not None and first.setdefault(name, number) != number:
            raise InputError(f"request {number}: id: {quoted(name)} repeats request {first[name]}")
    ids = []
    for number, name in enumerate(given, 1):
        if name is None:
            name = f"r{number}"
            while name in first:
                name += "_"
        ids.append(name)
    return ids
