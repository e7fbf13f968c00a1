"""What every switch should hold, and the messages that take it from one state to the next.

A change has up to four steps, with no I/O here: `prepare` adds what no packet uses yet, `undo`
takes that back, `switch_over` turns the traffic, and `retire` removes the paths left behind.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from tollway.controller.dataplane import Changes, DataplaneError, FlowIntent, LabelAllocations
from tollway.controller.functions import MAX_REQUEST_NUMBER, Instance, tag
from tollway.controller.openflow import codec, pipeline
from tollway.controller.openflow.labels import Labels, Pool
from tollway.controller.openflow.pipeline import Place, Rules, segments_both_ways
from tollway.errors import quoted
from tollway.topology.addressing import Wiring
from tollway.topology.network import Segment

NOTE_VERSION = "1"

Messages = dict[int, list[bytes]]
"""By switch."""


class Plan(NamedTuple):
    """A live request with its number, its labels and its own rules."""

    intent: FlowIntent
    number: int
    labels: list[int]
    rules: Rules

    @property
    def note(self) -> str:
        return " ".join(map(str, [NOTE_VERSION, self.number, *self.labels]))

    @property
    def instances(self) -> list[Instance]:
        flow = self.intent.flow
        return [
            Instance(function, flow.datacenters[place], tag(self.number, place), flow.bandwidth)
            for place, function in enumerate(flow.functions)
        ]


@dataclass(eq=False)
class Change:
    before: dict[str, Plan]
    after: dict[str, Plan] = field(default_factory=dict)
    additions: Messages = field(default_factory=lambda: defaultdict(list))
    added: list[Place] = field(default_factory=list)
    """The requests' own rules among the additions."""
    taken_over: Rules = field(default_factory=dict)
    """Rules that exist already, with the instructions that they get at the switch-over."""
    numbers: list[int] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)


class DesiredState:
    def __init__(
        self, layout: Wiring, numbers: int = MAX_REQUEST_NUMBER, labels: int = pipeline.MAX_LABEL
    ) -> None:
        self._layout = layout
        self._numbers = Pool("request numbers", numbers)
        self._labels = Labels(labels)
        self._draining: dict[Place, Change] = {}
        self.plans: dict[str, Plan] = {}
        self.intended: list[dict[codec.Key, bytes]] = [{} for _ in layout.scenario.switches]
        for (switch, key), body in pipeline.fixed_rules(layout).items():
            self.intended[switch][key] = body

    def restore(self, intents: Mapping[str, FlowIntent], notes: LabelAllocations) -> dict[str, str]:
        """Take up stored requests. Returns the notes that differ from the stored ones."""
        numbers = {}
        for request_id, intent in intents.items():
            version, *values = (notes.get(request_id) or "none").split()
            if version == NOTE_VERSION and self._numbers.claim(int(values[0])):
                numbers[request_id] = int(values[0])
                segments = segments_both_ways(intent.flow.route)
                for segment, label in zip(segments, values[1:], strict=False):
                    self._labels.restore(segment, int(label))
        if (pool := self._labels.pool).held:
            # Switches may still carry packets on labels that no note names: keep far from them.
            pool.last_fresh = max(pool.held) + pool.size // 2
        change = Change({})
        for request_id in sorted(intents):
            self._plan(change, request_id, intents[request_id], numbers.get(request_id), ())
        self.plans = change.after
        return {
            name: plan.note for name, plan in self.plans.items() if plan.note != notes.get(name)
        }

    def prepare(self, changes: Changes) -> Change:
        """Raises `DataplaneError`, and changes nothing, if the requests cannot all have rules."""
        change = Change({name: self.plans[name] for name in changes if name in self.plans})
        vacated = {place for plan in change.before.values() for place in plan.rules}
        try:
            for request_id, intent in changes.items():
                if intent:
                    number = old.number if (old := change.before.get(request_id)) else None
                    self._plan(change, request_id, intent, number, vacated)
        except BaseException:
            self.undo(change)
            raise
        return change

    def undo(self, change: Change) -> Messages:
        messages: Messages = defaultdict(list)
        self._remove(reversed(change.added), messages)
        self._leave(change.segments, messages)
        for number in change.numbers:
            self._numbers.give_back(number)
        return messages

    def switch_over(self, change: Change) -> Messages:
        """Turn moved requests onto their new paths, and remove the ended ones."""
        messages: Messages = defaultdict(list)
        for (switch, key), body in change.taken_over.items():
            self._draining.pop((switch, key), None)
            if self.intended[switch][key] != body:
                self.intended[switch][key] = body
                messages[switch].append(codec.replace(key, body))
        for request_id, plan in change.before.items():
            unused = [place for place in reversed(plan.rules) if place not in change.taken_over]
            if request_id in change.after:
                self._draining.update(dict.fromkeys(unused, change))
            else:
                self._remove(unused, messages)
                self._leave(segments_both_ways(plan.intent.flow.route), messages)
                del self.plans[request_id]
        self.plans.update(change.after)
        return messages

    def retire(self, change: Change) -> Messages:
        """Free what packets that were under way at the switch-over might still have needed."""
        messages: Messages = defaultdict(list)
        for request_id, plan in change.before.items():
            if request_id not in change.after:
                self._numbers.give_back(plan.number)
                continue
            drained = [place for place in plan.rules if self._draining.get(place) is change]
            for place in drained:
                del self._draining[place]
            self._remove(reversed(drained), messages)
            self._leave(segments_both_ways(plan.intent.flow.route), messages)
        return messages

    def mend(
        self, switch: int, held: Mapping[codec.Key, bytes]
    ) -> tuple[list[bytes], list[codec.Key]]:
        """Messages that put a switch right, and the stray rules that may still carry traffic."""
        intended = self.intended[switch]
        strays = [key for key in held if key not in intended]
        in_transit = [key for key in strays if pipeline.is_transit(key)]
        wrong = [(key, body) for key, body in intended.items() if held.get(key) != body]
        wrong.sort(key=lambda entry: entry[0][0] != codec.METERS)
        removals = [codec.delete(key) for key in strays if not pipeline.is_transit(key)]
        repairs = [(codec.replace if key in held else codec.add)(key, body) for key, body in wrong]
        return removals + repairs, in_transit

    def _plan(
        self,
        change: Change,
        request_id: str,
        intent: FlowIntent,
        number: int | None,
        vacated: Container[Place],
    ) -> None:
        if number is None:
            number = self._numbers.take()
            change.numbers.append(number)
        labels = [self._use(change, segment) for segment in segments_both_ways(intent.flow.route)]
        own = pipeline.request_rules(self._layout, intent, number, labels)
        for place, body in own.items():
            switch, key = place
            if key not in self.intended[switch]:
                self.intended[switch][key] = body
                change.additions[switch].append(codec.add(key, body))
                change.added.append(place)
            elif (place in vacated or place in self._draining) and place not in change.taken_over:
                change.taken_over[place] = body
            else:
                raise DataplaneError(f"request {quoted(request_id)} has another request's match")
        change.after[request_id] = Plan(intent, number, labels, own)

    def _use(self, change: Change, segment: Segment) -> int:
        label, is_new = self._labels.use(segment)
        change.segments.append(segment)
        if is_new:
            for (switch, key), body in pipeline.label_rules(self._layout, segment, label).items():
                self.intended[switch][key] = body
                change.additions[switch].append(codec.add(key, body))
        return label

    def _leave(self, segments: Iterable[Segment], messages: Messages) -> None:
        for segment in segments:
            if label := self._labels.leave(segment):
                self._remove(pipeline.label_rules(self._layout, segment, label), messages)

    def _remove(self, places: Iterable[Place], messages: Messages) -> None:
        for switch, key in places:
            del self.intended[switch][key]
            messages[switch].append(codec.delete(key))
