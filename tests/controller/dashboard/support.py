"""A small network with hostile names, and the steps that many tests of the page share."""

from playwright.sync_api import expect

from tests.support import make_scenario

TAG = '<img src=x id="injected">'
RING = make_scenario(
    [("s1", TAG), (TAG, "s3"), ("s3", "s4", {"cost": 0.2}), ("s4", "s1", {"cost": 0.2})],
    [TAG, "s4"],
    {"firewall": 4.0, "nat": 3.0},
    preinstalled=2,
)
GRAPH = "document.getElementById('network')._cyreg.cy"
PHONE = {"width": 390, "height": 800}


def visit(page, api, token=None):
    answer = page.goto(str(api.base_url))
    assert "default-src 'none'" in answer.headers["content-security-policy"]
    if token:
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")
    expect(page.locator("#connection")).to_have_text("Live")


def drawn_links(page, kind):
    ends = "edge => [edge.source(), edge.target()].map(node => node.data('label'))"
    return page.evaluate(f"() => {GRAPH}.edges('.{kind}').map({ends})")


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def choose(page, name):
    button(page.locator("#requests"), name).click()
    expect(page.locator("#chosen-title")).to_have_text(f"Request {name}")


def open_tab(page, name):
    page.get_by_role("tab", name=name).click()


def optional_fields(page):
    page.get_by_text("Optional fields").click()
    return page.locator("#new-request")


def hold(page, pattern):
    """Keeps back the page's next such call, until the function that this returns is called."""
    held = []
    page.route(pattern, lambda route: held.append(route), times=1)

    def release():
        while not held:
            page.wait_for_timeout(20)
        with page.expect_request_finished(lambda sent: sent == held[0].request):
            held[0].continue_()
        page.evaluate("() => new Promise(done => setTimeout(done, 100))")

    return release
