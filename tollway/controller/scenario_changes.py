"""How an edited scenario differs from the running one, and what it may not bring along."""

from collections.abc import Hashable, Mapping
from typing import Any

from tollway.controller.records import Json
from tollway.errors import InputError, quoted
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Scenario

SECTIONS = ("prices", "functions", "switches", "links", "hosts", "datacenters")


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


def compare(before: Inventory, after: Inventory) -> dict[str, Json]:
    """For each of `SECTIONS`, the names that are added, removed and changed. Order is ignored."""
    old, new = _parts(before), _parts(after)
    return {
        section: {
            "added": [name for name in new[section] if name not in old[section]],
            "removed": [name for name in old[section] if name not in new[section]],
            "changed": [
                name for name, part in new[section].items() if old[section].get(name, part) != part
            ],
        }
        for section in SECTIONS
    }


def summarize(changes: Mapping[str, Json]) -> str:
    """`compare`'s result in one line."""
    counts = [
        f"{section}: {len(names)} {how}"
        for section in SECTIONS
        for how, names in changes[section].items()
        if names
    ]
    return "; ".join(counts) or "no difference but the order"


def require_no_new_code(running: Scenario, sent: Scenario) -> None:
    """Whoever may call the REST API must not thereby be able to run a program on this machine."""
    kinds = {function.effective_kind for function in running.functions}
    programs = [function.program for function in running.functions]
    advice = "cannot arrive over REST; put it in the scenario file and send SIGHUP"
    for index, function in enumerate(sent.functions):
        if function.program and function.program not in programs:
            raise InputError(f"functions[{index}].program: a new or changed program {advice}")
        if ":" in (kind := function.effective_kind) and kind not in kinds:
            raise InputError(f"functions[{index}].kind: the new module {quoted(kind)} {advice}")


def _parts(inventory: Inventory) -> dict[str, Mapping[Any, object]]:
    described = describe_topology(inventory.scenario)
    costs = [link.cost for link in inventory.scenario.links]
    links: dict[Hashable, object] = {
        name: (link, cost)
        for (name, link), cost in zip(inventory.links.items(), costs, strict=True)
    }
    return {
        "prices": described["prices"],
        "links": links,
        "hosts": inventory.hosts,
        **{
            section: {part["name"]: part for part in described[section]}
            for section in ("functions", "switches", "datacenters")
        },
    }
