"""Random calls, failures, edits and kills, with the defaults on tight data centres and links."""

import random
import shutil
from collections import Counter
from contextlib import suppress
from copy import deepcopy
from itertools import count, pairwise

import numpy as np
import pytest

from tests.controller.running import FakeDataplane, example_with
from tollway.admission.amendments import AmendmentRefused
from tollway.admission.edits import EditRefused
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.admission.requests import Request
from tollway.controller.dataplane import DataplaneError
from tollway.controller.failures import Conflict
from tollway.controller.records import RUNNING_STATES, AmendmentBody
from tollway.controller.service import Service
from tollway.controller.store.reader import UsageFilter
from tollway.controller.transactions import OperationResult
from tollway.errors import InputError
from tollway.topology.health import link_name
from tollway.topology.scenario import Scenario

FUNCTIONS = ["firewall", "nat", "proxy", "firewall>nat", "ids>shaper"]
REFUSALS = AmendmentRefused, MoveRefused, Conflict


def tight_network(narrow):
    data = example_with(capacity=24)
    for link in data["links"] if narrow else ():
        link["capacity"] = 60
    return data


def with_sharing(data):
    for function in data["functions"]:
        throughput = {"firewall": 12, "ids": 40}.get(function["name"])
        function |= {"throughput": throughput, "resources": {"memory": 2}, "delay": 0.5}
    for datacenter in data["datacenters"]:
        datacenter |= {"resources": {"memory": 10}, "link_capacity": 90}
        for offer in datacenter["functions"].values():
            offer["idle_cost"] = 0.3
    return data


class Run:
    """A service without HTTP, driven by a seed. `kill` goes on from what is on the disk."""

    def __init__(self, folder, seed, data):
        folder.mkdir(exist_ok=True)
        self.chance, self.data, self.file = random.Random(seed), data, Scenario.model_validate(data)
        self.faults, self.answers = {}, []
        self._paths = (folder / f"{number}.db" for number in count())
        self._start(next(self._paths))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.service.close()

    def _start(self, path):
        self.path, self.dataplane = path, FakeDataplane()
        self.service = Service(Engine(self.file), path, self.dataplane, **self.service_options())

    def service_options(self):
        return {}

    def kill(self):
        copy, before, intents = next(self._paths), self.shown(), self.dataplane.intents
        for suffix in ("", "-wal"):
            shutil.copy(f"{self.path}{suffix}", f"{copy}{suffix}")
        self.service.close()
        self._start(copy)
        assert (self.shown(), self.dataplane.intents) == (before, intents)

    def shown(self):
        records = self.service.transactions.reader.page("", None, False, 0, 10_000)[1]
        return {record.id: record.as_it_is() for record in records}, self.usage()

    def usage(self):
        records = self.service.transactions.reader.usage(UsageFilter(), False, None, 10_000)
        return {each["id"]: each for each in records.values()}

    def some_request(self, chance):
        ends = [chance.choice(self.data["switches"])["name"] for _ in range(2)]
        further = {"reply_bandwidth": [None, 15], "apart": [None, True], "attributes": [{"n": 1}]}
        is_sharing = "resources" in self.data["functions"][0]
        return Request(
            **{key: chance.choice(values) for key, values in further.items() if is_sharing},
            source=ends[0],
            destination=ends[1],
            function=chance.choice(FUNCTIONS + [[]] * (ends[0] != ends[1])),
            bandwidth=chance.choice([5, 10, 25]),
            duration=chance.randint(1, 8),
            payment=chance.choice([None, None, 40, 600]),
        )

    def post(self):
        requests = [self.some_request(self.chance) for _ in range(self.chance.randint(1, 3))]
        with suppress(InputError):  # An edit may have removed a function.
            self.answers += self.service.submit(requests).result()

    def post_with_room_for_one(self):
        def refuse(changes):
            new = [name for name in changes if name not in self.dataplane.intents]
            if new[1:]:
                raise DataplaneError("the meters have run out", new[1:])

        before, self.dataplane.before_commit = set(self.dataplane.intents), refuse
        self.post()
        self.dataplane.before_commit = lambda changes: None
        assert len(self.dataplane.intents.keys() - before) <= 1

    def tick(self):
        def pinned():
            running = self.service.transactions.committed.engine.ledger.running
            rows = running.are_pinned(np.arange(len(running))) & ~running.interrupted
            return dict(
                zip(running.requests.id[rows], running.datacenter[rows].tolist(), strict=True)
            )

        before = pinned()
        assert all(self.shown()[0][name]["pinned"] for name in before)
        self.service.tick().result()
        if not self.service.transactions.committed.engine.availability.drained_names:
            assert all(before.get(name, places) == places for name, places in pinned().items())

    def _with_live_request(self, call):
        if live := sorted(self.dataplane.intents):
            try:
                self.answers.append(call(self.chance.choice(live)).result().as_it_is())
            except REFUSALS as refusal:
                self.answers.append(str(refusal))

    def delete(self):
        self._with_live_request(self.service.end)

    def amend(self):
        choices = {"duration": [2, 5, 12], "bandwidth": [5, 20, 40], "payment": [30, 2000]}
        if "resources" in self.data["functions"][0]:
            choices["reply_bandwidth"] = [0, 10, 30]
        keys = self.chance.sample(sorted(choices), self.chance.randint(1, 3))
        body = AmendmentBody(**{key: self.chance.choice(choices[key]) for key in keys})
        self._with_live_request(lambda name: self.service.amend(name, body))

    def migrate(self):
        target = self.chance.choice(self.data["datacenters"])["name"]
        pin = self.chance.choice([None, True, False])
        self._with_live_request(lambda name: self.service.migrate(name, target, None, None, pin))

    def drain(self):
        target = self.chance.choice(self.data["datacenters"])["name"]
        self.service.drain(target, self.chance.random() < 0.4).result()

    def fail(self):
        inventory, chance = self.dataplane.inventory, self.chance
        parts = {"links": inventory.links, "functions": inventory.attachments}
        parts |= {"hosts": inventory.hosts}
        self.faults = {
            sort: {name: "broken" for name in names if chance.random() < 0.15}
            for sort, names in parts.items()
        }
        self.dataplane.report(**self.faults)
        self.service.transactions.run("settle", lambda working_copy: OperationResult([]))


def play_as_customers(run, quoting):
    """Returns how many slots each request was seen active, and interrupted, when a slot ended."""
    seen, quotes = Counter(), random.Random(0)
    actions = [run.post] * 4 + [run.tick] * 3 + [run.amend] * 3
    actions += [run.delete, run.migrate, run.fail, run.kill, *[run.post_with_room_for_one] * 2]
    for _ in range(60):
        if quoting:
            run.service.quote([run.some_request(quotes)]).result()
        if (action := run.chance.choice(actions)) == run.tick:
            seen.update((name, bool(each.route)) for name, each in run.dataplane.intents.items())
        action()
        earned = sum(each["earned"] for each in run.usage().values())
        assert earned == pytest.approx(run.service.state()["earned"], abs=1e-6)
    return seen


@pytest.mark.parametrize("seed", range(3))
def test_usage_adds_up_to_earned_and_quotes_change_no_decision(seed, tmp_path):
    outcomes = []
    for quoting in (False, True):
        data = tight_network(narrow=seed > 0)
        with Run(tmp_path / str(quoting), seed, with_sharing(data) if seed == 2 else data) as run:
            seen, (requests, usage) = play_as_customers(run, quoting), run.shown()
            outcomes.append((run.answers, requests, run.service.state()))
    assert outcomes[0] == outcomes[1]
    assert set(usage) == {name for name, each in requests.items() if each["admitted"]} < {*requests}
    for name, record in usage.items():
        served, interrupted = seen[name, True], seen[name, False]
        assert (record["slots_served"], record["slots_interrupted"]) == (served, interrupted)
        assert record["revenue"] <= requests[name]["revenue"] + 1e-9
        if served == requests[name]["duration"]:
            assert record["revenue"] == pytest.approx(requests[name]["revenue"])


def edited_at_random(data, chance):
    data = deepcopy(data)
    switches = [switch["name"] for switch in data["switches"]]
    datacenter, new_name = chance.choice(data["datacenters"]), f"n{chance.getrandbits(30)}"
    match chance.randrange(10):
        case 0:
            data["prices"]["compute"] = chance.uniform(1, 4)
            for function in data["functions"]:
                function["throughput"] = function.get("throughput") and chance.choice([6, 30])
        case 1:
            datacenter["capacity"] = chance.choice([6, 12, 40])
        case 2 if data["links"]:
            chance.choice(data["links"])["capacity"] = chance.choice([10, 30, 100])
        case 3 if data["links"]:
            data["links"].remove(chance.choice(data["links"]))
        case 4:
            data["switches"].append({"name": new_name})
            data["links"] += [{"ends": [new_name, end], "cost": 0.05} for end in switches[:2]]
        case 5:
            data["datacenters"].append(datacenter | {"name": new_name, "switch": switches[0]})
        case 6 if len(data["datacenters"]) > 1:
            data["datacenters"].remove(datacenter)
        case 7:
            datacenter["functions"].pop(chance.choice(FUNCTIONS), None)
        case 8:
            datacenter["switch"] = chance.choice(switches)
        case 9 if spare := sorted({*switches} - {each["switch"] for each in data["datacenters"]}):
            data["switches"] = [each for each in data["switches"] if each["name"] != spare[0]]
            data["links"] = [link for link in data["links"] if spare[0] not in link["ends"]]
    for section in ("switches", "links", "functions", "datacenters"):
        chance.shuffle(data[section])
    return data


def assert_consistent(run):
    """The data plane, the records and the ledger agree, and fit the present scenario."""
    inventory, (requests, _), load = run.dataplane.inventory, run.shown(), Counter()
    live = {name: each for name, each in requests.items() if each["state"] in RUNNING_STATES}
    assert live.keys() == run.dataplane.intents.keys()
    for name, intent in run.dataplane.intents.items():
        shown = live[name]
        assert ">".join(intent.functions) == (shown["function"] or "")
        assert (intent.source, intent.destination) == (shown["source"], shown["destination"])
        assert intent.datacenters == tuple(each["datacenter"] for each in shown["placements"])
        assert (shown["state"] == "active") == bool(intent.route) == (not shown.get("cause"))
        stops = zip(intent.datacenters, intent.functions, strict=True)
        homes = [inventory.attachments[stop].switch for stop in stops]
        if intent.route:
            ends = [(segment[0], segment[-1]) for segment in intent.route]
            assert ends == list(pairwise([intent.source, *homes, intent.destination]))
            for hop in (hop for segment in intent.route for hop in pairwise(segment)):
                load[hop] += intent.bandwidth
                load[hop[::-1]] += intent.reply_bandwidth
        assert intent.reply_bandwidth == shown.get("reply_bandwidth", 0)
        assert not shown.get("apart") or len(set(intent.datacenters)) == len(intent.datacenters)
    for hop, megabits in load.items():
        assert megabits <= (inventory.links[link_name(*hop)].capacity or megabits)
    for datacenter in run.service.state()["datacenters"]:
        for each in (datacenter, *datacenter["resources"].values()):
            assert each["used"] <= each["capacity"]
        shares = Counter()
        for place in (place for shown in live.values() for place in shown["placements"]):
            if place["datacenter"] == datacenter["name"]:
                shares[place["function"]] += place.get("share", 1)
        assert datacenter["shares"] == pytest.approx(
            {name: shares[name] for name in datacenter["live"]}
        )


@pytest.mark.parametrize("seed", range(4))
def test_after_random_edits_each_request_is_in_its_functions_or_accounted_for(seed, tmp_path):
    first = tight_network(narrow=False)
    with Run(tmp_path, seed, with_sharing(first) if seed == 3 else first) as run:
        for _ in range(25):
            run.post()
            run.chance.choice([run.tick, run.post, run.post, run.drain, run.kill])()
            run.post_with_room_for_one()
            data, before = edited_at_random(run.data, run.chance), run.dataplane.intents
            scenario, records = Scenario.model_validate(data), run.shown()
            force = run.chance.random() < 0.5
            try:
                report = run.service.edit(scenario, dry_run=False, force=force).result()
            except EditRefused as refusal:
                assert refusal.stranded.keys() <= before.keys() and not force
                assert (run.shown(), run.dataplane.intents) == (records, before)
                continue
            run.data, stranded = data, {each["id"] for each in report["stranded"]}
            assert force or not stranded
            after = run.shown()[0]
            for name, intent in before.items():
                if name in stranded:
                    assert after[name]["state"] in ("ended", "interrupted")
                elif name not in report["moved"]:
                    assert run.dataplane.intents[name] == intent
                else:
                    assert run.dataplane.intents[name].route
                assert after[name]["revenue"] == records[0][name]["revenue"]
            assert_consistent(run)
            earned = sum(each["earned"] for each in run.usage().values())
            assert earned == pytest.approx(run.service.state()["earned"], abs=1e-6)
