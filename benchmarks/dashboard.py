"""How long a user of the dashboard waits, on a large network and on a tiny one."""

from statistics import median
from time import perf_counter

from benchmarks.report import table
from tests.controller.browser import chromium, post_workload
from tests.controller.running import serving
from tollway import generate

ROUNDS = 3
STEPS = (
    "open the page", "search", "choose a request", "see a new slot", "post a request",
    "list the events", "draw the time line", "list and sum the usage", "list the links",
)  # fmt: skip
PAUSE_MS = 1000
"""As a user would. Otherwise a step would wait for the refresh that the last one caused."""


def measure(browser, api, last_id):
    page = browser.new_page(viewport={"width": 1280, "height": 800})

    def tab(name):
        return page.locator(f"#{name}-tab").click

    steps = (
        (lambda: page.goto(str(api.base_url)), "[data-connection=live]"),
        (lambda: page.fill("#search", last_id), "#requests-pager .range:text-is('1–1 of 1')"),
        (lambda: page.locator("#requests button").click(), "#chosen"),
        (api.tick, f"#total-slot:text-is('{api.read('state')['slot'] + 1}')"),
        (page.locator("#new-request .primary").click, "#post-result:has-text(' was ')"),
        (tab("events"), "#events tr"),
        (tab("timeline"), "#timeline tr"),
        (tab("usage"), "#usage-totals tr"),
        (tab("links"), "#links tr"),
    )
    times = []
    for action, result in steps:
        started = perf_counter()
        action()
        page.locator(result).first.wait_for()
        page.evaluate("() => new Promise(drawn => requestAnimationFrame(() => setTimeout(drawn)))")
        times.append(perf_counter() - started)
        page.wait_for_timeout(PAUSE_MS)
    page.close()
    return times


def medians(browser, nodes, requests):
    scenario = generate(nodes, seed=1)
    with serving(scenario) as api:
        last_id = post_workload(api, scenario, requests)[-1]["id"]
        rounds = [measure(browser, api, last_id) for _ in range(ROUNDS)]
    return [median(times) for times in zip(*rounds, strict=True)]


def main():
    with chromium() as browser:
        small, large = medians(browser, 10, 10), medians(browser, 250, 10_000)
    rows = (
        (step, f"{ours:.2f} s", f"{peer:.2f} s", f"{ours / peer:.1f}×")
        for step, ours, peer in zip(STEPS, large, small, strict=True)
    )
    table(["dashboard", "250 nodes, 10,000 requests", "10 nodes, 10 requests", "ratio"], rows)


if __name__ == "__main__":
    main()
