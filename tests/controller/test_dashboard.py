import re

import pytest
from playwright.sync_api import expect

from tests.controller.browser import chromium, post_workload
from tests.controller.running import FakeDataplane, request, serving
from tests.support import make_scenario
from tollway.controller.dataplane import SwitchStatus
from tollway.controller.server import Access
from tollway.topology.generate import generate

pytestmark = pytest.mark.browser
expect.set_options(timeout=60_000)

TAG = '<img src=x id="injected">'
RING = make_scenario(
    [("s1", TAG), (TAG, "s3"), ("s3", "s4", {"cost": 0.2}), ("s4", "s1", {"cost": 0.2})],
    [TAG, "s4"],
    {"firewall": 4.0, "nat": 3.0},
    preinstalled=2,
)
GRAPH = "document.getElementById('network')._cyreg.cy"


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """A page that must raise no error, break no policy and ask no other origin for anything."""
    page = browser.new_page(viewport={"width": 1440, "height": 940})
    page.set_default_timeout(60_000)
    faults, origins = [], set()
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
    page.on("request", lambda sent: origins.update(re.findall(r"^\w+://[^/]+", sent.url)))
    yield page
    page.close()
    assert not faults
    assert len(origins) == 1


def visit(page, api):
    answer = page.goto(str(api.base_url))
    assert "default-src 'none'" in answer.headers["content-security-policy"]
    expect(page.locator("#connection")).to_have_text("Live")


def drawn_links(page, kind):
    ends = "edge => [edge.source(), edge.target()].map(node => node.data('label'))"
    return page.evaluate(f"() => {GRAPH}.edges('.{kind}').map({ends})")


def test_post_migrate_and_end_a_request(page):
    with serving(RING, FakeDataplane()) as api:
        visit(page, api)
        form, chosen = page.locator("#new-request"), page.locator("#chosen")
        form.locator("[name=destination]").select_option(TAG)
        form.get_by_text("Optional fields").click()
        form.get_by_label("Id", exact=True).fill("<b>a/b?</b>")
        form.get_by_role("button", name="Post").click()
        expect(chosen).to_contain_text(f"s1 → {TAG} → dc1 → {TAG}")
        expect(chosen).to_contain_text("3 packets, 300 bytes")
        expect(page.locator("#requests td").first).to_have_text("<b>a/b?</b>")
        expect(page.locator("#total-profit")).to_have_text(f"{api.read('state')['profit']:.2f}")
        expect(page.locator("summary.site").first.locator("> span")).to_have_text(
            ["dc1", "14%", "–", "1", "3"]
        )
        assert [hop[1][:4] for hop in drawn_links(page, "hop")] == ["<img", "dc1 ", "<img"]
        assert page.locator("#injected, main b").count() == 0

        chosen.get_by_role("button", name="Migrate").click()
        expect(chosen).to_contain_text("s4 → dc2 → s4")
        assert drawn_links(page, "hop")[0] == ["s1", "s4"]
        chosen.get_by_role("button", name="End now").click()
        expect(page.locator("#chosen-state")).to_have_text("ended")
        assert api.read("state")["active"] == 0


def test_chains_refusals_and_errors_from_the_form(page):
    with serving(RING, policy="priced") as api:
        visit(page, api)
        form = page.locator("#new-request")
        form.get_by_label("Function 2").select_option("nat")
        form.get_by_text("Optional fields").click()
        form.get_by_label("Payment").fill("0.01")
        form.get_by_label("Payment").press("Enter")
        expect(page.locator("#requests tr")).to_contain_text("unprofitable")
        [refusal] = api.read("requests")["requests"]
        assert refusal["function"] == ["firewall", "nat"]
        expect(page.locator("#chosen")).to_contain_text(refusal["detail"])

        form.get_by_label("Protocol").select_option("icmp")
        form.get_by_label("Destination port").fill("80")
        form.get_by_role("button", name="Post").click()
        expect(page.locator("#post-result")).to_contain_text("icmp has no ports")


def test_it_follows_the_controller_through_failures_and_a_restart(page, tmp_path):
    switches = FakeDataplane()
    with serving(RING, switches, tmp_path / "state.db") as api:
        visit(page, api)
        api.decide(request("first"))
        api.tick()
        expect(page.locator("#total-slot")).to_have_text("1")
        switches.statuses = {RING.switches[3].name: SwitchStatus(False, "wrong version")}
        switches.report_links({2})
        expect(page.locator("#alerts p")).to_have_text(
            ["1 failed link: s3 – s4", "1 switch not ready: s4 (wrong version)"]
        )
        assert drawn_links(page, "failed") == [["s3", "s4"]]
    expect(page.locator("#connection")).to_have_text("Offline")
    same_port = Access(port=api.base_url.port)
    with serving(RING, FakeDataplane(), tmp_path / "state.db", access=same_port) as api:
        api.decide(request("second"))
        expect(page.locator("#requests button")).to_have_text(["second", "first"])
        expect(page.locator("#connection")).to_have_text("Live")


def test_token_and_keyboard_alone(page):
    with serving(RING, access=Access(token="s3cret")) as api:
        api.headers["Authorization"] = "Bearer s3cret"
        api.decide([request("apple"), request("apricot"), request("pear")])
        page.goto(str(api.base_url))
        expect(page.get_by_label("Token")).to_be_focused()
        page.keyboard.type("wrong\n")
        expect(page.locator("#sign-in")).to_contain_text("refused that token")
        page.keyboard.type("s3cret\n")
        expect(page.locator("#requests tr")).to_have_count(3)

        page.keyboard.type("/ap")
        expect(page.locator("#requests button")).to_have_text(["apricot", "apple"])
        page.keyboard.press("ArrowDown")
        page.keyboard.press("ArrowDown")
        api.decide(request("grape"))
        expect(page.locator("#requests tr")).to_have_count(3)
        page.keyboard.press("Enter")
        expect(page.locator("#chosen-title")).to_have_text("Request apple")
        for key in ("Tab", "Tab", "Tab", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#chosen-state")).to_have_text("ended")
        page.keyboard.press("Escape")
        expect(page.get_by_role("button", name="apple")).to_be_focused()
        assert "s3cret" not in page.url


def test_a_large_network_with_many_requests(page):
    scenario = generate(250, seed=1)
    with serving(scenario) as api:
        decisions = post_workload(api, scenario, 10_000)
        visit(page, api)
        page.get_by_role("button", name="Older").click()
        expect(page.locator("#page-range")).to_have_text("11–20 of 10,000")
        expect(page.locator("#requests button").first).to_have_text(decisions[-11]["id"])
        page.get_by_label("State").select_option("refused")
        refused = sum(not decision["admitted"] for decision in decisions)
        expect(page.locator("#page-range")).to_have_text(f"1–10 of {refused:,}")

        points = page.evaluate(f"() => {GRAPH}.nodes().map(node => node.renderedPosition())")
        box = page.locator("#network").bounding_box()
        assert len({(round(each["x"] / 6), round(each["y"] / 6)) for each in points}) == 250
        assert all(
            0 < each["x"] < box["width"] and 0 < each["y"] < box["height"] for each in points
        )


def test_the_api_reference_works_without_the_internet(page):
    with serving(RING) as api:
        page.goto(str(api.base_url.join("/docs")))
        page.get_by_text("/v1/state").click()
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"dry-run"')
