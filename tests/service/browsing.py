"""Chromium on the web page, and what a user does there."""

import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

# The first of these opens a page in far less time.
NAMES = ["chromium-headless-shell", "chromium", "chromium-browser"]
BROWSER = next(filter(None, map(shutil.which, NAMES)), None)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
# With no graphics card, its emulation and a process for each site only cost time.
FRUGAL = ["--disable-gpu", "--disable-software-rasterizer", "--disable-site-isolation-trials"]
ELSEWHERE = re.compile(r"^(?!http://127\.0\.0\.1:|blob:|data:)")

needs_browser = pytest.mark.skipif(not BROWSER, reason="the web page's tests need Chromium on PATH")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=[*QUIET, *FRUGAL])


@pytest.fixture
def page(browser, stack):
    """The page. A script's error, or a request to anything but the service, fails the test."""
    with browser.new_context(base_url=stack.url) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        context.route(ELSEWHERE, lambda route: (faults.append(route.request.url), route.abort()))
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
