"""Requests: one as users write it, and many as columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from tollway.errors import InputError, quoted, unknown
from tollway.topology.arrays import Bools, Floats, Ints, Objects
from tollway.topology.scenario import CHAIN_SEPARATOR, Amount, Name, Record, Scenario
from tollway.validation import validated

MAX_CHAIN = 6
MAX_DURATION = 1_000_000
MAX_SLOT = 1_000_000
MAX_BANDWIDTH = 1e9
NONE = -1
"""Pads a short chain, and stands for the data centre of a refused request."""

Port = Annotated[int, Field(ge=1, le=65535, strict=True)]


class Match(Record):
    """Which packets between the two hosts belong to a request."""

    protocol: Literal["tcp", "udp", "icmp", "any"] = "any"
    source_port: Port | None = None
    destination_port: Port | None = None

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        if self.protocol == "icmp" and (self.source_port or self.destination_port):
            raise ValueError("icmp has no ports")
        return self


class Request(Record):
    """One request, by names."""

    source: Name
    destination: Name
    function: Name | Annotated[list[Name], Field(min_length=1, max_length=MAX_CHAIN)]
    bandwidth: Annotated[float, Field(gt=0, le=MAX_BANDWIDTH, strict=True)]
    duration: Annotated[int, Field(ge=1, le=MAX_DURATION, strict=True)]
    id: Name | None = None
    payment: Amount | None = None
    slot: Annotated[int, Field(ge=0, le=MAX_SLOT, strict=True)] | None = None
    max_delay: Amount | None = None
    match: Match | None = None

    @field_validator("duration", "slot", mode="before")
    @classmethod
    def _accept_whole_floats(cls, value: object) -> object:
        return int(value) if isinstance(value, float) and value.is_integer() else value

    @property
    def chain(self) -> list[str]:
        if isinstance(self.function, list):
            return self.function
        if CHAIN_SEPARATOR not in self.function:
            return [self.function]
        return [name.strip() for name in self.function.split(CHAIN_SEPARATOR)]


@dataclass(frozen=True, eq=False)
class Requests:
    """Many requests as columns. Switches and functions are their positions in the scenario."""

    id: Objects
    source: Ints
    destination: Ints
    chain: Ints
    """`[request, position]`: functions in order, padded with -1 to the longest chain."""
    bandwidth: Floats
    duration: Ints
    slot: Ints
    payment: Floats
    """NaN where the scenario's prices set the revenue."""
    max_delay: Floats
    """Infinite where there is no bound."""
    match: Objects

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
        slot: Any = 0,
        payment: Any = np.nan,
        max_delay: Any = np.inf,
        match: Any = None,
    ) -> Self:
        """Wrap values that are known to be valid. A single value fills its column."""
        count = len(source)

        def column(values: Any, dtype: type) -> Any:
            filled: Any = np.empty(count, dtype)
            filled[:] = values
            return filled

        chains = np.array(chain, np.int64, order="C")
        return cls(
            id=column([f"r{row}" for row in range(1, count + 1)] if id is None else id, object),
            source=column(source, np.int64),
            destination=column(destination, np.int64),
            chain=chains.reshape(count, 1) if chains.ndim == 1 else chains,
            bandwidth=column(bandwidth, np.float64),
            duration=column(duration, np.int64),
            slot=column(slot, np.int64),
            payment=column(payment, np.float64),
            max_delay=column(max_delay, np.float64),
            match=column(match, object),
        )

    @classmethod
    def from_records(
        cls, scenario: Scenario, records: Iterable[Request | Mapping[str, Any]]
    ) -> Self:
        """Check requests against a scenario. One without an id is named after its position."""
        switches = {switch.name: index for index, switch in enumerate(scenario.switches)}
        functions = {function.name: index for index, function in enumerate(scenario.functions)}
        requests: list[Request] = []
        for number, record in enumerate(records, 1):
            place = f"request {number}"
            request = record if isinstance(record, Request) else validated(Request, record, place)
            _check_names(request, place, switches, functions)
            requests.append(request)
        chains = [[functions[name] for name in request.chain] for request in requests]
        width = max(map(len, chains), default=1)
        return cls.from_columns(
            id=fill_ids([request.id for request in requests]),
            source=[switches[request.source] for request in requests],
            destination=[switches[request.destination] for request in requests],
            chain=[chain + [NONE] * (width - len(chain)) for chain in chains],
            bandwidth=[request.bandwidth for request in requests],
            duration=[request.duration for request in requests],
            slot=[request.slot or 0 for request in requests],
            payment=[np.nan if each.payment is None else each.payment for each in requests],
            max_delay=[np.inf if each.max_delay is None else each.max_delay for each in requests],
            match=[request.match for request in requests],
        )

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        # The compiled loops take contiguous columns only.
        return type(self)(*(np.ascontiguousarray(getattr(self, name)[rows]) for name in _COLUMNS))

    def __add__(self, other: Self) -> Self:
        return type(self)(*(stack(getattr(self, name), getattr(other, name)) for name in _COLUMNS))

    @property
    def function(self) -> Ints:
        """Each request's first function: its only one, unless it is a chain."""
        return np.ascontiguousarray(self.chain[:, 0])

    @property
    def has_chains(self) -> bool:
        return self.chain.shape[1] > 1 and bool((self.chain[:, 1] != NONE).any())


_COLUMNS = [field.name for field in fields(Requests)]


def stack(upper: Any, lower: Any) -> Any:
    """Join two columns. Tables with a column for each position of a chain are padded first."""
    if upper.ndim == 1 or upper.shape[1] == lower.shape[1]:
        return np.concatenate([upper, lower])
    joined = np.full((len(upper) + len(lower), max(upper.shape[1], lower.shape[1])), NONE)
    joined[: len(upper), : upper.shape[1]] = upper
    joined[len(upper) :, : lower.shape[1]] = lower
    return joined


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


def _check_names(
    request: Request, place: str, switches: Mapping[str, int], functions: Mapping[str, int]
) -> None:
    for key, name in (("source", request.source), ("destination", request.destination)):
        if name not in switches:
            raise InputError(f"{place}: {key}: {unknown('switch', name, switches)}")
    if len(request.chain) > MAX_CHAIN:
        raise InputError(f"{place}: function: a chain has at most {MAX_CHAIN} functions")
    for name in request.chain:
        if name not in functions:
            raise InputError(f"{place}: function: {unknown('function', name, functions)}")
