"""A PATCH, a DELETE and a tick on a controller where many requests wait for a route, beside the
same calls on one that has the same active requests and none that wait.

An edit narrows every link, which interrupts most requests. Times are the processor's.
"""

import argparse
import random
from contextlib import ExitStack
from statistics import median
from time import process_time

import tollway
from benchmarks.report import table
from tests.controller.running import serving

NARROW_MBPS = 50
ROUNDS = 15


def crowded(stack, nodes, count):
    settings = tollway.ScenarioSettings(link_capacity=(1000, 3000), link_delay=(1, 5))
    scenario, draws = tollway.generate(nodes, seed=1, settings=settings), random.Random(1)
    switches, functions = (
        [each.name for each in kind] for kind in (scenario.switches, scenario.functions)
    )
    api = stack.enter_context(serving(scenario, policy="priced"))
    api.timeout = 600
    api.decide(
        [
            {
                "source": draws.choice(switches),
                "destination": draws.choice(switches),
                "function": draws.sample(functions, draws.randint(1, 3)),
                "bandwidth": draws.randint(10, 20),
                "duration": 100,
                "payment": 10_000,
            }
            for _ in range(count)
        ]
    )
    topology = api.read("topology")
    for link in topology["links"]:
        link["capacity"] = NARROW_MBPS
    api.put("/v1/topology?force=true", json=topology).raise_for_status()
    return api


def ids(api, state):
    return [each["id"] for each in api.read("requests", state=state, limit=10_000)["requests"]]


def timed(api, method, path, body):
    """Milliseconds, and whether the call let a request recover."""
    waiting, started = api.service.state()["interrupted"], process_time()
    api.request(method, path, json=body).raise_for_status()
    return 1000 * (process_time() - started), api.service.state()["interrupted"] < waiting


def rows(api, twin):
    active = iter(sorted(set(ids(api, "active")) & set(ids(twin, "active"))))
    calls = {
        "PATCH that frees nothing": ("PATCH", {"payment": 20_000}, ROUNDS),
        "tick": ("POST", None, ROUNDS),
        "DELETE": ("DELETE", None, 4 * ROUNDS),
    }
    for name, (method, body, rounds) in calls.items():
        times = {False: [], True: []}
        for _ in range(rounds):
            path = "/v1/tick" if method == "POST" else f"/v1/requests/{next(active)}"
            milliseconds, has_recovered = timed(api, method, path, body)
            times[has_recovered].append((milliseconds, timed(twin, method, path, body)[0]))
        for has_recovered, pairs in times.items():
            if pairs:
                crowded_ms, plain_ms = map(median, zip(*pairs, strict=True))
                label = name + ", after which a request recovers" * has_recovered
                ratio = f"{crowded_ms / plain_ms:.1f}×"
                yield label, len(pairs), f"{crowded_ms:.1f}", f"{plain_ms:.1f}", ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1000)
    parser.add_argument("--requests", type=int, default=2000)
    size = vars(parser.parse_args()).values()
    with ExitStack() as stack:
        api, twin = crowded(stack, *size), crowded(stack, *size)
        for name in ids(twin, "interrupted"):
            twin.service.end(name).result()
        print("{active} active, {interrupted} interrupted".format_map(api.service.state()))
        table(["median call", "calls", "ms", "ms if none waits", "ratio"], rows(api, twin))


if __name__ == "__main__":
    main()
