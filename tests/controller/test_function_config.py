"""A request's settings are checked without a testbed, and an error names the field."""

from contextlib import chdir

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import ROOT, make_scenario
from tollway.controller.function_config import check_config
from tollway.controller.functions import aliased_hosts
from tollway.errors import InputError
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Scenario

KINDS = {"voice": "examples.my_function:Expedite", "lost": "no_such_module:Kind", "box": "firewall"}
CHAIN = ["firewall", "load-balancer", "ids", "nat", *KINDS]


def make_inventory(*addresses, prefixes=None):
    data = make_scenario([("s1", "s2")], ["s1"], dict.fromkeys(CHAIN, 1.0)).model_dump()
    for function in data["functions"]:
        function["kind"] = KINDS.get(function["name"])
    data["datacenters"][0]["functions"]["box"]["attach"] = {"mode": "wire", "ports": [20, 21]}
    hosts = [{"name": ip, "switch": "s2", "ip": ip} for ip in addresses]
    if hosts:
        data["hosts"] = [hosts[0] | {"prefixes": prefixes}, *hosts[1:]]
    return Inventory(Scenario.model_validate(data))


DEFAULT = make_inventory()


def check(config):
    with chdir(ROOT):
        return check_config(DEFAULT, CHAIN, "s2", config)


def test_settings_get_one_spelling():
    given = {
        "firewall": {"deny_ports": ["080", "6000 - 6010"]},
        "load-balancer": {"backends": ["10.1.0.2", {"address": "10.0.0.2", "weight": 3}]},
        "ids": {"patterns": []},
        "voice": {"dscp": 34},
        "nat": {},
    }
    backends = [{"address": "10.1.0.2", "weight": 1}, {"address": "10.0.0.2", "weight": 3}]
    assert (
        check(given)
        == check(check(given))
        == {
            "firewall": {"deny_ports": [80, "6000-6010"]},
            "load-balancer": {"backends": backends},
            "ids": {"patterns": []},
            "voice": {"dscp": 34},
        }
    )


@pytest.mark.parametrize(
    ("function", "values", "message"),
    [
        ("firewall", {"deny_ports": [1, 70000]}, ".deny_ports[1]: should be a port from 1"),
        ("firewall", {"deny_ports": ["1; flush ruleset"]}, ".deny_ports[0]: should be a port"),
        ("firewall", {"deny_ports": [True]}, ".deny_ports[0]: should be a port"),
        ("firewall", {"deny_ports": ["9-8"]}, ".deny_ports[0]: should be a port"),
        ("firewall", {"deny_ports": [1] * 1001}, ".deny_ports: "),
        ("firewall", {"deny_port": [1]}, ": unknown key 'deny_port'; did you mean 'deny_ports'?"),
        ("firewall", {"default": "drop"}, ".default: should be 'allow' or 'deny'"),
        ("firewall", {"rules": [{"action": "deny", "source": "x"}]}, ".rules[0].source: should"),
        ("firewall", {"rules": [{"action": "deny", "ports": []}]}, ".rules[0].ports: "),
        (
            "firewall",
            {"rules": [{"action": "deny", "protocol": "icmp", "ports": [1]}]},
            ".rules[0]: ICMP",
        ),
        ("firewall", [], ": expected keys and values"),
        ("load-balancer", {"backends": ["10.1.0.1"]}, ".backends[0].address: 10.1.0.1 is not"),
        (
            "load-balancer",
            {"backends": [{"address": "10.1.0.2", "weight": 0}]},
            ".backends: at least",
        ),
        ("ids", {"patterns": ["é" * 33]}, ".patterns[0]: should have at most 64 bytes"),
        ("ids", {"patterns": [""]}, ".patterns[0]: "),
        ("voice", {"dscp": 64}, ".dscp: should be less than or equal to 63"),
        ("nat", {"a": 1}, ": a function of the kind 'nat' has no settings"),
        ("box", {"default": "deny"}, ": a function with `attach` is set up by its owner"),
        ("lost", {"a": 1}, ": the controller cannot load the kind 'no_such_module:Kind'"),
    ],
)
def test_a_bad_setting_is_named(function, values, message):
    with pytest.raises(InputError) as raised:
        check({function: values})
    assert str(raised.value).startswith(f"config.{function}{message}")


def test_settings_are_for_the_chains_own_functions():
    with pytest.raises(InputError, match=r"config: unknown function of this chain 'firewall'"):
        check_config(DEFAULT, ["nat"], "s2", {"firewall": {}})


KEYS = ["rules", "deny_ports", "default", "action", "ports", "backends", "weight", "patterns"]
LEAVES = st.sampled_from(
    [None, True, 0, 80, 1.5, "", "deny", "1-2", "10.1.0.2", "\ud800", "\u0661"]
)
JSON = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2)
    ),
)


@given(st.sampled_from(CHAIN[:3]), st.sampled_from(KEYS), JSON)
def test_any_json_is_refused_clearly_or_stays_as_it_was_checked(function, key, value):
    try:
        checked = check({function: {key: value}})
    except InputError as error:
        assert str(error).startswith(f"config.{function}")
    else:
        assert check(checked) == checked


def test_only_hosts_that_cannot_be_confused_have_aliases():
    assert aliased_hosts(DEFAULT) == {"s1", "s2"}
    assert aliased_hosts(make_inventory("10.0.3.4", "172.20.0.1")) == {"10.0.3.4"}
    assert not aliased_hosts(make_inventory("10.0.0.1", "10.1.0.1"))
    assert not aliased_hosts(make_inventory("172.20.0.1", "10.0.0.1", prefixes=["10.64.0.0/10"]))
