"""Controllers to test against: in this process, or as `tollway serve`."""

import json
import re
import signal
import subprocess
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.support import ROOT, TOLLWAY
from tests.testbed.support import wait_until
from tollway.admission.engine import Engine
from tollway.controller.dataplane import (
    COUNT_NAMES,
    Count,
    DataplaneError,
    DryRun,
    SwitchStatus,
    Traffic,
)
from tollway.controller.server import Access, open_server
from tollway.controller.wall_clock import WallClock
from tollway.formats.scenarios import load_scenario
from tollway.topology.clock import parse_time
from tollway.topology.health import Health

EXAMPLE_FILE = ROOT / "examples" / "network.yaml"
EXAMPLE = load_scenario(EXAMPLE_FILE)
COUNTS = dict(zip(COUNT_NAMES, (3, 300, 2, 200, 1, 100, 0, 0), strict=True))
"""What `FakeDataplane` counts for every request."""


def example_with(**datacenter_keys):
    """The example network as plain data to edit, with these keys in each data centre."""
    data = EXAMPLE.model_dump(mode="json", exclude_none=True)
    for datacenter in data["datacenters"]:
        datacenter |= datacenter_keys
        for offer in datacenter["functions"].values() if datacenter_keys else ():
            offer["preinstalled"] = 0
    return data


def billed(currency="EUR", slot_seconds=3600, **datacenter_keys):
    """The example network with `billing`, as plain data."""
    terms = {"currency": currency, "slot_seconds": slot_seconds}
    return example_with(**datacenter_keys) | {"billing": terms}


class MachineClock:
    """Moves only when a test sets `time`, which is in milliseconds."""

    def __init__(self, text="2030-01-01T10:20:00Z"):
        self.set(text)

    def set(self, text):
        self.time = parse_time(text)

    def for_controller(self):
        return WallClock(lambda: self.time / 1000)


def request(name=None, **fields):
    """A body that the example network admits, in dc1."""
    body = {"source": "s1", "destination": "s3", "function": "firewall"}
    return body | {"bandwidth": 10, "duration": 3} | ({"id": name} if name else {}) | fields


class Api(httpx.Client):
    def __init__(self, url, **options):
        options.setdefault("verify", False)  # spares plain HTTP the loading of certificates
        super().__init__(base_url=url, timeout=120, trust_env=False, **options)

    def submit(self, body):
        return self.post("/v1/requests", json=body)

    def decide(self, body):
        return self.submit(body).raise_for_status().json()

    def read(self, path, **query):
        return self.get(f"/v1/{path}", params=query).raise_for_status().json()

    def tick(self):
        return self.post("/v1/tick").raise_for_status().json()

    def migrate(self, name, datacenter, **which):
        return self.post(f"/v1/requests/{name}/migrate", json={"datacenter": datacenter, **which})

    def amend(self, name, **changes):
        return self.patch(f"/v1/requests/{name}", json=changes)

    def edit(self, scenario, **flags):
        return self.put("/v1/topology", json=scenario, params=flags)

    def events(self):
        return [json.loads(line) for line in self.get("/v1/events?follow=false").text.splitlines()]

    def metrics(self):
        families = text_string_to_metric_families(self.get("/metrics").text)
        return {
            (sample.name.removeprefix("tollway_"), *sorted(sample.labels.values())): sample.value
            for family in families
            for sample in family.samples
        }

    def everything(self):
        """All that a caller can see, for comparing before and after."""
        paths = self.read("state"), self.read("requests", limit=10_000), self.read("history")
        return *paths, self.events()


@contextmanager
def serving(
    scenario=EXAMPLE,
    dataplane=None,
    state=None,
    slot_seconds=0,
    access=None,
    force=False,
    wall_clock=None,
    **engine_options,
):
    """A real HTTP server in this process. `api.service` is what stands behind it."""
    engine = Engine(scenario, **{"policy": "online"} | engine_options)
    with open_server(
        engine,
        dataplane or DryRun(),
        access or Access(),
        state,
        slot_seconds,
        warm=False,
        force=force,
        wall_clock=wall_clock,
    ) as server:
        server.serve()
        with Api(server.url) as api:
            api.service = server.service
            yield api


class FakeDataplane:
    """Remembers what it should steer. `before_commit(changes)` may raise or wait."""

    def __init__(self):
        self.name, self.intents, self.allocations, self.batches = "fake", {}, {}, []
        self.statuses = {}
        self.before_commit = lambda changes: None

    def start(self, inventory, intents, allocations, instances, on_health):
        self.inventory, self.intents, self.instances = inventory, dict(intents), instances
        self.allocations, self._on_health = dict(allocations), on_health

    def report(self, **faults):
        self._on_health(Health(**faults))

    def report_links(self, down):
        """By their positions in the scenario."""
        self.report(links={list(self.inventory.links)[link]: "a port is down" for link in down})

    def prepare(self, changes, instances, inventory=None):
        def activate():
            self.traffic([name for name, intent in changes.items() if not intent])
            self.batches.append(list(changes))
            self.instances, self.inventory = instances, inventory or self.inventory
            self.intents = {name: each for name, each in (self.intents | changes).items() if each}

        self.before_commit(changes)
        return SimpleNamespace(
            allocations={name: intent and f"label of {name}" for name, intent in changes.items()},
            activate=activate,
            abort=lambda: None,
        )

    def keep_counts(self, stored, save):
        self.counts, self._save_counts = stored, save

    def traffic(self, ids):
        live = [name for name in ids if name in self.intents]
        if live:
            self._save_counts(dict.fromkeys(live, Count([*COUNTS.values()], None)))
        return dict.fromkeys(live, Traffic(3, 300, 2, 200))

    def switches(self):
        return dict.fromkeys(self.inventory.switches, SwitchStatus(True)) | self.statuses

    def __getattr__(self, name):
        return getattr(DryRun(), name)


def refusing(*names, blame=True):
    """A switch that takes no rules for these requests."""

    def refuse(changes):
        if refused := [name for name in names if changes.get(name) and changes[name].route]:
            raise DataplaneError("switch 's4' refused a rule", refused if blame else ())

    return refuse


class Gate:
    """Holds up whoever calls it until it is opened."""

    def __init__(self):
        self.reached, self._opened = threading.Event(), threading.Event()
        self.open = self._opened.set

    def __call__(self, *_):
        self.reached.set()
        assert self._opened.wait(120)


class Controller:
    """`tollway serve` as a process of its own, on a free port, with `folder` as working folder."""

    def __init__(self, folder, *options, scenario=EXAMPLE_FILE, prefix=(), env=None):
        flags = ["--port", "0", "--slot-seconds", "0", *map(str, options)]
        self._command = [*prefix, *TOLLWAY, "serve", str(scenario), *flags]
        self._folder, self._env, self.log = folder, env, []

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.log = []
        self.process = subprocess.Popen(
            self._command, cwd=self._folder, env=self._env, stderr=subprocess.PIPE, text=True
        )
        self._reader = threading.Thread(target=self.log.extend, args=[self.process.stderr])
        self._reader.start()
        try:
            self.url = wait_until(self._announced_url, seconds=240)
        except BaseException:
            self.process.kill()
            raise
        self.api = Api(self.url)

    def _announced_url(self):
        assert self._reader.is_alive(), "".join(self.log)
        found = re.search(r"serving (\S+):", "".join(self.log))
        return found and found[1]

    def kill(self, number=signal.SIGKILL):
        self.process.send_signal(number)
        code = self.process.wait(60)
        self._reader.join()
        self.process.stderr.close()
        return code
