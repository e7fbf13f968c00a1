"""What the controller keeps about a request, and how it shows it."""

from typing import Any, Literal, NamedTuple

from tollway.admission.decisions import Decision

State = Literal["active", "interrupted", "expired", "ended", "refused"]
Json = dict[str, Any]

_SEPARATOR = "\x1f"


class RequestRecord(NamedTuple):
    number: int
    """Its place in the order of decisions, from 1."""
    state: State
    request: Json
    """As posted."""
    decision: Decision
    """As first given."""
    moved: Json | None = None
    """`placements` and `path`, once they are no longer those of the decision."""

    @property
    def id(self) -> str:
        name: str = self.decision["id"]
        return name

    def as_decided(self) -> Json:
        # The decision has the last word on the keys that both have: id, slot and match.
        shown = {**self.decision, "state": self.state}
        return shown | self.request | shown

    def as_it_is(self) -> Json:
        return self.as_decided() | (self.moved or {})

    def words(self) -> str:
        """The text in which a search looks."""
        request, function = self.request, self.request["function"]
        names = [self.id, request["source"], request["destination"], self.decision["reason"] or ""]
        names.append(function if isinstance(function, str) else ">".join(function))
        names += [each["datacenter"] for each in (self.moved or self.decision)["placements"]]
        return searchable(_SEPARATOR.join(names))


def searchable(text: str) -> str:
    return text.casefold()


class Totals(NamedTuple):
    """Counts since the state began."""

    decided: int = 0
    admitted: int = 0
    migrations: int = 0
    events: int = 0
