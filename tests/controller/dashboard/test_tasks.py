"""The page's main tasks, from a request's post to its end."""

import pytest
from playwright.sync_api import expect

from tests.controller.browser import post_workload
from tests.controller.dashboard.support import GRAPH, RING, TAG, button, drawn_links, visit
from tests.controller.running import FakeDataplane, request, serving
from tollway.controller.dataplane import FunctionStatus, SwitchStatus
from tollway.controller.server import Access
from tollway.topology.generate import generate

pytestmark = pytest.mark.browser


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
        expect(chosen).to_contain_text("1 packet above the bandwidth")
        expect(page.locator("#requests td").first).to_have_text("<b>a/b?</b>")
        expect(page.locator("#total-profit")).to_have_text(f"{api.read('state')['profit']:.2f}")
        expect(page.locator("summary.datacenter").first.locator("> span")).to_have_text(
            ["dc1", "4%", "–", "1", "3"]
        )
        assert [hop[1][:4] for hop in drawn_links(page, "hop")] == ["<img", "dc1 ", "<img"]
        assert page.locator("#injected, main b").count() == 0

        chosen.get_by_role("button", name="Migrate").click()
        expect(chosen).to_contain_text("s4 → dc2 → s4")
        assert drawn_links(page, "hop")[0] == ["s1", "s4"]
        chosen.get_by_role("button", name="End now").click()
        button(page, "End it").click()
        expect(page.locator("#chosen-state")).to_have_text("ended")
        assert api.read("state")["active"] == 0


def test_chains_refusals_and_errors_from_the_form(page):
    with serving(RING, policy="priced") as api:
        visit(page, api)
        form = page.locator("#new-request")
        form.get_by_label("Function 2").select_option("nat")
        form.get_by_text("Optional fields").click()
        form.get_by_label("Payment", exact=True).fill("0.01")
        form.get_by_label("Payment", exact=True).press("Enter")
        expect(page.locator("#requests tr")).to_contain_text("unprofitable")
        [refusal] = api.read("requests")["requests"]
        assert refusal["function"] == ["firewall", "nat"]
        expect(page.locator("#chosen")).to_contain_text(refusal["detail"])

        form.get_by_label("Function 1").select_option("no function")
        form.get_by_label("Payment", exact=True).clear()
        button(form, "Post").click()
        expect(page.locator("#requests tr").first).to_contain_text("no function")

        form.get_by_label("Protocol").select_option("icmp")
        form.get_by_label("Destination port").fill("80")
        form.get_by_role("button", name="Post").click()
        expect(form.locator(".problem")).to_have_text("Protocol: icmp has no ports")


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
            ["1 failed link: s3 – s4 (a port is down)", "1 switch not ready: s4 (wrong version)"]
        )
        assert drawn_links(page, "failed") == [["s3", "s4"]]
    expect(page.locator("#connection")).to_have_text("Offline")
    same_port = Access(port=api.base_url.port)
    with serving(RING, FakeDataplane(), tmp_path / "state.db", access=same_port) as api:
        api.decide(request("second"))
        expect(page.locator("#requests button")).to_have_text(["second", "first"])
        expect(page.locator("#connection")).to_have_text("Live")


def test_a_quote_a_change_and_the_usage(page):
    with serving(RING, FakeDataplane(), policy="priced") as api:
        visit(page, api)
        form, change = page.locator("#new-request"), page.locator("#change")
        form.get_by_role("button", name="Quote").click()
        expect(page.locator("#post-result")).to_contain_text("would run in dc2 and pay 115.00")
        assert api.read("requests")["total"] == 0
        form.get_by_text("Optional fields").click()
        form.get_by_label("Customer").fill(f"={TAG}")
        form.get_by_role("button", name="Post").click()

        change.get_by_text("Extend").click()
        change.get_by_label("Duration in all").fill("10")
        change.get_by_label("New total payment").fill("1")
        change.get_by_role("button", name="Change").click()
        expect(page.locator("#action-result")).to_contain_text("A total of 142.50 would do")
        change.get_by_label("New total payment").clear()
        change.get_by_label("Settings").fill('{"firewall": {"deny_ports": [7000]}}')
        change.get_by_role("button", name="Change").click()
        expect(page.locator("#facts")).to_contain_text("230.00")
        expect(page.locator("#facts")).to_contain_text("7000")

        api.tick()
        page.get_by_role("tab", name="Usage").click()
        expect(page.locator("#total-earned")).to_have_text("17.50")
        expect(page.locator("#usage td").nth(8)).to_have_text("17.50")
        expect(page.locator("#usage td").nth(1)).to_have_text(f"={TAG}")
        with page.expect_download() as download:
            page.get_by_role("button", name="Download CSV").click()
        assert download.value.path().read_bytes() == api.get("/v1/usage?format=excel").content
        assert page.locator("#injected").count() == 0


def test_links_functions_a_drain_and_an_edit(page):
    dataplane = FakeDataplane()
    status = FunctionStatus(2, 1, {"packets": 1200, "reply_packets": 5, "dropped": 7, "alerts": 3})
    dataplane.function_status = lambda: {("dc1", "firewall"): status}
    with serving(RING, dataplane) as api:
        api.decide(request("first"))
        visit(page, api)
        dataplane.report(
            links={("s3", "s4"): f"expected s4, found {TAG}"}, functions={("dc2", "nat"): "dead"}
        )
        expect(page.locator("#alerts")).to_contain_text("1 failed function: nat in dc2 (dead)")
        page.get_by_role("tab", name="Links").click()
        expect(page.locator("#links tr").first).to_contain_text(f"expected s4, found {TAG}")
        expect(page.locator("#links tr").nth(1)).to_contain_text("10 / 0")
        page.keyboard.press("ArrowRight")
        expect(page.locator("#functions tr").nth(1).locator("td")).to_have_text(
            ["dc1", "firewall", "up", "1,200", "5", "7", "alerts 3"]
        )
        page.get_by_role("button", name="Drain").nth(1).click()
        expect(page.get_by_role("button", name="End the drain")).to_be_visible()
        assert api.read("state")["datacenters"][1]["drained"]

        edited = api.read("topology")
        edited["links"].append({"ends": ["s1", "s3"], "cost": 1})
        api.edit(edited).raise_for_status()
        expect(page.locator("#network-size")).to_contain_text("5 links")


@pytest.mark.parametrize("width", [1280, 390])
def test_nothing_is_cut_off(page, width):
    page.set_viewport_size({"width": width, "height": 900})
    with serving(RING, policy="priced") as api:
        api.decide(request("long", function=["firewall", "nat"] * 3, payment=123_456_789))
        visit(page, api)
        expect(page.locator("#requests")).to_contain_text("123,456,")
        too_wide = "all => all.filter(each => each.scrollWidth > each.clientWidth + 1).length"
        assert page.locator("html, td, th, #totals dd").evaluate_all(too_wide) == 0
        assert page.locator("#requests-panel .scroll").evaluate_all(too_wide) == 0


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
        expect(page.locator("#chosen")).to_be_focused()
        for key in ["Tab"] * 5 + ["Enter", "Tab", "Enter"]:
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
        expect(page.locator("#requests-pager .range")).to_have_text("11–20 of 10,000")
        expect(page.locator("#requests button").first).to_have_text(decisions[-11]["id"])
        page.get_by_label("State", exact=True).select_option("refused")
        refused = sum(not decision["admitted"] for decision in decisions)
        expect(page.locator("#requests-pager .range")).to_have_text(f"1–10 of {refused:,}")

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
