"""How soon a standby admits after its leader fails, and a POST's time on each database."""

import argparse
import signal
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.report import table
from benchmarks.service import SCENARIO, bodies, post_each
from tests import postgres
from tests.controller.pair import controllers, wait_for_standby
from tests.testbed.support import wait_until
from tollway.formats.scenarios import save_scenario
from tollway.testbed.launch import start_testbed

REQUESTS, POSTS = 2000, 200


def settle(api):
    wait_until(lambda: all(each["ready"] for each in api.read("state")["switches"]), 120)
    time.sleep(3)


@contextmanager
def network(folder, states):
    """Controllers with their switches and live requests."""
    with ExitStack() as stack:
        started = stack.enter_context(controllers(folder, states, scenario=folder / "net.yaml"))
        bed = stack.enter_context(start_testbed(SCENARIO, [each.openflow for each in started]))
        wait_until(bed.agent_connected)
        settle(api := started[0].api)
        api.decide(bodies(REQUESTS, seed=0))
        print(f"{api.read('state')['active']:,} live requests", flush=True)
        yield started


def time_of_post(controller):
    return median(post_each(controller.api.base_url.port, bodies(POSTS, seed=1)))


def takeover(leader, standby, number, seed):
    """From the signal until the standby has admitted a request."""
    wait_for_standby(standby, leader)
    settle(leader.api)
    wanted = iter(bodies(3000, seed))
    start = time.perf_counter()
    leader.process.send_signal(number)
    while not standby.api.submit(next(wanted)).json().get("admitted"):
        time.sleep(0.02)
    seconds = time.perf_counter() - start
    leader.kill()
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1, help="of each failure")
    trials, times = parser.parse_args().trials, {signal.SIGKILL: [], signal.SIGSTOP: []}
    with TemporaryDirectory() as name, postgres.running(durable=True) as server:
        save_scenario(SCENARIO, (folder := Path(name)) / "net.yaml")
        with network(folder, ["state.db"]) as (alone,):
            on_sqlite = time_of_post(alone)
        with network(folder, [server.new_database()] * 2) as (leader, standby):
            on_postgres = time_of_post(leader)
            for seed, number in enumerate([*times] * trials, 2):
                if standby.process.poll() is not None:
                    standby.start()
                times[number].append(takeover(leader, standby, number, seed))
                leader, standby = standby, leader
    shown = (f"{each * 1000:.1f} ms" for each in (on_sqlite, on_postgres))
    table(
        ["median", "SQLite", "PostgreSQL", "ratio"],
        [["one POST", *shown, f"{on_postgres / on_sqlite:.2f}"]],
    )
    table(
        ["the leader gets", "the standby admits after", "longest"],
        ([key.name, f"{median(each):.2f} s", f"{max(each):.2f} s"] for key, each in times.items()),
    )


if __name__ == "__main__":
    main()
