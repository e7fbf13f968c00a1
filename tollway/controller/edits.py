"""Changing the scenario while requests run, and deciding between the file and the stored one."""

import logging
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from tollway.admission.edits import EditRefused
from tollway.admission.engine import Engine
from tollway.controller.function_config import check_config
from tollway.controller.records import Json, ScenarioOrigin
from tollway.controller.transactions import Operation, OperationResult, TransactionManager
from tollway.errors import InputError, quoted
from tollway.formats.scenarios import save_scenario
from tollway.topology.inventory import Inventory, complete
from tollway.topology.scenario import Scenario

log = logging.getLogger(__name__)


_SECTIONS = ("prices", "functions", "switches", "links", "hosts", "datacenters")


class ScenarioEditor:
    """Only the thread that admits requests may call it."""

    def __init__(
        self, transactions: TransactionManager, state: Path | None, at_start: bool = False
    ) -> None:
        """`state` is the user's state file, beside which a replaced scenario is kept.

        `at_start`, a switch or an agent that is not back yet strands no request.
        """
        self._transactions, self._state = transactions, state
        self._expects_reconnection = at_start

    def apply_sent(self, scenario: Scenario, *, dry_run: bool, force: bool) -> Json:
        """A scenario that has come over REST."""
        committed = self._transactions.committed
        _require_no_new_code(committed.inventory.scenario, scenario)
        if not dry_run:
            return self._apply(scenario, committed.origin._replace(is_edited_over_rest=True), force)
        try:
            return self.rehearse(scenario, force)
        except EditRefused as refusal:
            return self.rehearse(scenario, force=True) | {"stranded": as_problems(refusal.stranded)}

    def apply_file(self, scenario: Scenario, force: bool) -> Json:
        """The scenario file. What it replaces of changes made over REST is not lost."""
        replaced = self._transactions.committed
        if replaced.origin.is_edited_over_rest and self.rehearse(scenario, force)["changed"]:
            kept = self._keep_copy(replaced.inventory.scenario)
            log.warning("the scenario file replaces changes that were made over REST%s", kept)
        return self._apply(scenario, ScenarioOrigin.of_file(scenario), force)

    def rehearse(self, scenario: Scenario, force: bool) -> Json:
        """Report, or raise, as an edit would. Nothing changes."""
        plan = self._transactions.plan()
        if overdue := int(plan.engine.ledger.elapsed):  # What has run out cannot be stranded.
            plan.engine.tick(adjust=False, slots=overdue)
        result = self._operation(scenario, plan.base.origin, force)(plan.engine)
        result = result._replace(steps=[*plan.repairs, *result.steps])
        return _report(plan.base.inventory, result, dry_run=True)

    def is_file_edited(self, scenario: Scenario) -> bool:
        """Whether the file has changed since it was last applied."""
        return ScenarioOrigin.of_file(scenario).file != self._transactions.committed.origin.file

    def _apply(self, scenario: Scenario, origin: ScenarioOrigin, force: bool) -> Json:
        before = self._transactions.committed.inventory
        result = self._transactions.run("edit", self._operation(scenario, origin, force))
        report = _report(before, result, dry_run=False)
        log.log(
            logging.WARNING if report["stranded"] else logging.INFO,
            "the scenario is applied (%s); requests: %d moved, %d stranded",
            _summarize(report), len(report["moved"]), len(report["stranded"]),
        )  # fmt: skip
        return report

    def _operation(self, scenario: Scenario, origin: ScenarioOrigin, force: bool) -> Operation:
        inventory = Inventory(complete(scenario, self._transactions.committed.inventory.scenario))
        billed, totals = (
            self._transactions.committed.engine.scenario.billing,
            self._transactions.committed.totals,
        )
        if billed and scenario.billing != billed and totals.admitted:
            raise InputError(
                f"billing: requests have been sold in {billed.currency} and in slots of "
                f"{billed.slot_seconds:g} s, so these must stay; other terms need a new state file"
            )

        def edit(working_copy: Engine) -> OperationResult:
            if scenario.billing != billed:  # The slot is laid on another clock, or on none.
                working_copy.ledger = replace(working_copy.ledger, elapsed=0.0)
            steps, health = [], working_copy.availability.health
            if self._expects_reconnection:
                connected = replace(health, disconnected_switches={}, unmanaged_functions={})
                steps.append(working_copy.set_health(connected))
            invalid = _invalid_configs(working_copy, inventory)
            live = [*working_copy.ledger.running.requests.id, *working_copy.ledger.scheduled]
            valid = (name for name in live if name not in invalid)
            invalid = invalid | self._transactions.matches.clashes(inventory, valid)
            steps += map(working_copy.end, invalid)
            try:
                edited = working_copy.edit(inventory.scenario, force)
            except EditRefused as refusal:
                raise EditRefused(invalid | refusal.stranded) from None
            if invalid and not force:
                raise EditRefused(invalid)
            intents, changed = self._transactions.intents, edited.steps[-1].bookings()
            served = {
                name: booking
                for name, booking in changed.items()
                if name in intents and intents[name].route
            }
            refused = {name: booking.cause for name, booking in served.items() if booking.cause}
            return OperationResult(
                steps + edited.steps,
                # Without force, a move that a switch refuses fails the edit, not the request.
                subjects={} if force else {name: {} for name in served},
                stranded=invalid | refused | edited.stranded,
                inventory=inventory,
                origin=origin,
            )

        return edit

    def _keep_copy(self, scenario: Scenario) -> str:
        if self._state is None:
            return ""
        names = (f"{self._state.name}.replaced-{number}.json" for number in count(1))
        path = next(each for each in map(self._state.with_name, names) if not each.exists())
        save_scenario(scenario, path)
        return f"; the scenario with those changes is kept as {path}"


def as_problems(causes: Mapping[str, str]) -> list[Json]:
    return [{"id": name, "cause": cause} for name, cause in causes.items()]


def _invalid_configs(engine: Engine, inventory: Inventory) -> dict[str, str]:
    """The requests whose settings the edited scenario's functions would not take."""
    network, causes = engine.ledger.network, {}
    for booking in engine.ledger.bookings():
        if config := booking.details.config:
            chain = [network.function_names[function] for function in booking.functions]
            destination = (
                booking.details.destination_host or network.switch_names[booking.destination]
            )
            try:
                check_config(inventory, chain, destination, config)
            except InputError as error:
                causes[booking.id] = str(error)
    return causes


def _report(before: Inventory, result: OperationResult, dry_run: bool) -> Json:
    assert result.inventory
    differences = _compare(before, result.inventory)
    moves = (each for each in result.events() if each["event"] in ("reroute", "migrate", "replan"))
    moved = dict.fromkeys(event["request"] for event in moves)
    return {
        "dry_run": dry_run,
        "changed": any(any(section.values()) for section in differences.values()),
        **differences,
        "moved": [name for name in moved if name not in result.stranded],
        "stranded": as_problems(result.stranded),
    }


def describe_topology(scenario: Scenario) -> Json:
    """A scenario file's content, with each function's defaults spelled out."""
    described = scenario.model_dump(exclude_none=True, exclude={"demands"})
    for shown, function in zip(described["functions"], scenario.functions, strict=True):
        shown["migratable"] = function.can_migrate
        if not function.program:
            shown["kind"] = function.effective_kind
    for switch in described["switches"]:
        if switch.get("dpid", 0) >= 2**53:  # Many JSON readers would round it.
            switch["dpid"] = hex(switch["dpid"])
    return described


def _compare(before: Inventory, after: Inventory) -> dict[str, Json]:
    """For each of `_SECTIONS`, the names that are added, removed and changed. Order is ignored."""
    old, new = _parts(before), _parts(after)
    return {
        section: {
            "added": [name for name in new[section] if name not in old[section]],
            "removed": [name for name in old[section] if name not in new[section]],
            "changed": [
                name for name, part in new[section].items() if old[section].get(name, part) != part
            ],
        }
        for section in _SECTIONS
    }


def _summarize(changes: Mapping[str, Json]) -> str:
    """`_compare`'s result in one line."""
    counts = [
        f"{section}: {len(names)} {how}"
        for section in _SECTIONS
        for how, names in changes[section].items()
        if names
    ]
    return "; ".join(counts) or "no difference but the order"


def _require_no_new_code(running: Scenario, sent: Scenario) -> None:
    """Whoever may call the REST API must not thereby be able to run a program on this machine."""
    kinds = {function.effective_kind for function in running.functions}
    programs = [function.program for function in running.functions]
    advice = "cannot arrive over REST; put it in the scenario file and send SIGHUP"
    for index, function in enumerate(sent.functions):
        if function.program and function.program not in programs:
            raise InputError(f"functions[{index}].program: a new or changed program {advice}")
        if ":" in (kind := function.effective_kind) and kind not in kinds:
            raise InputError(f"functions[{index}].kind: the new module {quoted(kind)} {advice}")
    commands = {
        (datacenter.name, name): (offer.attach.scale, offer.attach.scale_seconds)
        for datacenter in running.datacenters
        for name, offer in datacenter.functions.items()
        if offer.attach
    }
    for index, datacenter in enumerate(sent.datacenters):
        for name, offer in datacenter.functions.items():
            attach, known = offer.attach, commands.get((datacenter.name, name))
            if attach and attach.scale and (attach.scale, attach.scale_seconds) != known:
                place = f"datacenters[{index}].functions.{name}.attach.scale"
                raise InputError(f"{place}: a new or changed command {advice}")


def _parts(inventory: Inventory) -> dict[str, Mapping[Any, object]]:
    described = describe_topology(inventory.scenario)
    costs = [link.cost for link in inventory.scenario.links]
    links: dict[Hashable, object] = {
        name: (link, cost)
        for (name, link), cost in zip(inventory.links.items(), costs, strict=True)
    }
    return {
        "prices": described["prices"] | described.get("billing", {}),
        "links": links,
        "hosts": inventory.hosts,
        **{
            section: {part["name"]: part for part in described[section]}
            for section in ("functions", "switches", "datacenters")
        },
    }
