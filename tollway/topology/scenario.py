"""A scenario: the network, its data centres, the functions on offer and the prices."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from tollway.errors import quoted, unknown

MAX_SWITCHES = 20_000
MAX_LINKS = 200_000
MAX_DATACENTERS = 2_000
MAX_FUNCTIONS = 64
MAX_NAME = 200
MAX_NUMBER = 1e15

BUILT_IN_KINDS = ("firewall", "nat", "load-balancer", "ids", "shaper", "proxy")
FORWARDER = "forwarder"
CHAIN_SEPARATOR = ">"

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME)]
Amount = Annotated[float, Field(ge=0, le=MAX_NUMBER, strict=True)]


class Record(BaseModel):
    """Plain data that cannot change and has no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Prices(Record):
    compute: Amount
    bandwidth: Amount
    migration: Amount = 0.5


class Function(Record):
    name: Name
    size: Annotated[Amount, Field(gt=0)]
    kind: Name | None = None
    migratable: bool | None = None

    @property
    def effective_kind(self) -> str:
        return self.kind or (self.name if self.name in BUILT_IN_KINDS else FORWARDER)

    @property
    def can_migrate(self) -> bool:
        """A proxy's connections end in its own sockets, so it stays unless told otherwise."""
        return self.effective_kind != "proxy" if self.migratable is None else self.migratable


class Switch(Record):
    name: Name
    x: float | None = None
    y: float | None = None


class Link(Record):
    ends: tuple[Name, Name]
    cost: Amount
    capacity: Amount | None = None
    delay: Amount | None = None


class Offer(Record):
    """What one function costs in one data centre."""

    processing_cost: Amount
    instantiation_cost: Amount
    preinstalled: Annotated[int, Field(ge=0, le=10**9, strict=True)] = 0


class Datacenter(Record):
    name: Name
    switch: Name
    link_cost: Amount
    capacity: Amount
    functions: dict[Name, Offer]


class Demand(Record):
    """One entry of a traffic matrix. Workloads can draw their endpoints from these."""

    source: Name
    destination: Name
    value: Amount


class Scenario(Record):
    version: Literal[1]
    prices: Prices
    functions: Annotated[tuple[Function, ...], Field(min_length=1, max_length=MAX_FUNCTIONS)]
    switches: Annotated[tuple[Switch, ...], Field(min_length=1, max_length=MAX_SWITCHES)]
    links: Annotated[tuple[Link, ...], Field(max_length=MAX_LINKS)] = ()
    datacenters: Annotated[tuple[Datacenter, ...], Field(min_length=1, max_length=MAX_DATACENTERS)]
    demands: tuple[Demand, ...] = ()

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        functions = _places("functions", (function.name for function in self.functions))
        switches = _places("switches", (switch.name for switch in self.switches))
        _places("datacenters", (datacenter.name for datacenter in self.datacenters))
        for name, place in functions.items():
            if CHAIN_SEPARATOR in name:
                raise ValueError(f"{place}.name: '{CHAIN_SEPARATOR}' separates a chain's functions")
        self._check_links(switches)
        for index, datacenter in enumerate(self.datacenters):
            self._check_datacenter(f"datacenters[{index}]", datacenter, switches)
        for index, demand in enumerate(self.demands):
            _require_switches(f"demands[{index}]", (demand.source, demand.destination), switches)
        return self

    def _check_links(self, switches: dict[str, str]) -> None:
        seen: dict[frozenset[str], int] = {}
        for index, link in enumerate(self.links):
            place = f"links[{index}].ends"
            _require_switches(place, link.ends, switches)
            if link.ends[0] == link.ends[1]:
                raise ValueError(f"{place}: the link joins {quoted(link.ends[0])} to itself")
            if (first := seen.setdefault(frozenset(link.ends), index)) != index:
                raise ValueError(f"{place}: links[{first}] already joins these two switches")

    def _check_datacenter(self, place: str, site: Datacenter, switches: dict[str, str]) -> None:
        if site.name in switches:
            raise ValueError(f"{place}.name: {quoted(site.name)} is already a switch's name")
        _require_switches(f"{place}.switch", [site.switch], switches)
        sizes = {function.name: function.size for function in self.functions}
        for name in site.functions:
            if name not in sizes:
                raise ValueError(f"{place}.functions: {unknown('function', name, sizes)}")
        used = sum(
            Fraction(repr(sizes[name])) * offer.preinstalled
            for name, offer in site.functions.items()
        )
        if used > Fraction(repr(site.capacity)):
            raise ValueError(
                f"{place}.capacity: the pre-installed instances need {float(used):.15g}, "
                f"more than the capacity of {site.capacity:.15g}"
            )


def _places(section: str, names: Iterable[str]) -> dict[str, str]:
    places: dict[str, str] = {}
    for index, name in enumerate(names):
        if name in places:
            raise ValueError(f"{section}[{index}].name: {quoted(name)} repeats {places[name]}")
        places[name] = f"{section}[{index}]"
    return places


def _require_switches(place: str, names: Iterable[str], switches: dict[str, str]) -> None:
    for name in names:
        if name not in switches:
            raise ValueError(f"{place}: {unknown('switch', name, switches)}")
