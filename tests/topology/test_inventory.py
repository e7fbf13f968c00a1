import pytest
from hypothesis import given
from hypothesis import strategies as st

import tollway
from tests.support import make_scenario
from tollway.errors import InputError
from tollway.topology.inventory import Inventory, complete
from tollway.topology.scenario import Scenario
from tollway.validation import validated

RING = make_scenario([("a", "b"), ("b", "c"), ("c", "a")], ["b"], {"f": 1, "g": 1})
OFFER = {"processing_cost": 1, "instantiation_cost": 5}
ANN = {"name": "ann", "switch": "a", "port": 10, "ip": "172.20.5.11"}
BOB = {"name": "bob", "switch": "a", "ip": "172.20.5.12"}
EVE = {"name": "eve", "switch": "c", "ip": "192.0.2.1", "prefixes": ["198.51.100.0/24"]}


def edited(scenario=RING, **sections):
    return validated(Scenario, scenario.model_dump() | sections, "file")


def lab(**functions):
    offers = {name: OFFER | keys for name, keys in functions.items()}
    return [{"name": "lab", "switch": "b", "link_cost": 0, "capacity": 9, "functions": offers}]


def test_defaults_follow_from_positions():
    inventory = Inventory(RING)
    assert [switch.dpid for switch in inventory.switches.values()] == [1, 2, 3]
    assert inventory.hosts["c"][2:5] == (1, "10.0.0.3", "02:00:00:00:00:03")
    assert (inventory.port_towards["b", "a"], inventory.port_towards["b", "c"]) == (2, 3)
    assert [each.ports for each in inventory.attachments.values()] == [(4,), (5,)]


def test_stated_values_are_kept_and_the_rest_goes_round_them():
    inventory = Inventory(
        edited(
            switches=[{"name": "a", "dpid": "0x3"}, {"name": "b"}, {"name": "c"}],
            links=[{"ends": ["b", "a"], "cost": 1, "ports": [1, 47]}],
            datacenters=lab(f={"attach": {"mode": "wire", "ports": [2, 4]}}, g={}),
        )
    )
    assert inventory.switch_with_dpid == {3: "a", 2: "b", 1: "c"}
    assert inventory.links["a", "b"].ends == (("a", 47), ("b", 1))
    assert inventory.hosts["b"].port == 3
    assert inventory.attachments["lab", "g"].ports == (5,)


@pytest.mark.parametrize(
    ("vlans", "cause"),
    [
        ([None, 5, 6, None], r"hosts\[3\].port: port 10 of 'a' is already taken by hosts\[0\]"),
        ([5, None, None], r"hosts\[2\].port: port 10 of 'a' is already taken"),
        ([5, 5], r"hosts\[1\].vlan: VLAN 5 on port 10 of 'a' is already taken by hosts\[0\]"),
        *(([bad], r"hosts\[0\].vlan: .*from 1 to 4094") for bad in (0, 4095, "5", 1.5, True)),
    ],
)
def test_a_port_has_one_host_in_each_vlan(vlans, cause):
    hosts = [ANN | {"name": f"h{n}", "ip": f"10.1.1.{n}", "vlan": v} for n, v in enumerate(vlans)]
    with pytest.raises(InputError, match=cause):
        edited(hosts=hosts)
    assert all(edited(hosts=hosts[:count]) for count in range(1, len(hosts)))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"subnet": None}, "either the `ip`"),
        ({"ip": "10.1.0.1"}, "either the `ip`"),
        ({"mac": "02:00:00:00:00:01"}, "`mac` is for one machine"),
        ({"prefixes": ["10.2.0.0/16"]}, "`prefixes` is for one machine"),
        ({"ipv6": "2001:db8::1"}, "`ipv6` is for one machine"),
        ({"subnet": "2001:db8::/64"}, "IPv4"),
        ({"subnet": "10.1.0.1/24"}, "has host bits set"),
        ({"subnet": "10.1.0.1"}, "should be a /8 to a /30"),
        ({"subnet": "0.0.0.0/0"}, "should be a /8 to a /30"),
        ({"subnet": "224.0.0.0/24"}, "which is reserved"),
        ({"subnet": "198.51.100.0/24"}, "already belongs to hosts"),
        ({"gateway": "10.2.0.1"}, "is not in the subnet"),
        ({"subnet": None, "ip": "10.1.0.1", "gateway": "10.1.0.2"}, "only a LAN"),
    ],
)
def test_a_bad_lan_is_refused_with_its_place(keys, cause):
    lan = {"name": "lan", "switch": "a", "subnet": "10.1.0.0/24"}
    assert Inventory(edited(hosts=[EVE, lan])).host("lan").holds("10.1.0.9")
    with pytest.raises(InputError, match=rf"hosts\[1\].*{cause}"):
        edited(hosts=[EVE, lan | keys])


def test_an_end_is_a_host_or_a_switch_with_one():
    inventory = Inventory(edited(hosts=[ANN, BOB, EVE]))
    assert inventory.host("c") is inventory.host("eve")
    assert (inventory.host("bob").port, inventory.host("bob").mac) == (1, None)
    assert inventory.host("eve").holds("198.51.100.128/25")
    assert inventory.host("eve").holds("198.51.0.0/16")
    assert not inventory.host("eve").holds("198.51.0.0/24")
    for end, cause in [("a", "several hosts"), ("b", "no host"), ("anne", "did you mean 'ann'")]:
        with pytest.raises(InputError, match=cause):
            inventory.host(end)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"hosts": [ANN, BOB | {"port": 10}]}, r"hosts\[1\].port: port 10 of 'a' is already taken"),
        ({"hosts": [ANN, BOB | {"ip": ANN["ip"]}]}, r"already belongs to hosts\[0\]"),
        ({"hosts": [ANN, EVE | {"prefixes": [ANN["ip"]]}]}, r"belongs to hosts\[0\]"),
        ({"hosts": [ANN | {"ip": "224.0.0.1"}]}, r"hosts\[0\].ip: .* not an address that"),
        ({"hosts": [ANN | {"mac": "ff:ff:ff:ff:ff:ff"}]}, "not the MAC address of a single"),
        ({"hosts": [EVE | {"prefixes": ["10.0.0.1/8"]}]}, "host bits set"),
        ({"hosts": [ANN | {"name": "b"}]}, "already a switch's name"),
        ({"switches": [{"name": n, "dpid": 7} for n in "abc"]}, "datapath id 7 is already"),
        ({"switches": [{"name": "a", "dpid": "0000000000000010"}]}, "or hexadecimal as"),
        ({"datacenters": lab(f={"attach": {"mode": "wire", "ports": [5]}})}, "two ports"),
        ({"datacenters": lab(f={"attach": {"mode": "wire", "ports": [5, 5]}})}, "already taken"),
    ],
)
def test_clashes_and_bad_values_are_named(sections, message):
    with pytest.raises(InputError, match=message):
        edited(**sections)


@given(st.integers(0, 20), st.randoms(use_true_random=False))
def test_an_edit_changes_no_id_or_port_of_what_stays(seed, random):
    first = tollway.generate(8, seed=seed)
    data = first.model_dump()
    data["switches"] = [*data["switches"], {"name": "new"}]
    data["links"] = [*data["links"][1:], {"ends": ("new", first.switches[0].name), "cost": 1}]
    for section in ("switches", "links", "functions", "datacenters"):
        data[section] = random.sample(data[section], len(data[section]))
    second = complete(Scenario.model_validate(data), first)
    assert complete(second) == second == Scenario.model_validate(second.model_dump())
    before, after = Inventory(first), Inventory(second)
    for table in ("switches", "hosts", "links", "attachments"):
        old, new = getattr(before, table), getattr(after, table)
        assert len(old.keys() & new.keys()) >= len(old) - 1
        assert all(new[name] == old[name] for name in old.keys() & new.keys())
