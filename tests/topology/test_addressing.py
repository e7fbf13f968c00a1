"""What is derived from a scenario: addresses and kinds of function."""

import pytest

from tests.controller.openflow.rig import ring_scenario
from tollway.errors import InputError
from tollway.testbed.functions.kinds import BUILT_IN, load_kinds
from tollway.topology import addressing
from tollway.topology.scenario import BUILT_IN_KINDS, FORWARDER, MAX_SWITCHES


def test_addresses_stay_distinct_up_to_the_most_switches():
    switches = range(MAX_SWITCHES)
    kinds = addressing.host_ip, addressing.mirror_ip, addressing.mirrored_source_ip
    addresses = [kind(switch) for kind in kinds for switch in switches]
    addresses += [addressing.GATEWAY_IP, addressing.FUNCTION_IP]
    assert len({address.split(".", 2)[2] for address in addresses}) == len(addresses)
    macs = {addressing.GATEWAY_MAC, addressing.FUNCTION_MAC, *map(addressing.host_mac, switches)}
    assert len(macs) == MAX_SWITCHES + 2


def test_every_kind_that_a_scenario_knows_exists():
    assert set(BUILT_IN) == {*BUILT_IN_KINDS, FORWARDER}


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        ("firewal", "did you mean 'firewall'"),
        ("no_such_module:Thing", "No module named 'no_such_module'"),
        ("json:loads", "not a subclass of"),
    ],
)
def test_a_bad_kind_is_named(kind, complaint):
    with pytest.raises(InputError, match=rf"functions\[1\]\.kind: .*{complaint}"):
        load_kinds(ring_scenario("nat", mine=kind))
