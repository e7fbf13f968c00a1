"""The page neither loses nor misplaces what was typed, nor the user's place."""

import pytest
from playwright.sync_api import expect

from tests.controller.dashboard.support import (
    GRAPH,
    PHONE,
    RING,
    button,
    choose,
    optional_fields,
    visit,
)
from tests.controller.running import request, serving
from tollway.controller.server import Access
from tollway.topology.scenario import Scenario

pytestmark = pytest.mark.browser


def test_an_error_stands_at_its_field_also_if_that_is_folded(page):
    with serving(RING) as api:
        visit(page, api)
        form = optional_fields(page)
        for label, wrong, cause in (
            ("Payment", "-1", "should be greater than or equal to 0"),
            ("Destination port", "70000", "65535"),
            ("Settings (JSON)", "{", "this is not JSON"),
            ("Settings (JSON)", '{"firewall": {"deny": 1}}', "deny"),
            ("Duration", "2h", "give a number of slots"),
        ):
            field = form.get_by_label(label, exact=True)
            field.fill(wrong)
            if label != "Duration":
                optional_fields(page)
                expect(form.locator("summary")).to_contain_text(f"in use: {label}")
            button(form, "Post").click()
            expect(form.locator(".problem")).to_contain_text(f"{label}: ")
            expect(form.locator(".problem")).to_contain_text(cause)
            expect(form.locator(".problem")).to_be_in_viewport()
            expect(field).to_have_attribute("aria-invalid", "true")
            expect(field).to_be_focused()
            field.fill("5" if label == "Duration" else "")

        form.get_by_label("Customer").fill("Ann")
        optional_fields(page)
        for total in (1, 2):
            button(form, "Post").click()
            expect(page.locator("#total-admitted")).to_have_text(str(total))
            expect(page.locator("#post-result")).to_contain_text("was admitted")
        assert [each.get("customer") for each in api.read("requests")["requests"]] == ["Ann", None]


def test_an_edit_of_the_scenario_keeps_the_form(page):
    with serving(RING) as api:
        visit(page, api)
        form = page.locator("#new-request")
        form.get_by_label("Mbps", exact=True).fill("42")
        form.locator("[name=source]").select_option("s3")
        form.get_by_label("Function 2").select_option("nat")
        edited = api.read("topology")
        edited["links"].append({"ends": ["s1", "s3"], "cost": 1})
        del edited["functions"][1]
        for datacenter in edited["datacenters"]:
            del datacenter["functions"]["nat"]
        api.edit(edited).raise_for_status()
        expect(page.locator("#network-size")).to_contain_text("5 links")
        button(form, "Post").click()
        expect(form.locator(".problem")).to_have_text("Function 2: the network no longer has it")
        form.get_by_label("Function 2").select_option("")
        button(form, "Post").click()
        expect(page.locator("#requests")).to_contain_text("s3 → s4firewall42.00")


def test_a_change_starts_from_the_present_terms_and_overwrites_nobody(page):
    with serving(RING) as api:
        api.decide(request("web", config={"firewall": {"deny_ports": [22]}}))
        visit(page, api)
        choose(page, "web")
        change, result = page.locator("#change"), page.locator("#action-result")
        change.get_by_text("Extend").click()
        expect(change.get_by_label("Settings")).to_have_value('{"firewall":{"deny_ports":[22]}}')
        change.get_by_label("Mbps").fill("12")
        api.amend("web", duration=9).raise_for_status()
        expect(page.locator("#facts")).to_contain_text("9 slots")
        button(change, "Change").click()
        expect(result).to_contain_text("has changed meanwhile")
        button(change, "Change").click()
        expect(result).to_contain_text("Changed.")
        now = api.read("requests/web")
        assert (now["bandwidth"], now["duration"]) == (12, 9)
        assert now["config"] == {"firewall": {"deny_ports": [22]}}
        change.get_by_label("Settings").clear()
        button(change, "Change").click()
        expect(page.locator("#facts")).not_to_contain_text("deny_ports")

        for dismiss in (button(page, "Keep it").click, lambda: page.keyboard.press("Escape")):
            button(page, "End now").click()
            expect(page.locator("#confirm")).to_contain_text("End web now?")
            dismiss()
            expect(button(page, "End now")).to_be_focused()
        assert api.read("state")["active"] == 1


def test_the_focus_the_card_and_the_zoom_stay(page):
    with serving(RING, access=Access(token="s3cret")) as api:
        api.headers["Authorization"] = "Bearer s3cret"
        api.decide([request(f"r{number}") for number in range(10)])
        visit(page, api, "s3cret")
        button(page, "Zoom in").click()
        zoom = page.evaluate(f"() => {GRAPH}.zoom()")
        page.set_viewport_size(PHONE)
        page.wait_for_function(f"() => {GRAPH}.width() < 390")
        page.wait_for_timeout(300)
        assert page.evaluate(f"() => {GRAPH}.zoom()") == zoom
        button(page, "Fit").click()

        page.keyboard.press("/")
        for _ in range(10):
            page.keyboard.press("ArrowDown")
        last = page.locator("#requests button").last
        expect(last).to_be_focused()
        expect(last).to_be_in_viewport()
        last.click()
        expect(page.locator("#facts")).to_be_in_viewport(ratio=0.99)
        button(page, "Close").click()
        expect(last).to_be_in_viewport()

    with serving(RING, access=Access(token="other", port=api.base_url.port)):
        expect(page.locator("#connection")).to_have_text("Locked")
        page.set_viewport_size({"width": 1280, "height": 800})
        page.wait_for_timeout(300)
        page.keyboard.type("other\n")
        page.wait_for_function(
            f"() => {{ const box = {GRAPH}.nodes().renderedBoundingBox();"
            f" return box.w > 400 && box.x1 >= 0 && box.x2 <= {GRAPH}.width(); }}"
        )


def test_a_request_can_carry_both_families(page):
    hosts = [
        {"name": name, "switch": switch, "ip": f"172.20.0.{at}", "ipv6": f"2001:db8::{at}"}
        for at, (name, switch) in enumerate((("a", "s1"), ("b", "s3")), 1)
    ]
    data = RING.model_dump(mode="json", exclude_none=True) | {"hosts": hosts}
    with serving(Scenario.model_validate(data)) as api:
        visit(page, api)
        form = optional_fields(page)
        form.get_by_label("IP version").select_option("both")
        button(form, "Post").click()
        expect(form.locator(".problem")).to_contain_text("Protocol: choose one")
        form.locator("[name=protocol]").select_option("icmp")
        button(form, "Post").click()
        expect(page.locator("#facts")).to_contain_text("172.20.0.2 and 2001:db8::1 → 2001:db8::2")
