import shutil

import numpy as np
import pytest
import tifffile
from playwright.sync_api import expect, sync_playwright

from app.stack.local import local_stack
from solvers import scenes
from worker.catalog import CATALOG

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]

pytestmark = pytest.mark.skipif(not BROWSER, reason="the web page's tests need Chromium on PATH")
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
    page.get_by_role("button", name="Run").click()


def test_upload_compare_download_and_rerun(page, api, tmp_path):
    stack = np.stack([scenes.leaves(64)] * 5) + np.random.default_rng(0).normal(0, 9, (5, 64, 64))
    tifffile.imwrite(tmp_path / "cells.tif", stack.astype("f4"), metadata={"axes": "ZYX"})
    run(page, tmp_path / "cells.tif")
    expect(page.locator("#result")).to_be_visible()
    first = api.get("/v1/jobs").json()["jobs"][0]

    views = []
    for control, value in [("split", 0), ("split", 100), ("zoom", 2)]:
        page.locator(f"#{control}").fill(str(value))
        views.append(page.locator("#viewport").screenshot())
    assert len(set(views)) == 3
    with page.expect_response("**/after.png?plane=4"):
        page.locator("#plane").fill("4")
    assert len(page.locator("#plot polyline").get_attribute("points").split()) > 2
    expect(page.locator("#curl")).to_contain_text('data=@"cells.tif"')

    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    np.testing.assert_array_equal(tifffile.imread(download.value.path()), api.array(first))

    page.get_by_role("button", name="Smoother").click()
    expect(page.locator("#status")).to_contain_text("strength 2")
    page.locator(f"#recent a[href='#{first['id']}']").click()
    expect(page.locator("#status")).not_to_contain_text("strength")


@pytest.mark.parametrize("title", [task.title for m in CATALOG.values() for task in m.tasks])
def test_each_task_has_an_example_that_runs(page, title):
    page.get_by_role("radio", name=title, exact=True).check(force=True)
    page.get_by_role("button", name="Try an example").click()
    expect(page.locator("#result")).to_be_visible()
    assert page.locator("#after").evaluate("image => image.naturalWidth") > 0


def test_a_bad_file_shows_the_reason(page, tmp_path):
    (tmp_path / "broken.tif").write_bytes(b"II*\0" + bytes(range(40)))
    run(page, tmp_path / "broken.tif")
    expect(page.get_by_role("alert")).to_contain_text("TIFF")


def test_a_name_made_of_html_stays_text(page, image, tmp_path):
    name = "<img src=x onerror=alert(1)><b>bold.npy"
    np.save(tmp_path / name, image)
    run(page, tmp_path / name)
    expect(page.locator("#heading")).to_have_text(name)
    expect(page.locator(".drop").first).to_contain_text(name)
    assert page.locator("img[src=x], b").count() == 0


def test_a_running_job_shows_progress_and_can_be_canceled(page, api):
    job = api.start_endless()
    page.goto(f"/#{job['id']}")
    expect(page.locator("#status")).to_contain_text("iteration")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#status")).to_have_text("Canceled")


def test_the_keyboard_is_enough(page, image, tmp_path):
    def tab_to(selector):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return
        pytest.fail(f"Tab never reaches {selector}")

    np.save(tmp_path / "in.npy", image)
    expect(page.get_by_role("radio").first).to_be_checked()
    tab_to("[name=task]")
    page.keyboard.press("ArrowDown")
    expect(page.get_by_role("radio").nth(1)).to_be_checked()
    with page.expect_file_chooser() as chooser:
        tab_to("#field-data")
        page.keyboard.press("Space")
    chooser.value.set_files(tmp_path / "in.npy")
    tab_to("#run")
    page.keyboard.press("Enter")
    expect(page.locator("#result")).to_be_visible()
    tab_to("#split")
    page.keyboard.press("Home")
    expect(page.locator("#split")).to_have_value("0")
    tab_to("#download")
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    assert np.load(download.value.path()).shape == image.shape


def test_a_phone_needs_no_sideways_scrolling(page):
    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_role("button", name="Try an example").click()
    expect(page.locator("#result")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_it_asks_for_a_key_and_uses_it(page, image, tmp_path):
    np.save(tmp_path / "in.npy", image)
    with local_stack({"concurrency": 1, "api_keys": "lab:secret"}) as guarded:
        page.goto(guarded.url)
        expect(page.locator("#key")).to_be_focused()
        page.keyboard.type("secret\n")
        run(page, tmp_path / "in.npy")
        expect(page.locator("#result")).to_be_visible()


@pytest.mark.parametrize("solver", CATALOG)
def test_each_entry_of_the_reference_can_be_sent(page, small_problems, tmp_path, solver):
    page.goto("/docs")
    entry = page.locator(f"#operations-solvers-submit_{solver.replace('-', '_')}")
    entry.locator(".opblock-summary-control").click()
    entry.get_by_role("button", name="Try it out").click()
    for name, array in small_problems[solver].items():
        np.save(tmp_path / name, array)
        entry.locator(f"[data-property-name={name}] input[type=file]").set_input_files(
            tmp_path / f"{name}.npy"
        )
    with page.expect_response(f"**/{solver}/jobs") as answer:
        entry.get_by_role("button", name="Execute").click()
    assert answer.value.status == 202, answer.value.text()
