"""Real switches that restart, refuse, fall silent or lose links, and controllers that die."""

import logging
import re

import pytest

from tests.controller.openflow.rig import Rig, make_tls, ring_scenario
from tests.testbed.support import function_traffic, wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.rules.pipeline import MAX_LABEL
from tollway.testbed.launch import start_testbed
from tollway.testbed.probes import TcpConversation, UdpStream, ping

pytestmark = pytest.mark.mininet

SWITCHES = ["s1", "s2", "s3", "s4", "s5"]


@pytest.fixture(scope="module")
def scenario():
    return ring_scenario("nat", "plain")


def all_flows(bed):
    return [bed.flows(switch) for switch in SWITCHES]


@pytest.mark.parametrize("moment", ["before_commit", "after_commit", "old path kept"])
def test_a_controller_that_dies_in_mid_migration_loses_no_packet(rig, bed, moment):
    ends = rig.hosts("s1", "s3")
    rig.put("r", "s1", "nat@dc1", "s3")
    move = {"r": rig.intent("r", "s1", "nat@dc2", "s3")}

    def die():
        rig.fabric.stop()
        raise SystemExit

    stream = UdpStream(*ends, 5100, echo=True, wait=10)
    with TcpConversation(*ends, 5100) as talk, stream:
        wait_until(lambda: stream.counts.echoed)
        with pytest.raises(SystemExit):
            rig.apply(move, **({} if moment == "old path kept" else {moment: die}))
            die()
        with TcpConversation(*ends, 5101) as begun_meanwhile:
            rig.start()
            rig.settle()
            for each in (talk, begun_meanwhile):
                each.server.sendall(b"?")
                assert each.client.recv(1) == b"?"
    assert (stream.counts.lost, stream.counts.echoed) == (0, stream.counts.sent)
    assert rig.fabric.traffic(["r"])["r"].packets >= stream.counts.sent
    site, other = ("dc1", "dc2") if moment == "before_commit" else ("dc2", "dc1")
    with function_traffic(bed) as seen:
        assert ping(*ends) == 3
    assert set(seen) == {(site, "nat")}
    wait_until(lambda: [bed.functions()[each, "nat"]["live"] for each in (site, other)] == [1, 0])


def test_the_last_label_and_a_reused_number_carry_traffic(rig, monkeypatch):
    ends, last = rig.hosts("s1", "s3"), MAX_LABEL
    rig.intents["r"] = rig.intent("r", "s1", "nat@dc2", "s3")
    rig.allocations["r"] = f"1 99999 {last} 1 {last - 1} 2"
    rig.restart()
    rig.settle()
    assert "dl_dst=0a:ff:ff:ff:00:00" in "".join(rig.bed.flows("s4"))
    wait_until(lambda: ping(*ends) == 3)
    monkeypatch.setattr("tollway.controller.openflow.rules.labels.REST_SECONDS", 0)
    for chain in ("plain@dc1", "nat@dc2"):
        rig.end_all()
        rig.settle()
        rig.put(chain, "s1", chain, "s3")
        assert rig.allocations[chain].startswith("1 99999 ")
        assert ping(*ends) == 3


def test_reconciling_repairs_the_difference_and_leaves_the_rest_untouched(rig, bed, monkeypatch):
    monkeypatch.setattr("tollway.controller.openflow.reconciler.AUDIT_SECONDS", 1000)
    ends = rig.hosts("s1", "s3")
    rig.put("r", "s1", "plain@dc2", "s3", protocol="icmp")
    rig.settle()
    intended = all_flows(bed)
    assert ping(*ends) == 3
    bed.ofctl("add-flow", "s1", "priority=500,arp,actions=output:2")
    bed.ofctl("add-meter", "s1", "meter=77,kbps,band=type=drop,rate=1")
    bed.ofctl("mod-flows", "s3", "table=2,icmp,in_port=1,actions=drop")
    bed.ofctl("del-flows", "s4", "table=5,ip")
    faults = {
        re.match(r"switch '(..)' (.*?) (table|meter)", line).groups()
        for line in rig.fabric.differences()
    }
    assert faults == {
        ("s1", "has a stray", "table"),
        ("s1", "has a stray", "meter"),
        ("s3", "has a wrong", "table"),
        ("s4", "lacks", "table"),
    }
    rig.restart()
    rig.settle()
    assert all_flows(bed) == intended
    wait_until(lambda: "n_packets=3," in bed.ofctl("dump-flows", "s1", "table=2,ip,in_port=1"))


def test_the_audit_puts_back_groups_meters_and_rules_or_says_who_is_cut_off(rig, bed):
    rig.put("r", "s1", "plain@dc2", "s3", protocol="icmp")
    rig.put("spared", "s1", "plain@dc1", "s2", protocol="tcp")
    rig.settle()
    intended = all_flows(bed)
    bed.ofctl("del-groups", "s1")
    bed.ofctl("del-meter", "s3", f"meter={2 * int(rig.allocations['r'].split()[1])}")
    bed.ofctl("add-flow", "s4", "table=3,priority=500,actions=drop")
    wait_until(lambda: all_flows(bed) == intended)
    wait_until(lambda: ping(*rig.hosts("s1", "s3"), wait=0.2) == 3)
    assert rig.fabric.switches()["s4"].repairs["stray"] >= 1
    table = "--id=@t create Flow_Table flow_limit=1 overflow_policy=refuse"
    bed.vsctl("--", *table.split(), "--", "set", "bridge", "s1", "flow_tables=2=@t")
    try:
        bed.ofctl("del-flows", "s1", "table=2,icmp")
        wait_until(lambda: rig.health.requests)
        assert list(rig.health.requests) == ["r"] and "TABLE_FULL" in rig.health.requests["r"]
    finally:
        bed.vsctl("clear", "bridge", "s1", "flow_tables")
    wait_until(lambda: all_flows(bed) == intended and not rig.health.requests)


@pytest.mark.parametrize("mishap", ["restart", "wipe"])
def test_a_switch_gets_its_rules_back(rig, bed, mishap):
    rig.put("r", "s1", "nat@dc1", "s3")
    rig.settle()
    intended = all_flows(bed)
    for switch in ("s1", "s2"):
        bed.restart_switch(switch) if mishap == "restart" else bed.ofctl("del-flows", switch)
    wait_until(lambda: all_flows(bed) == intended and rig.down == set())
    rig.settle()
    wait_until(lambda: ping(*rig.hosts("s1", "s3"), wait=0.2) == 3)


def test_a_refused_rule_undoes_the_admission(rig, bed):
    rig.put("first", "s1", "plain@dc1", "s3")
    rig.settle()
    before = all_flows(bed)
    limit = sum("table=" not in flow for flow in bed.flows("s4")) + 1
    table = f"--id=@t create Flow_Table flow_limit={limit} overflow_policy=refuse"
    bed.vsctl("--", *table.split(), "--", "set", "bridge", "s4", "flow_tables=0=@t")
    try:
        with pytest.raises(DataplaneError, match=r"switch 's4' refused a rule: OFPFMFC_TABLE_FULL"):
            rig.put("second", "s5", "nat@dc2", "s3")
        rig.settle()
        assert all_flows(bed) == before
        assert list(rig.intents) == ["first"]
        rig.put("third", "s2", "plain@dc1", "s1")
    finally:
        bed.vsctl("clear", "bridge", "s4", "flow_tables")
    rig.put("second", "s5", "nat@dc2", "s3")
    assert ping(*rig.hosts("s5", "s3")) == 3


def test_a_large_change_that_fails_at_its_end_takes_back_the_parts_it_has_sent(rig, bed):
    rig.settle()
    before = all_flows(bed)
    changes = {
        f"r{port}": rig.intent("", "s1", "plain@dc1", "s3", destination_port=port)
        for port in range(1000, 1350)
    }
    with pytest.raises(DataplaneError, match="'twin' from those of 'r1000'"):
        rig.apply(changes | {"twin": changes["r1000"]})
    assert all_flows(bed) == before
    rig.apply(changes)
    assert not rig.fabric.differences()


def test_a_failed_commit_undoes_admissions_moves_and_ends(rig, bed):
    def disk_full():
        raise OSError("no space left")

    rig.put("moved", "s1", "nat@dc1", "s3")
    rig.put("ended", "s1", "nat@dc1", "s4")
    rig.settle()
    before = all_flows(bed)
    changes = {
        "moved": rig.intent("moved", "s1", "nat@dc2", "s3"),
        "new": rig.intent("new", "s2", "nat@dc2", "s5"),
        "ended": None,
    }
    with pytest.raises(OSError, match="no space left"):
        rig.apply(changes, before_commit=disk_full)
    assert all_flows(bed) == before
    wait_until(lambda: bed.functions()["dc2", "nat"]["instances"] == 0)
    wait_until(lambda: bed.functions()["dc2", "nat"]["live"] == 0)


def test_a_silent_switch_fails_an_admission_but_not_an_end(rig, bed):
    rig.settle()
    empty = all_flows(bed)
    rig.put("old", "s1", "plain@dc1", "s2")
    new = rig.intent("new", "s2", "plain@dc1", "s2")
    with bed.frozen():
        with pytest.raises(DataplaneError, match="switch 's2' did not answer within 3 s"):
            rig.apply({"new": new})
        assert rig.fabric.switches()["s2"][:2] == (False, "switch 's2' does not answer")
        with pytest.raises(DataplaneError, match="switch 's2' does not answer"):
            rig.apply({"new": new})
        rig.apply({"old": None})
    assert rig.intents == rig.allocations == {}
    rig.settle()
    assert all_flows(bed) == empty


def test_a_cut_link_is_reported_and_the_request_can_go_round_or_wait(rig, bed):
    ends = rig.hosts("s1", "s2")
    rig.put("r", "s1", "nat@dc1", "s2")
    with TcpConversation(*ends, 5110) as talk:
        bed.cut("s1", "s2")
        wait_until(lambda: rig.down == {("s1", "s2")})
        rig.reroute("r", (("s1", "s5", "s2"), ("s2",)))
        assert talk.exchange()
        rig.reroute("r", None)
        assert ping(*ends, wait=0.2) == 0
        rig.health = None
        rig.restart()
        wait_until(lambda: rig.down == {("s1", "s2")})
        bed.restore("s1", "s2")
        wait_until(lambda: rig.down == set())
        rig.settle()
        rig.reroute("r", (("s1", "s2"), ("s2",)))
        assert talk.exchange()


@pytest.mark.parametrize(("protocols", "shown"), [("OpenFlow10", "1.0"), ("OpenFlow15", "1.5")])
def test_a_wrong_version_is_named_with_its_remedy(rig, bed, caplog, protocols, shown):
    bed.vsctl("set", "bridge", "s3", f"protocols={protocols}")
    wait_until(lambda: "speaks" in (rig.fabric.switches()["s3"].problem or ""))
    with pytest.raises(DataplaneError, match=f"switch 's3' speaks OpenFlow {shown}, but") as caught:
        rig.put("r", "s1", "plain@dc1", "s3")
    assert str(caught.value) in caplog.text
    bed.switch_side.run(*re.search("`(.*)`", str(caught.value))[1].split())
    rig.settle()


def test_an_unknown_switch_gets_no_rules(rig, bed, caplog):
    target = bed.vsctl("get-controller", "s1").strip()
    datapath = bed.vsctl("get", "bridge", "s1", "datapath_type").strip()
    settings = f"datapath_type={datapath} fail_mode=secure other_config:datapath-id=0x63"
    with caplog.at_level(logging.WARNING):
        bed.vsctl(*f"add-br x -- set bridge x {settings} -- set-controller x {target}".split())
        wait_until(lambda: "its datapath id is 0x63" in caplog.text)
    rig.put("r", "s1", "plain@dc1", "s3")
    assert bed.switch_side.run("ovs-ofctl", "dump-flows", "x", "--no-stats") == ""
    bed.vsctl("del-br", "x")


def test_a_testbed_restarted_under_tls_gets_rules_and_instances(tmp_path, scenario):
    tls = make_tls(tmp_path / "tls")
    rig = Rig(scenario, tls=tls)
    try:
        for is_first in (True, False):
            with start_testbed(scenario, rig.address, tls=tls) as rig.bed:
                rig.settle()
                if is_first:
                    rig.put("r", "s1", "nat@dc2", "s3")
                assert ping(*rig.hosts("s1", "s3")) == 3
                assert rig.bed.functions()["dc2", "nat"]["live"] == 1
            wait_until(lambda: not any(status.ready for status in rig.fabric.switches().values()))
    finally:
        rig.fabric.stop()


FIRST_RELEASE_RULES = {
    "s1": """
        priority=101,ip,in_port=1,nw_src=10.0.0.1,nw_dst=10.0.0.2 actions=meter:13,{there}
        priority=10,in_port=2,dl_dst=0a:00:00:09:00:00/{label} actions=goto_table:1
        table=1,priority=10,ip,dl_dst=00:00:00:00:00:01/{exit} actions={to_host}:01->eth_dst,1""",
    "s2": """
        priority=100,ip,in_port=1,nw_src=10.0.0.2/{alias},nw_dst=10.0.0.1/{alias} actions={back}
        priority=10,in_port=2,dl_dst=0a:00:00:05:00:00/{label} actions=goto_table:1
        priority=10,in_port=5,dl_src=06:00:00:00:00:70 actions={send}:00:00:01->eth_dst,goto_table:1
        priority=10,in_port=5,dl_src=06:00:00:00:00:71 actions={send}:09:00:01->eth_dst,2
        table=1,priority=10,ip,dl_dst=00:00:00:00:00:01/{exit} actions={to_host}:02->eth_dst,1
        table=1,priority=10,ip,dl_dst=00:00:00:00:00:05/{exit} actions={to_function}->eth_dst,5""",
}
"""For request number 7, from s1 through nat in dc1 to s2, with the labels 5 and 9."""


def test_a_request_keeps_flowing_through_an_upgrade_from_the_first_release(rig, bed):
    rig.intents["r"], rig.allocations["r"] = rig.intent("r", "s1", "nat@dc1", "s2"), "1 7 5 0 0 9"
    rig.restart()
    rig.settle()
    upgraded = all_flows(bed)
    rig.fabric.stop()
    send, tag = "set_field:0a:00:00", "set_field:06:00:00:00:00"
    words = {
        "there": f"{tag}:70->eth_src,{send}:05:00:05->eth_dst,2",
        "back": f"meter:14,{tag}:71->eth_src,{send}:00:00:05->eth_dst,goto_table:1",
        "to_host": "set_field:02:00:00:00:00",
        "to_function": "set_field:02:00:00:00:ff:fd",
        "label": "ff:ff:ff:ff:00:00",
        "exit": "00:00:00:00:ff:ff",
        "alias": "255.0.255.255",
    }
    for switch, rules in FIRST_RELEASE_RULES.items():
        defaults = "\npriority=0 actions=drop\ntable=1,priority=0 actions=drop\n"
        bed.ofctl("del-flows", switch)
        bed.ofctl("del-groups", switch)
        bed.ofctl(
            "add-flows", switch, "-", stdin=rules.format(send=send, **words).strip() + defaults
        )
    ends = rig.hosts("s1", "s2")
    wait_until(lambda: ping(*ends) == 3)
    with UdpStream(*ends, 5120, rate=2000, echo=True, wait=10) as stream:
        wait_until(lambda: stream.counts.echoed > 100)
        rig.start()
        rig.settle()
        sent = stream.counts.sent
        wait_until(lambda: stream.counts.sent > sent + 200)
    assert (stream.counts.lost, stream.counts.echoed) == (0, stream.counts.sent)
    assert all_flows(bed) == upgraded
