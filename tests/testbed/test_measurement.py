"""`replay --measure` on real switches. A loaded machine stretches times, so they are bounded
only from below, or by far less than a full queue."""

import csv
import json

import pytest

from tests.support import make_scenario, run_tollway
from tollway.formats.scenarios import save_scenario
from tollway.testbed.measurement import Booked, measure_traffic

COMMON = {"source": "a", "destination": "b", "function": "firewall", "max_delay": 15}
REQUESTS = [
    COMMON | {"id": "udp", "bandwidth": 2, "duration": 2},
    COMMON | {"id": "tcp", "bandwidth": 1, "duration": 1, "match": {"protocol": "tcp"}},
    COMMON | {"id": "icmp", "bandwidth": 1, "duration": 1, "match": {"protocol": "icmp"}},
    COMMON | {"id": "later", "bandwidth": 2, "duration": 1, "slot": 1},
]


@pytest.mark.mininet
def test_a_link_that_is_booked_exactly_keeps_no_queue(machine):
    save_scenario(make_scenario([("a", "b", {"capacity": 4})], ["a"]), machine.folder / "net.yaml")
    (machine.folder / "requests.json").write_text(json.dumps(REQUESTS))
    up = machine.start_testbed(
        "net.yaml", "--slot-seconds", 0, "--bfd", 0, "--policy=non-mig-rel", "--algorithm=auction"
    )
    done = machine.tollway("replay", "requests.json", "--traffic", "--measure=m.csv", "--json")
    summary = json.loads(done.stdout)
    assert summary["packets_delivered"] == summary["packets_sent"] and summary["bounded"] == 5
    rows = list(csv.DictReader((machine.folder / "m.csv").read_text().splitlines()))
    assert [row["slot"] + row["id"] for row in rows] == ["0udp", "0tcp", "0icmp", "1udp", "1later"]
    for row in rows:
        assert 0.4 < float(row["throughput"]) / float(row["booked"]) < 0.96
        assert 0 < float(row["latency_median"]) < 15
    assert (machine.folder / "m.png").read_bytes().startswith(b"\x89PNG")

    # Beyond the booking, the meters' bursts fill the queue, and then the meters drop.
    [testbed] = machine.testbeds()
    both = [Booked(machine.curl(f"/v1/requests/{name}"), 15) for name in ("udp", "later")]
    for each in measure_traffic(testbed, both, seconds=1.5, share=3):
        assert each.is_late and each.latency_max > 150 and each.loss > 0.05
        assert each.throughput < 1.2 * each.booked < each.sent
    assert up.stop() == 0


@pytest.mark.parametrize("name", ["requests.csv", "absent/m.csv", "m.png"])
def test_a_file_that_cannot_take_the_measurements_is_refused_first(tmp_path, name):
    done = run_tollway("replay", "requests.csv", "--measure", name, cwd=tmp_path, expect=2)
    assert name in done.stderr
