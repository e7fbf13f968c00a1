"""Finding the kind that a scenario names: a built-in one, or a user's `module:Class`."""

from tollway.errors import InputError, quoted
from tollway.plugins import look_up
from tollway.testbed.functions.filters import Firewall, Ids, LoadBalancer, Nat
from tollway.testbed.functions.kind import Kind
from tollway.testbed.functions.programs import program_kind
from tollway.testbed.functions.proxy import Proxy
from tollway.testbed.functions.shaper import Shaper
from tollway.topology.scenario import FORWARDER, Scenario

BUILT_IN: dict[str, type[Kind]] = {
    "firewall": Firewall,
    "nat": Nat,
    "load-balancer": LoadBalancer,
    "ids": Ids,
    "shaper": Shaper,
    "proxy": Proxy,
    FORWARDER: Kind,
}


def load_kinds(scenario: Scenario) -> list[type[Kind]]:
    """One for each of the scenario's functions."""
    kinds = []
    for index, function in enumerate(scenario.functions):
        try:
            program = function.program
            kinds.append(program_kind(program) if program else _load(function.effective_kind))
        except InputError as error:
            raise InputError(f"functions[{index}].kind: {error}") from error
    return kinds


def _load(name: str) -> type[Kind]:
    if name in BUILT_IN:
        return BUILT_IN[name]
    found = look_up("kind", name, dict.fromkeys(BUILT_IN, ""))
    if not (isinstance(found, type) and issubclass(found, Kind)):
        raise InputError(f"{quoted(name)} is not a subclass of tollway.testbed.functions.Kind")
    return found
