"""Headless Chromium, for the dashboard's tests and its benchmark."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tollway.simulation.workload import make_workload


@contextmanager
def chromium():
    found = shutil.which("chromium")
    usable = found and not found.startswith("/snap")  # a snap cannot see Playwright's profile
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found if usable else None)


def post_workload(api, scenario, count, seed=0):
    drawn = make_workload(scenario, requests=count, seed=seed)
    bodies = [
        {
            "source": scenario.switches[drawn.source[row]].name,
            "destination": scenario.switches[drawn.destination[row]].name,
            "function": scenario.functions[drawn.chain[row, 0]].name,
            "bandwidth": drawn.bandwidth.item(row),
            "duration": drawn.duration.item(row),
        }
        for row in range(count)
    ]
    return api.decide(bodies)
