"""No failure of the controller itself goes unseen."""

from threading import Event, Thread

import numpy as np
import pytest

from tests.controller.running import serving
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.admission.policies.base import Policy
from tollway.errors import AnswerError, InputError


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


@pytest.mark.parametrize("prices", [np.zeros(3), np.array([0, np.nan]), "cheap"])
@pytest.mark.parametrize("hook", ["datacenter_prices", "link_prices"])
def test_wrong_prices_fail_the_tick_and_do_not_advance_it(prices, hook):
    class Muddled(Policy):
        def observe(self, ledger):
            self.memory["slots"] = np.ones(1)

    setattr(Muddled, hook, lambda self: prices if self.memory else None)
    with serving(policy=Muddled) as api:
        assert api.post("/v1/tick").status_code == 500
        assert api.read("state")["slot"] == 0


def test_a_controller_that_could_serve_nothing_refuses_to_start(tmp_path):
    class Muddled(Policy):
        def datacenter_prices(self):
            return np.zeros(1)

    with pytest.raises(AnswerError, match="datacenter_prices"), serving(policy=Muddled):
        pass
    narrow = make_scenario([("s1", "s2", {"capacity": 100})], ["s2"])
    with pytest.raises(InputError, match="approx"), serving(narrow, policy="online"):
        pass
