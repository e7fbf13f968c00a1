"""The page shows what the API knows: faults, offers, names, loads, bookings and bills."""

import re
from itertools import pairwise

import pytest
from playwright.sync_api import expect

from tests.controller.dashboard.support import (
    GRAPH,
    RING,
    button,
    choose,
    drawn_links,
    open_tab,
    optional_fields,
    visit,
)
from tests.controller.running import (
    Controller,
    FakeDataplane,
    MachineClock,
    billed,
    request,
    serving,
)
from tests.support import ROOT, make_scenario
from tollway.controller.dataplane import FunctionStatus, InstanceReport
from tollway.controller.server import Access
from tollway.formats.scenarios import load_scenario
from tollway.topology.scenario import Scenario

pytestmark = pytest.mark.browser


def test_a_fault_names_its_requests_and_its_cost(page):
    links = [("s2", "s1"), ("s2", "s3"), ("s1", "s3", {"cost": 0.7}), ("s4", "s3")]
    switches = FakeDataplane()
    with serving(make_scenario(links, ["s3"]), switches) as api:
        api.decide([request("moved"), request("cut", source="s4"), request("spared", source="s2")])
        visit(page, api)
        switches.report_links({0, 3})
        for _ in range(2):
            expect(page.locator("#alerts p").first).to_have_text(
                re.compile(
                    r"^2 failed links: s2 – s1 \(a port is down\); at .* it moved moved "
                    r"at a cost of 15.00, s4 – s3 \(a port is down\); at .* it interrupted cut$"
                )
            )
            page.reload()
        button(page.locator("#alerts"), "cut").click()
        expect(page.locator("#chosen-state")).to_have_text("interrupted")
        open_tab(page, "Events")
        page.get_by_label("Kind of events").select_option("repairs")
        expect(page.locator("#events tr")).to_have_count(2)
        expect(page.locator("#events")).to_contain_text("Failed: link s1 – s2. It cost 15.00")

        switches.report_links({3})
        expect(page.locator("#alerts")).to_contain_text("1 failed link")
        switches.report_links({0, 3})  # This time no request uses it.
        expect(page.locator("#alerts")).to_contain_text("s2 – s1 (a port is down), s4")


def test_a_refusal_shows_a_payment_that_is_admitted(page):
    with serving(RING, policy="priced") as api:
        visit(page, api)
        form, result = optional_fields(page), page.locator("#post-result")
        form.get_by_label("Mbps", exact=True).fill("1.2341")
        form.get_by_label("Payment", exact=True).fill("0.01")
        button(form, "Post").click()
        expect(result).to_contain_text("would do")
        least = re.search(r"A payment of (\S+) would do", result.inner_text())[1]
        expect(page.locator("#facts")).to_contain_text(f"Least payment{least}")
        form.get_by_label("Payment", exact=True).fill(least)
        button(form, "Post").click()
        expect(result).to_contain_text("was admitted")


def test_the_search_and_the_usage_find_what_the_table_spells(page):
    scenario = make_scenario([("s1", "s3")], ["s3"], {"firewall": 4.0, "nat": 3.0})
    with serving(scenario, policy="priced") as api:
        api.decide(request("r1", function=["firewall", "nat"], customer="Ann"))
        api.decide([request(f"r1{number}") for number in range(24)])
        api.tick()
        visit(page, api)
        for search, total in (("no capacity", 1), ("r1", 25), ("firewall › nat", 1)):
            page.fill("#search", search)
            expect(page.locator("#requests-pager")).to_contain_text(re.compile(rf"of {total}N"))
            expect(page.locator("#requests tr").first).to_contain_text(search)
            if total > 1:
                expect(page.locator("#requests td").nth(2)).to_have_text("Ann")

        open_tab(page, "Usage")
        records = api.read("usage")
        billed_in_all = sum(each["revenue"] for each in records)
        expect(page.locator("#usage-totals td").nth(6)).to_have_text(f"{billed_in_all:,.2f}")
        button(page, "Older").click()
        expect(page.locator("#usage-pager")).to_contain_text("21–24 of 24")
        expect(page.locator("#usage button")).to_have_text([each["id"] for each in records[3::-1]])


def test_parts_can_be_looked_up_and_long_names_stay_apart(page):
    long = [f"frankfurt-am-main-{number}-core-router-north" for number in (1, 2)]
    names = ["s1", *long, "s3", *(f"n{number}" for number in range(120))]
    with serving(make_scenario(list(pairwise(names)), ["s3"])) as api:
        api.decide([request(name) for name in long])
        visit(page, api)
        is_cut = "all => all.some(each => each.scrollWidth > each.clientWidth + 1)"
        assert not page.locator("#requests button").evaluate_all(is_cut)
        choose(page, long[0])
        labels = f"() => {GRAPH}.nodes('.switch.visited').map(node => node.style('label'))"
        assert page.evaluate(labels) == names[:4]
        page.fill("#find", "n78-n77")
        page.keyboard.press("Enter")
        assert drawn_links(page, "found") == [["n77", "n78"]]
        assert page.evaluate(f"() => {GRAPH}.zoom()") > 1
        open_tab(page, "Links")
        page.get_by_label("Filter links").fill("n119")
        expect(page.locator("#links button")).to_have_text(["n118 – n119"])


def test_use_is_that_of_live_instances_and_of_the_scarcest_resource(page):
    data = RING.model_dump(mode="json", exclude_none=True)
    data["functions"][0] |= {"resources": {"memory": 2}, "throughput": 40}
    data["datacenters"][0]["resources"] = {"memory": 8}
    switches = FakeDataplane()
    process = InstanceReport(*[None] * len(InstanceReport._fields))._replace(
        number=1, request="web", restarts=0, cpu=0.4, cpu_limit=1.6,
        memory_bytes=30_000_000, memory_limit_bytes=2_000_000_000,
    )  # fmt: skip
    switches.function_status = lambda: {("dc1", "firewall"): FunctionStatus(2, 1, {}, [process])}
    with serving(Scenario.model_validate(data), switches, policy="priced") as api:
        api.decide(request("web"))
        visit(page, api)
        expect(page.locator(".use")).to_have_text(["25%", "0%"])
        expect(page.locator(".breakdown").first).to_contain_text("2 of 8 GB of memory in use")
        expect(page.locator(".breakdown").first).to_contain_text("25% loaded")
        open_tab(page, "Instances")
        expect(page.locator("#instances td")).to_have_text(
            ["dc1", "firewall 1", "live", "web", "25% of 1.6", "30 of 2,000", "0", ""]
        )


def test_a_booking_stands_on_the_time_line(page):
    with serving(RING) as api:
        api.decide(request("now", duration=5))
        visit(page, api)
        form = optional_fields(page)
        form.get_by_label("Start slot").fill("15")
        button(form, "Post").click()
        expect(page.locator("#post-result")).to_contain_text("was booked")
        open_tab(page, "Time line")
        expect(page.locator("#timeline tr")).to_contain_text(["slots 0 – 4", "slots 15 – 19"])
        spans = "all => all.map(({ style }) => [style.marginLeft, style.width])"
        assert page.locator(".track i").evaluate_all(spans) == [["0%", "25%"], ["75%", "25%"]]
        button(page, "Cancel booking").click()
        button(page, "Cancel it").click()
        expect(page.locator("#timeline tr")).to_have_count(1)


def test_invoices_are_those_of_the_chosen_days(page):
    clock = MachineClock("2030-01-01T23:00:00Z")
    with serving(Scenario.model_validate(billed()), wall_clock=clock.for_controller()) as api:
        api.decide(request("night", customer="Ann", duration="4h", payment=400))
        clock.set("2030-01-02T02:00:00Z")
        visit(page, api)
        open_tab(page, "Invoices")
        page.get_by_label("First day").fill("2030-01-01")
        expect(page.locator("#invoices summary")).to_have_text("Ann: 300.00 EUR")
        page.get_by_label("Last day").fill("2030-01-01")
        expect(page.locator("#invoices summary")).to_have_text("Ann: 100.00 EUR")
        with page.expect_download() as download:
            button(page, "Download CSV").click()
        assert download.value.path().read_text().count("100.00") == 1


def test_a_customer_sees_its_own_and_a_viewer_changes_nothing(page):
    scenario = load_scenario(ROOT / "examples" / "customers.yaml")
    with serving(scenario, FakeDataplane(), access=Access(token="s3cret")) as api:
        api.headers["Authorization"] = "Bearer s3cret"
        north, viewer = (
            api.post("/v1/tokens", json=body).json()["token"]
            for body in ({"role": "customer", "customer": "north"}, {"role": "viewer"})
        )
        api.decide(request("web", source="shop", destination="gateway", customer="south"))
        forbidden = []
        page.on("response", lambda answer: answer.status == 403 and forbidden.append(answer.url))
        visit(page, api, north)
        form = optional_fields(page)
        expect(form.locator("[name=source] option")).to_have_text(["office"])
        form.get_by_label("Id", exact=True).fill("web")
        button(form, "Post").click()
        expect(page.locator("#post-result")).to_have_text("web was admitted, and pays 103.50.")
        api.tick()
        button(page, "End now").click()
        button(page, "End it").click()
        expect(page.locator("#facts")).to_contain_text("Billed20.70")
        for tab, shown in (("Usage", "All 1"), ("Events", "Ended"), ("Requests", "103.50")):
            open_tab(page, tab)
            expect(page.get_by_role("tabpanel")).to_contain_text(shown)
            assert not re.search("(?i)south|shop|profit|NaN|undefined", page.inner_text("body"))
        assert not forbidden

        button(page, "Sign out").click()
        expect(page.locator("#connection")).to_have_text("Locked")
        visit(page, api, viewer)
        choose(page, "web")
        for name in ("Post", "End now", "Drain"):
            expect(button(page, name)).to_be_hidden()


def test_the_leader_counts_its_standby_and_the_standby_links_to_it(page, postgres, tmp_path):
    url = postgres.new_database()
    with serving(state=url) as api:
        visit(page, api)
        expect(page.locator("#lead")).to_have_text("Leader, term 1 · no standby")
        with Controller(tmp_path, "--dry-run", "--state", url) as standby:
            expect(page.locator("#lead")).to_have_text("Leader, term 1 · 1 standby")
            with page.context.browser.new_page() as other:
                other.goto(standby.url)
                expect(other.locator("#connection")).to_have_text("Standby")
                expect(other.locator("#trouble a")).to_have_attribute("href", str(api.base_url))
        expect(page.locator("#lead")).to_contain_text("no standby")
