"""Running the engine once for nothing, so that no caller waits for an import or a compiler."""

from contextlib import suppress

from tollway.admission.catalogue import ALGORITHMS, POLICIES
from tollway.admission.engine import Engine
from tollway.admission.requests import Requests
from tollway.admission.settings import Settings
from tollway.errors import InputError
from tollway.topology.scenario import Scenario

_OFFER = {"processing_cost": 1, "instantiation_cost": 1, "preinstalled": 1}
_TRIANGLE = {
    "version": 1,
    "prices": {"compute": 10, "bandwidth": 1},
    "functions": [{"name": "f", "size": 2}, {"name": "g", "size": 3}],
    "switches": [{"name": name} for name in "abc"],
    "links": [{"ends": tuple(ends), "cost": 0.1} for ends in ("ab", "bc", "ca")],
    "datacenters": [
        {
            "name": f"at {switch}",
            "switch": switch,
            "link_cost": 0.1,
            "capacity": 16,
            "functions": {"f": _OFFER, "g": _OFFER},
        }
        for switch in "bc"
    ],
}


def warm_up(engine: Engine) -> None:
    """Users' own algorithms and policies see only real requests."""
    engine.warm_up()
    algorithm = engine.algorithm_name if engine.algorithm_name in ALGORITHMS else "approx"
    policy = engine.policy_name if engine.policy_name in POLICIES else "non-mig-rel"
    scenario = Scenario.model_validate(_TRIANGLE)
    spare = Engine(scenario, algorithm, policy, Settings(threshold=0, time_limit=1))
    for number, functions in enumerate((["f"], ["f", "g"] * 8, ["f>g", "g"])):
        common = {"source": "a", "destination": "b", "bandwidth": 1, "duration": 2}
        records = [
            {"id": f"{number}.{index}", "function": function, **common}
            for index, function in enumerate(functions)
        ]
        with suppress(InputError):  # Some algorithms take no chains.
            list(spare.admit(Requests.from_records(scenario, records))[0])
        spare.set_links_down(frozenset({number}))
        spare.tick()
        spare.tick()


if __name__ == "__main__":
    warm_up(Engine(Scenario.model_validate(_TRIANGLE)))
