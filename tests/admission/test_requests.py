"""Requests by names, and columns that a program has edited."""

from dataclasses import replace

import numpy as np
import pytest

import tollway
from tests.admission.cases import request
from tests.support import make_scenario
from tollway import InputError, Requests, Scenario
from tollway.admission.requests import Details

LINE = make_scenario([("a", "b")], ["b"], {"firewall": 1, "box": 1})
HOSTS = [
    {"name": "ann", "switch": "a", "ip": "172.20.5.11", "prefixes": ["192.0.2.0/24"]},
    {"name": "bob", "switch": "a", "ip": "172.20.5.12"},
    {"name": "eve", "switch": "b", "ip": "172.20.6.1"},
]


def with_hosts():
    data = LINE.model_dump() | {"hosts": HOSTS}
    data["datacenters"][0]["functions"]["box"]["attach"] = {"mode": "wire", "ports": [7, 8]}
    return Scenario.model_validate(data)


def test_hosts_customers_and_settings_stay_with_their_rows():
    config = {"firewall": {"deny_ports": [7000]}}
    records = [request("bob", "b"), request("eve", "ann", customer="=1", config=config)]
    requests = Requests.from_records(with_hosts(), records)
    assert (requests.source.tolist(), requests.destination.tolist()) == ([0, 1], [1, 0])
    assert (requests[1:] + requests[:1]).details.tolist() == [
        Details("eve", "ann", "=1", config),
        Details("bob", "eve"),
    ]
    assert Requests.from_records(LINE, [request()]).details.tolist() == [None]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (request("a", "eve"), "request 1: source: switch 'a' has several hosts"),
        (request("bob", "eve", match={"source_ip": "192.0.2.1"}), "source_ip: .* not behind 'bob'"),
        (request("ann", "ann"), "two different prefixes"),
        (request("ann", "eve", "box>firewall>box"), "can pass 'box' only once"),
        (request("ann", "eve", config={"box": {}}), "config: 'box' is not one of"),
    ],
)
def test_what_cannot_be_steered_is_refused(record, message):
    with pytest.raises(InputError, match=message):
        Requests.from_records(with_hosts(), [record])


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("duration", [1, 0]),
        ("duration", [1, -1]),
        ("duration", [1, 1.5]),
        ("bandwidth", [1, 0]),
        ("bandwidth", [1, np.nan]),
        ("payment", [1, -1]),
        ("payment", [1, np.inf]),
        ("max_delay", [1, np.nan]),
        ("slot", [0, -1]),
        ("source", [0, 2]),
        ("destination", [0, -1]),
        ("chain", [[0], [2]]),
        ("chain", [[0, 1], [-1, 0]]),
    ],
)
@pytest.mark.parametrize("run", [tollway.solve, tollway.simulate])
def test_edited_columns_are_checked(run, column, values):
    requests = Requests.from_records(LINE, [request(), request()])
    with pytest.raises(InputError, match=f"request 'r2': {column}: should"):
        run(LINE, replace(requests, **{column: np.array(values)}))


def test_edited_columns_may_have_any_numeric_type():
    requests = Requests.from_records(LINE, [request()])
    edited = replace(requests, duration=requests.duration * 1.0, bandwidth=np.array([10]))
    assert tollway.solve(LINE, edited).profit == tollway.solve(LINE, requests).profit > 0


def test_records_may_come_from_a_data_frame():
    record = request(duration=np.int64(3), payment=np.nan, max_delay=np.inf, customer=np.nan)
    requests = Requests.from_records(LINE, [record | {"function": np.array(["box", "firewall"])}])
    assert (requests.duration.tolist(), requests.chain.tolist()) == ([3], [[1, 0]])
    assert np.isnan(requests.payment[0]) and requests.details[0] is None
    with pytest.raises(InputError, match="bandwidth: is missing"):
        Requests.from_records(LINE, [request(bandwidth=np.nan)])
