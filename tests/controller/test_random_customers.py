"""Customers in a random history of changes, faults, drains and kills."""

import json
from collections import Counter
from contextlib import suppress

import pytest

from tests.controller.test_random_histories import Run, tight_network
from tollway.controller.customers import Customer
from tollway.controller.dataplane import DataplaneError
from tollway.controller.failures import Conflict, Forbidden, OverLimit
from tollway.controller.records import LIVE_STATES, AmendmentBody


class Market(Run):
    """Two customers that use the same few ids, and try to pay little."""

    CUSTOMERS = Customer("north", max_requests=4), Customer("south", max_requests=4)

    def __init__(self, folder, seed):
        data = tight_network(narrow=seed % 2)
        data["hosts"] = [
            {"name": f"s{at}", "switch": f"s{at}", "ip": f"172.20.0.{at}", "customer": name}
            for at, name in enumerate(["north", "south", None, None], 1)
        ]
        super().__init__(folder, seed, data)
        self.orders = {}

    def post(self):
        chance, customer = self.chance, self.chance.choice(self.CUSTOMERS)
        own = {
            "id": f"r{len(self.orders) // 2 + chance.randrange(3)}",
            "source": chance.choice(["s1", "s2"]),
        }
        request = self.some_request(chance).model_copy(update=own | {"destination": "s3"})
        with suppress(Conflict, Forbidden, OverLimit, DataplaneError):
            (decision,) = self.service.submit([request], customer).result()
            assert request.source == {"north": "s1", "south": "s2"}[customer.name]
            assert self.orders.setdefault((customer, request.id), decision["id"]) == decision["id"]

    def amend(self):
        choices = {"duration": [2, 5, 12], "bandwidth": [0.1, 5, 40], "payment": [0, 100, 2000]}
        keys = self.chance.sample(sorted(choices), self.chance.randint(1, 3))
        body = AmendmentBody(**{key: self.chance.choice(choices[key]) for key in keys})
        owners = {stored_id: customer for (customer, _), stored_id in self.orders.items()}
        self._with_live_request(lambda name: self.service.amend(name, body, None, owners[name]))

    def list_price(self, shown):
        """For one slot."""
        sizes = {each["name"]: each["size"] for each in self.data["functions"]}
        chain = shown["function"] and shown["function"].split(">")
        size, prices = sum(map(sizes.get, chain)), self.data["prices"]
        return prices["compute"] * size + prices["bandwidth"] * shown["bandwidth"]


@pytest.mark.parametrize("seed", range(3))
def test_customers_keep_their_ids_and_limits_and_pay_the_list_price_in_every_slot(seed, tmp_path):
    with Market(tmp_path, seed) as run:
        actions = [run.post] * 8 + [run.amend] * 5 + [run.tick] * 3
        actions += [run.delete, run.migrate, run.fail, run.drain, run.kill]
        for _ in range(120):
            requests, before = run.shown()
            run.chance.choice(actions)()
            for name, record in run.usage().items():
                if name in before and record["slots_served"] > before[name]["slots_served"]:
                    paid = record["revenue"] - before[name]["revenue"]
                    assert paid >= run.list_price(requests[name]) - 1e-6
            live = Counter(
                each["customer"] for each in requests.values() if each["state"] in LIVE_STATES
            )
            assert max(live.values(), default=0) <= 4
        reader = run.service.transactions.reader
        assert (
            len(set(run.orders.values())) == len(run.orders) > len({name for _, name in run.orders})
        )
        for (customer, name), stored_id in run.orders.items():
            assert customer.stored_id(reader, name) == stored_id
        waiting = set()
        for event in map(json.loads, reader.events(0)):
            if name := event.get("request"):
                assert event["customer"] == reader.get(name).request["customer"]
                if event["event"] == "interrupt":
                    waiting.add(name)
                elif event.get("recovered"):
                    waiting.remove(name)
        states = {name: each["state"] for name, each in run.shown()[0].items()}
        assert {name for name in waiting if states[name] in LIVE_STATES} == {
            name for name, state in states.items() if state == "interrupted"
        }
