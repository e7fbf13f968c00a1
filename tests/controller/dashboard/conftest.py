import re

import pytest
from playwright.sync_api import expect

from tests.controller.browser import chromium

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """A page that must raise no error, break no policy and ask no other origin for anything."""
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.set_default_timeout(60_000)
    faults, origins = [], set()
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
    page.on("request", lambda sent: origins.update(re.findall(r"^\w+://[^/]+", sent.url)))
    yield page
    page.close()
    assert not faults
    assert len(origins) == 1
