"""Networks with awkward names and shapes carry traffic."""

import json

import pytest

from tests.support import make_scenario, public_data
from tollway.formats.scenarios import load_scenario, save_scenario
from tollway.testbed.delivery import send_traffic

pytestmark = pytest.mark.mininet


def assert_every_switch_reaches_the_next(machine, file):
    names = [switch.name for switch in load_scenario(machine.folder / file).switches]
    up = machine.start_testbed(file, "--bfd", 0)
    [testbed] = machine.testbeds()
    common = {"function": "firewall", "bandwidth": 10, "duration": 9, "payment": 10_000}
    pairs = zip(names, [*names[1:], names[0]], strict=True)
    requests = [{"source": source, "destination": target, **common} for source, target in pairs]
    decisions = machine.curl("/v1/requests", requests)
    testbed.switch_side.run("ovs-appctl", "revalidator/purge")
    deliveries = send_traffic(testbed, decisions, packets=10)
    assert [each.delivered for each in deliveries] == [10] * len(names)
    counted = sum(status["counters"]["packets"] for status in testbed.functions().values())
    assert counted == 10 * len(names)
    return up


def test_long_numeric_and_non_ascii_names(machine):
    names = ["x" * 40, "x" * 39 + "y", "0", "010", "a1", "b1", "s2", "東京 Zürich", "$(id); '\""]
    links = list(zip(names, [*names[1:], names[0]], strict=True))
    save_scenario(make_scenario(links, ["0", names[7]]), machine.folder / "names.yaml")
    up = assert_every_switch_reaches_the_next(machine, "names.yaml")
    for name in ("0", "s2", names[7]):
        command = ("testbed", "exec", name, "--", "ip", "-json", "route")
        [route] = json.loads(machine.tollway(*command).stdout)
        assert route["prefsrc"] == f"10.0.0.{names.index(name) + 1}"
    assert up.stop() == 0


def test_an_imported_network_with_repeated_labels(machine):
    file = public_data("topologies") / "zoo" / "Uninett2010.gml"
    machine.tollway("import", file, "--datacenter-share", 0.02, "-o", "imported.yaml")
    assert assert_every_switch_reaches_the_next(machine, "imported.yaml").stop() == 0
