"""Chromium on the web page, and what a user does there."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]

needs_browser = pytest.mark.skipif(not BROWSER, reason="the web page's tests need Chromium on PATH")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=QUIET)


@pytest.fixture
def page(browser, stack):
    """The page. A script's error, or a request to anything but the service, fails the test."""
    with browser.new_context(base_url=stack.url) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        context.route(
            lambda url: not url.startswith(("http://127.0.0.1:", "blob:", "data:")),
            lambda route: (faults.append(route.request.url), route.abort()),
        )
        page.goto("/")
        yield page
        assert not faults


def run(page, path):
    page.get_by_label("Data", exact=True).set_input_files(path)
    page.locator("#run").click()


def drop(page, paths):
    """Drop files on the large panel, as a browser does."""
    files = [[path.name, list(path.read_bytes())] for path in paths]
    transfer = page.evaluate_handle(
        """files => {
            const transfer = new DataTransfer();
            for (const [name, bytes] of files)
                transfer.items.add(new File([new Uint8Array(bytes)], name));
            return transfer;
        }""",
        files,
    )
    page.locator("#stage").dispatch_event("drop", {"dataTransfer": transfer})


def finished(page, api):
    expect(page.locator("#status")).to_contain_text("Done")
    expect(page.locator("#result")).to_be_visible()
    expect(page.locator("#earlier")).to_be_hidden()
    expect(page.locator("#viewport[aria-busy]:visible")).to_have_count(0)
    return api.get(f"/v1/jobs/{page.url[-32:]}").json()


def brightest(page):
    script = """canvas => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height)
        .data.reduce((most, value, at) => (at % 4 < 3 ? Math.max(most, value) : most), 0)"""
    return page.locator("#canvas").evaluate(script)
