"""Invoices across random changes, faults, edits, kills and jumps of the clock."""

from collections import Counter
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise

import pytest

from tests.controller.running import MachineClock, billed
from tests.controller.test_random_histories import (
    REFUSALS,
    Run,
    assert_consistent,
    edited_at_random,
    tight_network,
)
from tollway.admission.edits import EditRefused
from tollway.admission.requests import Match
from tollway.controller.failures import Conflict
from tollway.controller.records import AmendmentBody
from tollway.controller.store.reader import UsageFilter
from tollway.errors import InputError
from tollway.topology.clock import LAST_TIME, format_time, parse_time
from tollway.topology.scenario import Scenario

SLOT = 7_000


class BilledRun(Run):
    """`served` is what an observer of the data plane would count, in milliseconds."""

    def __init__(self, folder, seed):
        self.clock, self.served, self.sent = MachineClock(), Counter(), []
        self.began = self.latest = self.clock.time
        data = tight_network(narrow=seed % 2) | {"billing": billed("EUR", SLOT / 1000)["billing"]}
        super().__init__(folder, seed, data)

    def service_options(self):
        return {"wall_clock": self.clock.for_controller()}

    def some_request(self, chance):
        terms = {"customer": chance.choice([None, "north", "south"])}
        terms |= chance.choice([{}, {"renew": True}, {"duration": "20s"}])
        return super().some_request(chance).model_copy(update=terms)

    def some_start(self):
        return {"start": format_time(self.latest + self.chance.choice([1, 2_000, SLOT, 3 * SLOT]))}

    def book(self):
        match = self.chance.choice([None, Match(destination_port=80)])
        terms = self.some_start() | {"match": match}
        with suppress(InputError, Conflict):
            self.service.submit([self.some_request(self.chance).model_copy(update=terms)]).result()

    def change_a_booking(self):
        if booked := sorted(self.service.transactions.committed.engine.ledger.scheduled):
            name = self.chance.choice(booked)
            change = self.chance.choice(
                [None, self.some_start(), {"bandwidth": 20}, {"duration": 2}]
            )
            with suppress(*REFUSALS):
                if change:
                    self.service.amend(name, AmendmentBody(**change)).result()
                else:
                    self.service.end(name).result()

    def _move_clock(self, seen=None):
        requests, _ = seen or self.shown()
        self.clock.time += self.chance.choice([1, 333, 2_500, SLOT, 4 * SLOT + 1, -9_000])
        now = max(self.latest, self.clock.time)
        for name, shown in requests.items():
            if name in self.dataplane.intents and self.dataplane.intents[name].route:
                end = now if shown.get("renew") else min(now, parse_time(shown["end_time"]))
                self.served[name] += max(end - self.latest, 0)
        self.latest = now

    def wait(self):
        self._move_clock()
        self.service.invoices(0, LAST_TIME)

    def wait_for_a_fault(self):
        """It may come before the slot that is due has begun."""
        self._move_clock()
        self.fail()
        self.service.quote([]).result()

    def stay_down(self):
        shown = self.shown()
        self.service.close()
        self._move_clock(shown)
        self._start(self.path)
        self.service.invoices(0, LAST_TIME)

    def stop_renewing(self):
        self._with_live_request(lambda name: self.service.amend(name, AmendmentBody(renew=False)))

    def edit(self):
        data = edited_at_random(self.data, self.chance)
        with suppress(EditRefused):
            force = self.chance.random() < 0.5
            self.service.edit(Scenario.model_validate(data), dry_run=False, force=force).result()
            self.data = data

    def send_invoices(self):
        period = self.chance.randint(self.began, self.latest), self.latest
        self.sent.append((period, self.service.invoices(*period)))

    def totals(self, since, until):
        invoices = self.service.invoices(since, until)
        for each in invoices:
            amounts = [Decimal(line["amount"]) for line in each["lines"]]
            assert sum(amounts) == Decimal(each["total"]) and min(amounts) >= 0
        return Counter({each["customer"]: Decimal(each["total"]) for each in invoices})


@pytest.mark.parametrize("seed", range(4))
def test_periods_add_up_never_change_and_count_what_was_served(seed, tmp_path):
    with BilledRun(tmp_path, seed) as run:
        actions = [run.post, run.wait, run.amend] * 4 + [run.send_invoices] * 2
        actions += [run.wait_for_a_fault, run.stay_down, run.change_a_booking] * 2 + [run.book] * 4
        actions += [run.delete, run.migrate, run.drain, run.edit, run.kill, run.stop_renewing]
        for _ in range(120):
            run.chance.choice(actions)()
            assert_consistent(run)
        assert run.sent and all(run.service.invoices(*period) == sent for period, sent in run.sent)

        cuts = [run.chance.randint(run.began, run.latest) for _ in range(30)]
        cuts += [until for (_, until), _ in run.sent]
        parts = [run.totals(*period) for period in pairwise([0, *sorted(cuts), LAST_TIME])]
        assert sum(parts, Counter()) == run.totals(0, LAST_TIME)

        billed_time, amounts = Counter(), Counter()
        for line in (x for each in run.service.invoices(0, LAST_TIME) for x in each["lines"]):
            billed_time[line["request"]] += round(line["seconds"] * 1000)
            amounts[line["request"]] += Decimal(line["amount"])
        assert billed_time == run.served and len(billed_time) > 5

        usage = run.service.transactions.reader.usage(UsageFilter(), False, None, 10_000).values()
        for each in usage:
            assert float(amounts[each["id"]]) == pytest.approx(each["revenue"], abs=0.00501)
            assert each["slots_served"] * SLOT == pytest.approx(run.served[each["id"]], abs=0.01)
            life = (parse_time(each["end"]) if each["end"] else run.latest) - parse_time(
                each["start"]
            )
            slots = each["slots_served"] + each["slots_interrupted"]
            assert slots * SLOT == pytest.approx(life, abs=0.01)
        earned = sum(each["earned"] for each in usage)
        assert earned == pytest.approx(run.service.state()["earned"], abs=1e-6)
