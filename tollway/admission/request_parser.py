"""Check requests by names against a scenario, and turn them into columns."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any

from tollway.admission.requests import (
    MAX_CHAIN,
    MAX_MATCH_PARTS,
    NO_DETAILS,
    Config,
    Details,
    Match,
    Moment,
    Request,
    Requests,
    fill_ids,
    in_slots,
)
from tollway.errors import InputError, quoted, unknown
from tollway.topology.families import IPV6, network
from tollway.topology.identifiers import port_blocks
from tollway.topology.inventory import Inventory, InventoryHost
from tollway.topology.scenario import (
    Scenario,
)
from tollway.validation import validated

_STATED_DETAILS = [name for name in Details._fields if name in Request.model_fields]
_stated_details = attrgetter(*_STATED_DETAILS)
_NONE_STATED = _stated_details(NO_DETAILS)
_OUTSET = Moment()


class RequestParser:
    """Checks requests by names against one scenario, and turns them into columns."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._switches = {switch.name: index for index, switch in enumerate(scenario.switches)}
        self._functions = {each.name: index for index, each in enumerate(scenario.functions)}

    def parse(
        self, records: Iterable[Request | Mapping[str, Any]], now: Moment = _OUTSET
    ) -> Requests:
        """One without an id is named after its position."""
        requests: list[Request] = []
        resolved = []
        for number, record in enumerate(records, 1):
            place = f"request {number}"
            request = record if isinstance(record, Request) else validated(Request, record, place)
            try:
                resolved.append(self.resolve(request))
                if (start := now.start_of(request.start_slot, request.start)) is not None:
                    request = request.model_copy(update={"start_slot": start})
                if isinstance(request.duration, str):  # A subscription's terms are all alike.
                    late = 0 if request.renew else now.elapsed(start)
                    slots = in_slots(request.duration, self._scenario.billing, late)
                    request = request.model_copy(update={"duration": slots})
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            requests.append(request)
        sources, destinations, chains, details = list(zip(*resolved, strict=True)) or [()] * 4
        ids = fill_ids([request.id for request in requests])
        return Requests.from_rows(
            requests, chains, id=ids, source=sources, destination=destinations, details=details
        )

    def resolve(self, request: Request) -> tuple[int, int, list[int], Details | None]:
        """The two switches and the chain by position. An `InputError` starts with the field."""
        match, chain = request.match or _ANY_PACKET, request.chain
        if request.match and IPV6 in match.families:
            hosts = (
                self._host("source", request.source),
                self._host("destination", request.destination),
            )
            if obstacle := self._inventory.ipv6_obstacle(hosts, chain):
                raise InputError(f"match.family: {obstacle}")
        source, source_host = self._end("source", request.source, match.source_ip)
        destination, destination_host = self._end(
            "destination", request.destination, match.destination_ip
        )
        if source_host is not None and source_host == destination_host:
            _require_two_prefixes(self._inventory.hosts[source_host], match)
        if request.match:
            self._check_size(request, request.match)
        self._check_chain(chain, request.config or {})
        stated, details = _stated_details(request), None
        if source_host or destination_host or stated != _NONE_STATED:
            named = dict(zip(_STATED_DETAILS, stated, strict=True))
            details = Details(source_host, destination_host, **named)
        return source, destination, [self._functions[name] for name in chain], details

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory(self._scenario)

    @cached_property
    def _attached_functions(self) -> set[str]:
        offers = (each for place in self._scenario.datacenters for each in place.functions.items())
        return {name for name, offer in offers if offer.attach}

    def _host(self, key: str, name: str) -> InventoryHost:
        try:
            return self._inventory.host(name)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def _end(self, key: str, name: str, prefix: str | None) -> tuple[int, str | None]:
        if self._scenario.hosts is None and not prefix and name in self._switches:
            return self._switches[name], None
        host = self._host(key, name)
        if prefix and not host.holds(prefix):
            raise InputError(
                f"match.{key}_ip: {prefix} is not behind {quoted(host.name)}, "
                f"which has {', '.join(filter(None, [host.ip, host.ipv6, *host.prefixes]))}"
                + ", except what a longer prefix gives to another"
                * bool(host.addresses.foreign)
            )
        return self._switches[host.switch], None if host.number else host.name

    def _check_size(self, request: Request, match: Match) -> None:
        parts = len(match.families)
        if match.source_ip or match.destination_ip:
            source, destination = map(self._inventory.host, (request.source, request.destination))
            parts = sum(
                len(source.addresses.within(first)) * len(destination.addresses.within(second))
                for first, second in match.prefixes(source, destination)
            )
        for ports in (match.source_port, match.destination_port):
            parts *= len(list(port_blocks(ports))) if isinstance(ports, str) else 1
        if parts > MAX_MATCH_PARTS:
            raise InputError(
                f"match: its prefixes and port ranges make {parts:,} combinations, "
                f"and a request can have {MAX_MATCH_PARTS:,}"
            )

    def _check_chain(self, chain: Sequence[str], config: Config) -> None:
        if len(chain) > MAX_CHAIN:
            raise InputError(f"function: a chain has at most {MAX_CHAIN} functions")
        for name in chain:
            if name not in self._functions:
                raise InputError(f"function: {unknown('function', name, self._functions)}")
            if chain.count(name) > 1 and name in self._attached_functions:
                raise InputError(
                    f"function: a chain can pass {quoted(name)} only once, because it has "
                    "`attach`, and the switches could not tell the passes apart"
                )
        for name in config:
            if name not in chain:
                raise InputError(f"config: {quoted(name)} is not one of {quoted(chain)}")


_ANY_PACKET = Match()


def _require_two_prefixes(host: InventoryHost, match: Match) -> None:
    """Only a default host has a second address at which it can reach itself."""
    if any(network(one).overlaps(network(other)) for one, other in match.prefixes(host, host)):
        raise InputError(
            f"destination: {quoted(host.name)} is the source as well; "
            "give a match with two different prefixes behind it"
        )
