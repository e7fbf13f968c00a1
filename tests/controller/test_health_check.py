"""No failure of the controller itself goes unseen."""

from threading import Event, Thread

import pytest

from tests.controller.running import serving
from tests.testbed.support import wait_until
from tollway.admission.policies.base import Policy


def test_a_thread_that_dies_is_logged_and_fails_the_health_check(api, caplog):
    assert api.get("/healthz").is_success
    thread = Thread(target=lambda: 1 / 0, name="unlucky")
    thread.start()
    thread.join()
    answer = api.get("/healthz")
    assert (answer.status_code, "'unlucky'" in answer.json()["detail"]) == (503, True)
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("failure", [ValueError, SystemExit])
def test_a_clock_that_is_held_up_fails_the_health_check_until_it_goes_on(failure):
    cured = Event()

    class Sickly(Policy):
        def observe(self, ledger):
            if not cured.is_set():
                raise failure("no slot today")

    with serving(policy=Sickly, slot_seconds=0.02) as api:
        wait_until(lambda: api.get("/healthz").status_code == 503)
        assert "no slot today" in api.post("/v1/tick").json()["detail"]
        assert api.read("state")["slot"] == 0
        cured.set()
        wait_until(lambda: api.read("state")["slot"] > 1)
        assert api.get("/healthz").is_success
