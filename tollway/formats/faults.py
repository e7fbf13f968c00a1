"""The file of faults: the parts of a network that fail and recover, by slot."""

import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import load_document
from tollway.formats.files import naming, write_atomically
from tollway.topology.health import link_name
from tollway.topology.scenario import Name, Record, Scenario
from tollway.validation import validated

MAX_FAULTS = 100_000


class Fault(Record):
    """One part fails as `slot` begins, and works again `duration` slots later, or never."""

    slot: Annotated[int, Field(ge=0, le=10**9)]
    duration: Annotated[int, Field(ge=1, le=10**9)] | None = None
    link: tuple[Name, Name] | None = None
    switch: Name | None = None
    host: Name | None = None
    datacenter: Name | None = None
    function: Name | None = None
    """Of the `datacenter`. Without it, all functions there fail."""

    @model_validator(mode="after")
    def _check_part(self) -> Self:
        if (
            sum(part is not None for part in (self.link, self.switch, self.host, self.datacenter))
            != 1
        ):
            raise ValueError("should name exactly one of link, switch, host and datacenter")
        if self.function is not None and self.datacenter is None:
            raise ValueError("a function needs its datacenter")
        return self


Faults = Iterable[Fault | Mapping[str, Any]]


class _FaultFile(Record):
    version: Literal[1]
    faults: Annotated[tuple[Fault, ...], Field(max_length=MAX_FAULTS)]


def load_faults(path: str | Path, scenario: Scenario) -> tuple[Fault, ...]:
    faults = load_document(path, _FaultFile).faults
    with naming(path):
        return checked_faults(faults, scenario)


def save_faults(faults: Iterable[Fault], path: str | Path) -> None:
    """One fault to a line, as JSON, which is also YAML."""
    lines = (json.dumps(each.model_dump(exclude_none=True), ensure_ascii=False) for each in faults)
    body = ",".join(f"\n  {line}" for line in lines)
    write_atomically(path, f'{{"version": 1, "faults": [{body}\n]}}\n'.encode())


def checked_faults(given: Faults, scenario: Scenario) -> tuple[Fault, ...]:
    """The engine ignores a name that it does not know, so a typo would mean no fault."""
    if isinstance(given, str | Path):
        raise InputError("faults: expected a list of faults; load_faults reads a file")
    faults = tuple(validated(Fault, each, f"faults[{row}]") for row, each in enumerate(given))
    if not faults:
        return ()
    switches = {switch.name for switch in scenario.switches}
    hosts = set(scenario.ends().values())
    links = {link_name(*link.ends) for link in scenario.links}
    offers = {datacenter.name: datacenter.functions for datacenter in scenario.datacenters}
    for row, fault in enumerate(faults):
        with naming(f"faults[{row}]"):
            for name in fault.link or [fault.switch]:
                _require("switch", name, switches)
            _require("host", fault.host, hosts)
            _require("data centre", fault.datacenter, offers)
            _require("function", fault.function, offers.get(fault.datacenter or "", ()))
            if fault.link and link_name(*fault.link) not in links:
                raise InputError(f"no link joins {' and '.join(map(quoted, fault.link))}")
    return faults


def _require(what: str, name: str | None, known: Collection[str]) -> None:
    if name is not None and name not in known:
        raise InputError(unknown(what, name, sorted(known)))
