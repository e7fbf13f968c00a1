"""What the controller keeps about a request, and how it shows it."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from hashlib import sha256
from typing import Annotated, Any, Final, Literal, NamedTuple, NotRequired, Self

from pydantic import Field
from typing_extensions import ReadOnly, TypedDict

from tollway.admission.decisions import Decision
from tollway.admission.events import FunctionPlacement
from tollway.admission.requests import MAX_BANDWIDTH, Config, Duration, StartSlot, Time
from tollway.controller.dataplane import COUNT_NAMES
from tollway.topology.scenario import Amount, Record, Scenario

State = Literal["scheduled", "active", "interrupted", "expired", "ended", "refused"]
RUNNING_STATES = ("active", "interrupted")
LIVE_STATES = ("scheduled", *RUNNING_STATES)
Json = dict[str, Any]

USAGE_COLUMNS = (
    "id", "customer", "state", "start", "end", "slots_served", "slots_interrupted",
    "revenue", "costs", "earned", *COUNT_NAMES,
)  # fmt: skip

SEPARATOR: Final = "\x1f"


class AmendmentBody(Record):
    """What to change in a running or a scheduled request. What is left out stays."""

    duration: Duration | None = Field(None, description="Counted from the request's start.")
    bandwidth: Annotated[float, Field(gt=0, le=MAX_BANDWIDTH, strict=True)] | None = None
    payment: Amount | None = Field(None, description="The new total.")
    reply_bandwidth: Annotated[float, Field(ge=0, le=MAX_BANDWIDTH, strict=True)] | None = Field(
        None, description="0 reserves nothing for replies any more."
    )
    config: Config | None = Field(
        None, description="Replaces the settings of the functions that it names."
    )
    renew: Annotated[bool, Field(strict=True)] | None = Field(
        None, description="False lets a subscription end with its present term."
    )
    start_slot: StartSlot | None = Field(None, description="Moves a scheduled request.")
    start: Time | None = Field(None, description="The same as a time, under `billing`.")


class SteeredMatch(TypedDict):
    """The packets that belong to an admitted request."""

    protocol: str
    source_ip: str
    destination_ip: str
    source_port: int | str | None
    destination_port: int | str | None
    family: NotRequired[str]
    """Left out for IPv4 alone."""
    source_ipv6: NotRequired[str]
    """With both families, `source_ip` and `destination_ip` are those of IPv4."""
    destination_ipv6: NotRequired[str]


class ControllerDecision(Decision):
    """The engine's decision, with what only a controller knows."""

    match: ReadOnly[SteeredMatch | None]
    slot: ReadOnly[int]
    end: ReadOnly[int | None]
    start_time: ReadOnly[NotRequired[str | None]]
    end_time: ReadOnly[NotRequired[str | None]]


class Revision(TypedDict, total=False):
    """The fields that are no longer those of a request and its decision."""

    placements: list[FunctionPlacement]
    path: list[str]
    delay: float | None
    match: SteeredMatch
    cause: str | None
    detail: str
    end: int
    revenue: float
    profit: float
    duration: int
    bandwidth: float
    reply_bandwidth: float
    payment: float
    config: Config | None
    pinned: bool
    renew: bool
    end_time: str
    start_slot: int
    start: str
    start_time: str


class RequestRecord(NamedTuple):
    """A request in the controller and in the store."""

    number: int
    """Its place in the order of decisions, from 1."""
    state: State
    request: Json
    """The fields of the `Request` that was posted."""
    decision: ControllerDecision
    """As first given."""
    changes: Revision | None = None

    @property
    def id(self) -> str:
        return self.decision["id"]

    @property
    def placements(self) -> list[FunctionPlacement]:
        return (self.changes and self.changes.get("placements")) or self.decision["placements"]

    def as_decided(self) -> Json:
        # The decision has the last word on the keys that both have: id, slot and match.
        shown = {**self.decision, "state": self.state}
        shown.setdefault("delay", None)  # an earlier release has stored none
        return shown | self.request | shown

    def as_it_is(self) -> Json:
        shown = {**self.as_decided(), **(self.changes or {})}
        if self.state not in ("interrupted", "scheduled") or not shown.get("cause"):
            shown.pop("cause", None)
        return shown

    def words(self) -> str:
        """The text in which a search looks."""
        request, function = self.request, self.request["function"]
        names = [self.id, request["source"], request["destination"], self.decision["reason"] or ""]
        names.append(function if isinstance(function, str) else ">".join(function))
        names += [each["datacenter"] or "" for each in self.placements]
        names.append(request.get("customer", ""))
        return searchable(SEPARATOR.join(names))


def searchable(text: str) -> str:
    return text.casefold()


def as_stored(search: str) -> str:
    """A search in the spelling of the dashboard's table, as `RequestRecord.words` has it.

    >>> as_stored("No capacity"), as_stored("firewall › nat")
    ('no_capacity', 'firewall>nat')
    """
    text = re.sub(r" ?[›>] ?", ">", searchable(search))
    return re.sub(" ?→ ?", SEPARATOR, text).replace(" ", "_")


def timestamp(moment: datetime | None = None) -> str:
    """By default now. As text, these sort in the order of time.

    >>> timestamp(datetime.fromisoformat("2030-01-01T02:00+01:00"))
    '2030-01-01T01:00:00.000Z'
    """
    moment = moment or datetime.now(UTC)
    with suppress(OverflowError):  # within a day of the calendar's ends
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
    return moment.replace(tzinfo=None).isoformat(timespec="milliseconds") + "Z"


class ScenarioOrigin(NamedTuple):
    """Where the running scenario came from, which decides what a restart does with the file."""

    file: str
    """A digest of the scenario file as it was last applied."""
    is_edited_over_rest: bool = False
    """Since then."""

    @classmethod
    def of_file(cls, scenario: Scenario) -> Self:
        stated = scenario.model_dump_json(exclude_defaults=True, exclude={"demands"})
        return cls(sha256(stated.encode()).hexdigest())


class Totals(NamedTuple):
    """Counts since the state began."""

    decided: int = 0
    admitted: int = 0
    migrations: int = 0
    events: int = 0
    topologies: int = 1
