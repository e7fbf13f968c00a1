"""ETags: of two operators who have read the same thing, only one can change it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.controller.running import Gate, example_with, request, serving
from tests.testbed.support import wait_until

CHANGES = [
    ("PATCH", "/v1/requests/r", "", {"duration": 7}),
    ("POST", "/v1/requests/r", "/migrate", {"datacenter": "dc2"}),
    ("DELETE", "/v1/requests/r", "", None),
    ("PUT", "/v1/topology", "", example_with(capacity=999)),
]


@pytest.mark.parametrize(("method", "path", "action", "body"), CHANGES)
def test_only_the_first_of_two_queued_changes_applies(api, method, path, action, body):
    def change(tag):
        return api.request(method, path + action, json=body, headers={"If-Match": tag})

    api.decide(request("r"))
    tag, before = api.get(path).headers["etag"], api.everything()
    for wrong in ('"other"', f"W/{tag}", tag.strip('"'), ""):
        assert change(wrong).status_code == 412
    assert api.everything() == before
    api.service.worker.call(gate := Gate())
    assert gate.reached.wait(60)
    with ThreadPoolExecutor() as pool:
        answers = pool.map(change, [tag, f'"other", {tag}'])
        wait_until(lambda: api.service.worker.waiting == 2)
        gate.open()
    assert sorted(each.status_code for each in answers) == [200, 412]
    assert api.get(path, headers={"If-Match": tag}).status_code == 412
    assert change("*").status_code != 412


def test_a_tag_outlasts_ticks_packets_other_requests_and_a_restart(tmp_path, dataplane):
    def tags():
        return [api.get(f"/v1/{path}").headers["etag"] for path in ("requests/r", "topology")]

    with serving(state=tmp_path / "state.db", dataplane=dataplane) as api:
        posted = api.submit(request("r")).headers["etag"]
        changed = api.patch("/v1/requests/r", json={"duration": 9}, headers={"If-Match": posted})
        before = tags()
        assert changed.headers["etag"] == before[0] != posted and api.read("requests/r")["traffic"]
        api.decide(request())
        api.tick()
    with serving(state=tmp_path / "state.db") as api:
        assert tags() == before


def test_if_match_is_false_where_there_is_no_tag(api):
    assert api.post("/v1/tick", headers={"If-Match": '"1"'}).status_code == 412
    assert api.delete("/v1/requests/none", headers={"If-Match": '"1"'}).status_code == 404
    assert api.post("/v1/tick", headers={"If-Match": "*"}).json()["slot"] == 1
