"""The page says nothing that is false."""

import pytest
from playwright.sync_api import expect

from tests.controller.dashboard.support import (
    RING,
    button,
    choose,
    hold,
    optional_fields,
    visit,
)
from tests.controller.running import FakeDataplane, request, serving
from tests.support import make_scenario
from tollway.controller.server import Access

pytestmark = pytest.mark.browser


def click_twice(page, target, between):
    """A double click, in which the first click is answered before the second comes."""
    target.click()
    between()
    target.hover()
    page.mouse.down(click_count=2)
    page.mouse.up(click_count=2)


def test_an_id_that_is_taken_is_neither_admitted_nor_quoted(page):
    with serving(RING) as api:
        visit(page, api)
        form = optional_fields(page)
        form.get_by_label("Id", exact=True).fill("once")
        button(form, "Post").click()
        expect(page.locator("#post-result")).to_contain_text("once was admitted")
        api.delete("/v1/requests/once").raise_for_status()
        for action in ("Post", "Quote"):
            form.get_by_label("Id", exact=True).fill("once")
            expect(form.locator(".problem")).to_have_count(0)
            button(form, action).click()
            expect(form.locator(".problem")).to_contain_text("has this id already, and is ended")
            expect(page.locator("#post-result")).to_be_empty()


def test_a_double_click_and_a_retry_order_one_request(page):
    with serving(RING) as api:
        visit(page, api)
        post, result = button(page, "Post"), page.locator("#post-result")
        click_twice(page, post, lambda: expect(result).to_contain_text("was admitted"))

        def lose_the_answer(route):
            route.fetch()
            route.abort()

        for lose, outcome in ((lose_the_answer, "had arrived"), (lambda route: route.abort(), "")):
            page.route("**/v1/requests", lose, times=1)
            post.click()
            expect(result).to_contain_text("No answer came")
            post.click()
            expect(result).to_contain_text("was admitted")
            expect(result).to_contain_text(outcome)
        assert api.read("state")["admitted"] == 3


def test_a_drain_says_who_stays_and_outlasts_a_double_click(page):
    with serving(make_scenario([("s1", "s3")], ["s3"])) as api:
        api.decide(request("stuck"))
        visit(page, api)
        centres = page.locator("#datacenters")
        draining = expect(centres.locator("summary"))
        drain = centres.locator("button.changes")
        click_twice(page, drain, lambda: draining.to_contain_text("(draining, 1 request left)"))
        page.reload()
        expect(centres).to_contain_text("stuck stays: no other data centre can run 'firewall'")
        api.delete("/v1/requests/stuck")
        draining.to_contain_text("(drained)")


def test_live_means_that_the_controller_answers_and_is_healthy(page):
    with serving(RING) as api:
        api.decide(request("lost"))
        visit(page, api)
        choose(page, "lost")
        page.route("**/healthz", lambda route: None)  # frozen: open, and silent
        expect(page.locator("#connection")).to_have_text("Offline")
        page.unroute("**/healthz")
        expect(page.locator("#connection")).to_have_text("Live")
        api.service.note_dead_thread("repairs")
        expect(page.locator("#connection")).to_have_text("Unhealthy")
        expect(page.locator("#trouble")).to_contain_text("'repairs' has failed")
    with serving(RING, access=Access(port=api.base_url.port)):
        expect(page.locator("#chosen-state")).to_have_text("unknown")
        expect(button(page, "End now")).to_be_hidden()
        assert not page.locator("#requests tr, #events tr").count()


def test_an_ended_request_shows_its_bill_and_its_traffic(page):
    with serving(RING, FakeDataplane()) as api:
        api.decide(request("short", payment=300))
        api.tick()
        api.delete("/v1/requests/short")
        visit(page, api)
        choose(page, "short")
        facts = page.locator("#facts")
        expect(facts).to_contain_text("Billed100.00 for 1 slot served")
        expect(facts).to_contain_text("3 packets, 300 bytes")
        expect(facts).not_to_contain_text("Pays")


def test_a_late_answer_is_not_shown_for_something_else(page):
    with serving(RING, FakeDataplane()) as api:
        api.decide([request("one"), request("two")])
        visit(page, api)
        for action, call in (("Trace", "**/v1/traces/one"), ("Migrate", "**/one/migrate")):
            choose(page, "one")
            release = hold(page, call)
            button(page, action).click()
            choose(page, "two")
            release()
            expect(page.locator("#action-result")).to_be_empty()

        form, result = page.locator("#new-request"), page.locator("#post-result")
        expect(page.locator("#total-migrations")).to_have_text("1")
        for outdate in (lambda: form.get_by_label("Mbps", exact=True).fill("16"), api.tick):
            button(form, "Quote").click()
            expect(result).to_contain_text("It would run")
            outdate()
            expect(result).to_be_empty()
        release = hold(page, "**/v1/quotes")
        button(form, "Quote").click()
        form.get_by_label("Mbps", exact=True).fill("17")
        release()
        expect(result).to_be_empty()
