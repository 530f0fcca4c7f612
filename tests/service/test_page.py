import re
import zipfile

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect
from scipy import io as scipy_io

from app.stack.local import local_stack
from solvers import scenes
from tests.service.browsing import brightest, drop, finished, needs_browser, run
from tests.service.proxies import needs_nginx, nginx
from worker.catalog import CATALOG, TASKS

pytestmark = needs_browser


def test_a_photograph_with_no_psf_comes_back_sharper_under_its_own_name(page, api, tmp_path):
    blurred, truth = scenes.photograph(scenes.leaves(176, 1), scenes.camera_shake(17, seed=3), 1.5)
    Image.fromarray(blurred.clip(0, 255).astype("u1")).save(tmp_path / "my day.jpg", quality=97)
    drop(page, [tmp_path / "my day.jpg"])
    page.get_by_role("button", name="Deblur").click()
    first = finished(page, api)
    expect(page.locator("#reason")).to_contain_text("camera shake")
    expect(page.get_by_role("img", name="The psf")).to_be_visible()
    expect(page.get_by_role("img", name="The misfit")).to_be_visible()
    expect(page.locator("#curl")).to_contain_text('data=@"my day.jpg"')
    assert page.locator("#plot path").get_attribute("d").count("L") > 2

    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    assert download.value.suggested_filename == "my day-deblurred.jpg"
    with Image.open(download.value.path()) as sharp:
        assert np.std(np.asarray(sharp) - truth) < 0.7 * np.std(blurred - truth)

    page.get_by_role("button", name="Smoother").click()
    expect(page.locator("#status")).to_contain_text("strength 2")
    page.locator(f"#recent a[href='#{first['id']}']").click()
    expect(page.locator("#status")).not_to_contain_text("strength")


def test_a_stack_is_shown_on_one_contrast_from_its_richest_plane(page, api, tmp_path):
    stack = np.random.default_rng(0).normal(10, 0.1, (2, 7, 32, 32)).astype("f4")
    stack[:, 5, 8:24, 8:24] += 100
    np.save(tmp_path / "cells.npy", stack.swapaxes(0, 1))
    page.get_by_role("radio", name="Denoise").check(force=True)
    page.get_by_label("Data", exact=True).set_input_files(tmp_path / "cells.npy")
    page.get_by_label("Axis 2, of 2").select_option("C")
    for axis, size in zip("XYZ", ("130", "130", "300"), strict=True):
        page.get_by_label(f"Size along {axis}").fill(size)
    page.get_by_label("Unit").select_option("nm")
    page.locator("#run").click()
    job = finished(page, api)
    facts = [job["outputs"]["result"][name] for name in ("axes", "voxel_size", "unit")]
    assert facts == ["ZCYX", {"X": 130, "Y": 130, "Z": 300}, "nm"]

    expect(page.locator("#plane-label")).to_have_text("Z 6 of 7")
    expect(page.get_by_role("checkbox", name="Channel 2")).to_be_checked()
    assert brightest(page) > 240
    page.locator("#viewport").hover(position={"x": 300, "y": 250})
    place = r"X (\d+), Y (\d+) · Before: ([\d.]+)"
    expect(page.locator("#readout")).to_contain_text(re.compile(place))
    x, y, value = re.match(place, page.locator("#readout").inner_text()).groups()
    assert float(value) == pytest.approx(stack[0, 5, int(y), int(x)], rel=1e-3)

    seen = [page.locator("#viewport").screenshot()]

    def changes():
        for _ in range(100):
            if (now := page.locator("#viewport").screenshot()) != seen[-1]:
                return seen.append(now)
        pytest.fail("The picture stayed as it was.")

    page.mouse.wheel(0, -300)
    changes()
    page.locator("#plane").fill("0")
    changes()
    assert brightest(page) < 5
    page.get_by_label("Log scale").check()
    changes()
    page.get_by_label("Log scale").uncheck()
    changes()
    for view in ("max", "xz"):
        page.locator("#view").select_option(view)
        changes()
        assert brightest(page) > 240


def test_a_cube_in_a_mat_file_is_described_with_lists_and_keeps_its_names(page, api, tmp_path):
    maps = np.array([scenes.leaves(24, seed)[:20] / 255 for seed in range(3)])
    pixels = maps.reshape(3, -1, order="F")
    cube = {"Y": scenes.dye_spectra() @ pixels, "mask": pixels[:2], "nRow": 20, "nCol": 24}
    names = np.array(["tree", "<b>water", "road"], object)
    scipy_io.savemat(tmp_path / "cube.mat", cube)
    scipy_io.savemat(
        tmp_path / "known.mat", {"M": scenes.dye_spectra(), "A": pixels, "cood": names}
    )
    page.get_by_role("radio", name="Unmix").check(force=True)
    page.get_by_label("Data", exact=True).set_input_files(tmp_path / "cube.mat")
    page.get_by_label("Which array?").select_option("Y")
    expect(page.get_by_label("Rows", exact=True)).to_have_value("20")
    page.get_by_label("Basis", exact=True).set_input_files(tmp_path / "known.mat")
    page.locator("#run").click()
    expect(page.get_by_role("alert")).to_contain_text("answer the questions under the file")
    page.get_by_label("Which array?").nth(1).select_option("M")
    page.locator("#run").click()
    np.testing.assert_allclose(api.array(finished(page, api)), maps, atol=0.02)
    expect(page.locator("#band option")).to_have_text(list(names))
    expect(page.locator("#bars canvas")).to_be_visible()
    expect(page.locator("#spectra-names span")).to_have_text(list(names))
    expect(page.locator("#spectra path")).to_have_count(3)


def test_many_files_are_a_batch_with_a_tally(page, image, tmp_path):
    for name in "abc":
        np.save(tmp_path / f"{name}.npy", image)
    (tmp_path / "notes.bin").write_bytes(bytes(range(256)))
    drop(page, sorted(tmp_path.iterdir()))
    page.get_by_role("radio", name="Denoise").check(force=True)
    page.locator("#run").click()
    expect(page.locator("#tally")).to_have_text("3 of 4 done, 1 without a result")
    page.locator("#batch-list").get_by_role("link", name="c.npy").click()
    expect(page.locator("#heading")).to_have_text("c.npy")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download all").click()
    with zipfile.ZipFile(download.value.path()) as archive:
        assert archive.namelist() == [f"{name}-denoised.npy" for name in "abc"]


def test_a_warning_offers_its_remedy(page, api, image, tmp_path):
    np.save(tmp_path / "in.npy", image)
    np.save(tmp_path / "psf.npy", np.pad(scenes.gaussian(5, 1), (4, 0)))
    page.get_by_label("PSF", exact=True).set_input_files(tmp_path / "psf.npy")
    run(page, tmp_path / "in.npy")
    page.get_by_role("button", name="Centre the PSF").click()
    expect(page.get_by_role("button", name="Centre the PSF")).to_have_count(0)
    assert finished(page, api)["params"] == {"recenter_psf": True}


@pytest.mark.parametrize("title", [task.title for task in TASKS.values()])
def test_each_task_has_an_example_that_runs(page, api, title):
    page.get_by_role("radio", name=title, exact=True).check(force=True)
    page.get_by_role("button", name="Try an example").click()
    finished(page, api)
    assert brightest(page) > 100


@pytest.mark.parametrize(
    "title", [f"{use.title} ({name})" for name, method in CATALOG.items() for use in method.tasks]
)
def test_each_use_of_a_method_has_an_example_that_runs(page, api, title):
    page.get_by_text("Advanced").click()
    page.get_by_label("Method").select_option(label=title)
    page.get_by_role("button", name="Try an example").click()
    finished(page, api)
    assert page.locator("#curves path").count() or brightest(page) > 100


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


@needs_nginx
def test_the_page_works_under_a_proxy_s_prefix(page, stack, tmp_path):
    directives = f"proxy_pass {stack.url}/; proxy_set_header X-Forwarded-Prefix /lab/recon;"
    with nginx(tmp_path, directives) as url:
        page.goto(f"{url}/")
        page.get_by_role("button", name="Try an example").click()
        expect(page.locator("#result")).to_be_visible()
        with page.expect_download() as download:
            page.locator("#download").click()
        assert np.load(download.value.path()).ndim == 2
        job = page.request.get(f"{url}/v1/jobs").json()["jobs"][0]
        assert job["outputs"]["result"]["url"].startswith("/lab/recon/v1/jobs/")
        page.goto("about:blank")


@pytest.mark.parametrize("button", ["#example", "#run"])
def test_a_drop_or_a_press_before_the_catalog_has_come_is_kept(page, image, tmp_path, button):
    np.save(tmp_path / "in.npy", image)
    held = []
    page.route("**/v1/tasks", lambda route: held.append(route))
    with page.expect_request("**/v1/tasks"):
        page.goto("/?again")
    if button == "#run":
        drop(page, [tmp_path / "in.npy"])
    page.locator(button).click()
    expect(page.get_by_role("radio")).to_have_count(0)
    held[-1].continue_()
    expect(page.locator("#result")).to_be_visible()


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


def test_each_entry_of_the_reference_can_be_sent(page, small_problems, tmp_path):
    page.goto("/docs")
    for solver in CATALOG:
        entry = page.locator(f"#operations-solvers-submit_{solver.replace('-', '_')}")
        entry.locator(".opblock-summary-control").click()
        entry.get_by_role("button", name="Try it out").click()
        for name, array in small_problems[solver].items():
            np.save(path := tmp_path / f"{solver}-{name}.npy", array)
            entry.locator(f"[data-property-name={name}] input[type=file]").set_input_files(path)
        with page.expect_response(f"**/{solver}/jobs") as answer:
            entry.get_by_role("button", name="Execute").click()
        assert answer.value.status == 202, answer.value.text()
        entry.locator(".opblock-summary-control").click()
