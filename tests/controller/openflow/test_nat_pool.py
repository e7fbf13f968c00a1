"""The addresses that a NAT lends from its pool."""

from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from tests.controller.openflow.world import RING, World, shortest
from tests.support import make_scenario
from tollway.controller.dataplane import DataplaneError
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Scenario

POOLS = "203.0.113.0/29", "203.0.113.0/30", "203.0.113.4/31", "198.51.100.7"


def with_pool(pool, function="nat", **sections):
    data = make_scenario(RING, ["s2", "s4"], {function: 1.0}).model_dump() | sections
    data["functions"][0]["pool"] = pool
    return Inventory(Scenario.model_validate(data))


def lent(world):
    return {name: dict(each.addresses) for name, each in world.state.live.items()}


MOVES = st.tuples(
    st.sampled_from(["put", "put", "abort", "end", "interrupt", "edit", "restart"]),
    st.integers(1, 4),
    st.sampled_from(["nat@dc1", "nat@dc2"]),
    st.sampled_from(POOLS),
)


@settings(max_examples=15, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.lists(MOVES, min_size=5, max_size=25))
def test_each_request_keeps_an_address_of_its_own_through_any_history(moves):
    world, pool = World(with_pool(POOLS[1])), POOLS[1]
    for move, number, chain, new_pool in moves:
        before, name, inventory = lent(world), f"r{number}", world.state.inventory
        intent = shortest(inventory, "s1", chain, "s3", protocol="udp", source_port=number)
        size = len(list(IPv4Network(new_pool if move == "edit" else pool).hosts()))
        is_refused = True
        with suppress(DataplaneError):
            if move == "abort":
                world.state.undo(world.prepare({name: intent}))
                world.flush()
            elif move == "edit":
                world.apply({}, with_pool(new_pool))
                pool = new_pool
            elif move == "restart":
                intents = {each.id: each.intent for each in world.state.live.values()}
                world = World(inventory, intents, world.allocations())
            else:
                changed = {"put": intent, "end": None, "interrupt": intent._replace(route=())}
                world.apply({name: changed[move]})
            is_refused = False
        adds = move in ("put", "abort", "interrupt") and name not in before
        assert is_refused == (len(before) + adds > size)
        usable = set(map(str, IPv4Network(pool).hosts()))
        addresses = {name: own[0] for name, own in lent(world).items()}
        assert len(set(addresses.values()) & usable) == len(addresses)
        for name, address in addresses.items():
            assert before.get(name, {0: None})[0] not in usable - {address}
            compiled = world.state.live[name]
            assert compiled.instances[0].config == f'{{"address": "{address}"}}'
            if compiled.intent.route:  # Its replies are told by that address.
                assert any(IPv4Address(address).packed in key[2] for _, key in compiled.classified)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"pool": "203.0.113.0/24", "function": "firewall"}, "only the kind nat has a pool"),
        ({"pool": "240.0.0.0/24"}, "which no NAT can use"),
        ({"pool": "10.9.0.0/24"}, "where the default hosts are"),
        (
            {"pool": "192.0.2.0/28", "hosts": [{"name": "h", "switch": "s1", "ip": "192.0.2.9"}]},
            "holds 192.0.2.9 of host 'h'",
        ),
    ],
)
def test_a_pool_holds_nothing_of_anothers(arguments, complaint):
    with pytest.raises(ValidationError, match=complaint):
        with_pool(**arguments)
