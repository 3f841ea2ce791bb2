"""The system's Chromium, kept from reaching anything but the page under test."""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import Page, sync_playwright

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@dataclass
class Visit:
    """`outside` are the requests that were blocked, and `complaints` the console's errors and warnings."""

    page: Page
    outside: list = field(default_factory=list)
    complaints: list = field(default_factory=list)


@contextmanager
def chromium():
    if (program := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visiting(browser, address):
    with browser.new_context(viewport={"width": 1400, "height": 1000}, service_workers="block") as context:
        context.set_default_timeout(180_000)
        visit = Visit(context.new_page())

        def route(route):
            url = route.request.url
            if url == address or urlsplit(url).hostname == "127.0.0.1":
                route.continue_()
            else:
                visit.outside.append(url)
                route.abort()

        def listen(message):
            if message.type in ("error", "warning"):
                visit.complaints.append(message.text)

        context.route("**/*", route)
        visit.page.on("console", listen)
        visit.page.on("pageerror", lambda error: visit.complaints.append(str(error)))
        visit.page.goto(address)
        yield visit
