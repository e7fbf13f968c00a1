import random
from collections import Counter
from contextlib import suppress

import pytest

from tests.admission.solvers.routed.cases import as_requests, draw_case, links_down, quick_auction
from tests.admission.solvers.routed.replay import Replay
from tollway.admission.catalogue import POLICIES
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.admission.settings import Settings

SLOTS = 8


def eventful_steps(engine, scenario, records, draws):
    """Each slot has arrivals, a try at moving every running request, and other links down."""
    for slot in range(SLOTS):
        if arrivals := [record for record in records if record["slot"] == slot]:
            yield engine.admit(as_requests(scenario, arrivals))[1]
        for booking in list(engine.ledger.running.bookings(engine.ledger.network)):
            with suppress(MoveRefused):
                position = draws.randrange(len(booking.functions))
                yield engine.migrate(booking.id, draws.randrange(2), position)
        yield engine.set_health(
            links_down(*(link for link in scenario.links if draws.random() < 0.2))
        )
        yield engine.tick()


@pytest.mark.parametrize("policy", POLICIES)
def test_a_replay_finds_the_same_profit_and_no_broken_limit(policy):
    seen = Counter()
    for seed in range(28):
        scenario, records = draw_case(f"{policy}{seed}", 7, count=60, longest=4, slots=SLOTS)
        engine = Engine(scenario, quick_auction, policy, Settings(threshold=0))
        replay = Replay(scenario, records)
        for step in eventful_steps(engine, scenario, records, random.Random(seed)):
            events = list(step.events())
            replay.follow(step.slot, events, [scenario.links[link] for link in step.network.down])
            assert replay.profit == pytest.approx(engine.ledger.profit)
            seen.update(event["event"] for event in events)
    assert min(seen[kind] for kind in ("admit", "migrate", "reroute", "interrupt")) >= 10
