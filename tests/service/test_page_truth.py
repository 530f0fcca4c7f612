"""The page shows only what is true, and loses no work, however late or lost the answers are."""

import json
import re
import zipfile

import numpy as np
import pytest
import tifffile
from playwright.sync_api import expect
from scipy import io as scipy_io

from app.stack.local import local_stack
from solvers import scenes
from tests.app.samples import saved
from tests.service.browsing import brightest, drop, finished, needs_browser, run

pytestmark = needs_browser
QUICK = {"weight": 1e-6, "delta": 1}


def named(api, name, array, solver="mm-mg", **parts):
    files = {"data": (name, saved(np.save, array))}
    files |= {key: (None, json.dumps(value)) for key, value in ({"params": QUICK} | parts).items()}
    return api.post(f"/v1/solvers/{solver}/jobs", files=files, headers={"Prefer": "wait=60"}).json()


def visit(page, api, job):
    page.evaluate("id => location.hash = id", job["id"])
    expect(page.locator("#heading")).to_have_text(job["name"] or re.compile(job["solver"]))
    return finished(page, api)


def pick(page, task):
    page.get_by_role("radio", name=task, exact=True).check(force=True)


def use(page, method):
    page.locator("#advanced").evaluate("box => box.open = true")
    option = page.locator("#method option", has_text=f"({method})").first
    page.get_by_label("Method").select_option(option.get_attribute("value"))


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def downloaded(page, name="Download"):
    with page.expect_download() as download:
        press(page, name)
    return download.value


def readout(page, text):
    page.locator("#viewport").hover()
    expect(page.locator("#readout")).to_contain_text(text)


def hold(page, pattern):
    """Keep the answers to these requests back, until the function that is returned is called."""
    held = []
    page.route(pattern, lambda route: held.append(route))

    def release():
        page.unroute(pattern)
        page.wait_for_timeout(400)

    release.held = held
    return release


@pytest.fixture
def picture(image, tmp_path):
    np.save(tmp_path / "in.npy", image)
    return tmp_path / "in.npy"


@pytest.fixture
def denoised(page, api, picture):
    pick(page, "Denoise")
    run(page, picture)
    return finished(page, api)


def test_a_rerun_that_is_opened_again_has_its_own_picture(page, api, denoised):
    press(page, "Sharper")
    expect(page.locator("#status")).to_contain_text("strength 0.5")
    rerun = finished(page, api)
    maps = [scenes.leaves(24, seed) / 255 for seed in range(3)]
    cube = scenes.mixture(scenes.dye_spectra(), maps, 25)
    visit(page, api, api.solve("unmix", data=cube, basis=scenes.dye_spectra()))
    readout(page, "Value")
    visit(page, api, rerun)
    readout(page, "Before")
    expect(page.locator("#spectra-box")).to_be_hidden()


@pytest.mark.parametrize("slow", ["", "/views/outputs/result", "/views/*/*/values?*", "/outputs/*"])
def test_a_late_answer_changes_nothing(page, api, slow):
    first, second = (named(api, f"{n}.npy", np.full((20, 20), n, "f4")) for n in (111, 222))
    release = hold(page, f"**/{first['id']}{slow}")
    with page.expect_request(f"**/{first['id']}{slow}"):
        page.evaluate("id => location.hash = id", first["id"])
    visit(page, api, second)
    release()
    expect(page.locator("#heading")).to_have_text("222.npy")
    readout(page, "Before: 222 ")
    assert np.load(downloaded(page).path()).mean() == pytest.approx(222)


@pytest.mark.parametrize(
    "value", [np.uint16(30001), np.uint32(2**31 + 1), np.float32(0.1234567), np.float64(1 / 3)]
)
def test_the_readout_is_the_stored_value(page, api, value):
    visit(page, api, named(api, "flat.npy", np.full((20, 20), value)))
    readout(page, f"Before: {value!s} ")


def test_the_readout_and_the_picture_go_with_their_plane(page, api):
    planes = np.arange(5.0)[:, None, None] * 100 + np.arange(20) // 19 * 400 + np.ones((20, 1))
    visit(page, api, named(api, "planes.npy", planes))
    page.locator("#plane").fill("1")
    readout(page, "Before: 101 ")
    page.locator("#plane").fill("3")
    expect(page.locator("#readout")).to_contain_text("Before: 301 ")
    expect(page.locator("#plane-label")).to_have_text("Z 4 of 5")

    page.locator("#view").select_option("xz")
    expect(page.locator("#readout")).to_contain_text("Z 3 · Before: 201 ")
    page.context.set_offline(True)
    page.locator("#plane").fill("0")
    expect(page.locator("#unseen")).to_contain_text("could not be fetched")
    expect(page.locator("#readout")).not_to_contain_text("Before")
    assert brightest(page) == 0
    page.context.set_offline(False)
    page.locator("#plane").fill("2")
    readout(page, "Before")
    page.mouse.move(0, 0)
    visit(page, api, named(api, "other.npy", planes[0]))
    expect(page.locator("#readout")).not_to_contain_text("Before")


def place_of(page, chart, x):
    """Where the axis has `x`, by its own ticks."""
    ticks = page.locator(f"{chart} text.x").evaluate_all(
        "all => all.map(tick => [Number(tick.textContent), Number(tick.getAttribute('x'))])"
    )
    return float(np.polyval(np.polyfit(*np.transpose(ticks), 1), x))


def test_a_spectrum_is_plotted_against_its_own_positions(page, api, tmp_path):
    x = np.r_[np.linspace(400, 500, 201), np.linspace(510, 900, 40)]
    lines = [100 * np.exp(-(((x - centre) / 8) ** 2)) for centre in (480, 430)]
    table = np.c_[x, np.random.default_rng(0).normal(np.transpose(lines), 0.5)].round(2)
    np.savetxt(
        tmp_path / "s.csv", table, "%g", ",", header="wavelength (nm),leaf,<b>bark", comments=""
    )
    pick(page, "Denoise")
    run(page, tmp_path / "s.csv")
    assert finished(page, api)["warnings"] == []
    expect(page.locator("#curves text.title")).to_have_text("wavelength (nm)")
    expect(page.locator("#curve option")).to_have_text(["leaf", "<b>bark"])
    expect(page.locator("#curves-names span")).to_have_text(["Before: leaf", "After: leaf"])
    drawn = re.findall(r"([\d.]+),([\d.]+)", page.locator("#curves path").last.get_attribute("d"))
    left, _ = min(np.array(drawn, float).tolist(), key=lambda point: point[1])
    assert left == pytest.approx(place_of(page, "#curves", 480), abs=2)

    page.locator("#curve").select_option("1")
    page.locator("#curves").hover(position={"x": place_of(page, "#curves", 430), "y": 50})
    text = page.locator("#curves-readout").inner_text()
    at, value = re.match(r"wavelength \(nm\) ([\d.]+) · Before: <b>bark: ([\d.]+)", text).groups()
    assert (float(at), float(value)) == (pytest.approx(430, abs=1), table[x == float(at), 2].item())
    page.mouse.down()
    page.locator("#curves").hover(position={"x": place_of(page, "#curves", 460), "y": 50})
    page.mouse.up()
    assert all(
        429 <= float(tick) <= 461 for tick in page.locator("#curves text.x").all_text_contents()
    )


def test_unmixed_spectra_have_their_wavelengths(page, api):
    maps, params = (
        [scenes.leaves(24, n) / 255 for n in range(3)],
        {"wavelengths": [450, 460, 470, 480, 700]},
    )
    cube = scenes.mixture(scenes.dye_spectra(), maps, 25)
    visit(page, api, api.solve("unmix", data=cube, basis=scenes.dye_spectra(), params=params))
    page.locator("#spectra").hover(position={"x": place_of(page, "#spectra", 690), "y": 50})
    expect(page.locator("#spectra-readout")).to_contain_text("wavelength 700")


@pytest.mark.parametrize("form", ["two files", "one file", "one file twice"])
def test_a_matrix_and_its_data_each_go_where_they_fit(page, api, tmp_path, form):
    matrix, truth, data = scenes.sparse_problem(20, 50, 3)
    use(page, "focuss")
    if form == "two files":
        np.savetxt(tmp_path / "A.csv", matrix, delimiter=",")
        np.savetxt(tmp_path / "y.csv", data)
    else:
        scipy_io.savemat(tmp_path / "both.mat", {"A": matrix, "y": data[:, None]})
    if form == "one file twice":
        page.get_by_label("Operator", exact=True).set_input_files(tmp_path / "both.mat")
    drop(page, sorted(tmp_path.iterdir()))
    page.locator("#run").click()
    np.testing.assert_allclose(api.array(finished(page, api)).ravel(), truth, atol=1e-6)
    index = np.flatnonzero(truth)[1]
    page.locator("#curves").hover(position={"x": place_of(page, "#curves", index), "y": 50})
    expect(page.locator("#curves-readout")).to_contain_text(
        f"index {index} · Value: {str(truth[index])[:6]}"
    )


def test_a_second_drop_brings_its_own_matrix(page, api, tmp_path):
    use(page, "focuss")
    for columns in (50, 40):
        matrix, truth, data = scenes.sparse_problem(20, columns, 3)
        paths = [tmp_path / f"{name}{columns}.npy" for name in "Ay"]
        for path, array in zip(paths, (matrix, data), strict=True):
            np.save(path, array)
        drop(page, paths)
        page.locator("#run").click()
        expect(page.locator("#heading")).to_have_text(paths[1].name)
    np.testing.assert_allclose(api.array(finished(page, api)).ravel(), truth, atol=1e-6)


def test_many_named_columns_are_signals_with_their_names(page, api, tmp_path):
    x = np.arange(400.0, 480.0)
    columns = np.sin(x[:, None] / np.arange(5, 25)) + np.random.default_rng(0).normal(
        0, 0.1, (80, 20)
    )
    header = ",".join(["wavelength", *(f"well {letter}" for letter in "ABCDEFGHIJKLMNOPQRST")])
    np.savetxt(tmp_path / "plate.csv", np.c_[x, columns], delimiter=",", header=header, comments="")
    pick(page, "Denoise")
    run(page, tmp_path / "plate.csv")
    assert finished(page, api)["outputs"]["result"]["axes"] == "XC"
    expect(page.locator("#curve option").last).to_have_text("well T")


def test_each_file_of_a_batch_keeps_the_sizes_that_were_not_typed(page, api, image, tmp_path):
    for name, step in (("a", 0.5), ("b", 0.25)):
        size = {"resolution": (1 / step, 1 / step), "metadata": {"unit": "um"}}
        tifffile.imwrite(tmp_path / f"{name}.tif", image.astype("f4"), imagej=True, **size)
    pick(page, "Denoise")
    drop(page, sorted(tmp_path.iterdir()))
    page.get_by_text("Pixel size", exact=True).click()
    page.get_by_label("Size along Y").fill("2")
    page.locator("#run").click()
    expect(page.locator("#tally")).to_have_text("2 of 2 done")
    jobs = api.get(f"/v1/jobs?label=batch:{page.url.rpartition('/')[2]}").json()["jobs"]
    sizes = {job["name"]: job["inputs"]["data"]["voxel_size"] for job in jobs}
    assert sizes == {"a.tif": {"X": 0.5, "Y": 2}, "b.tif": {"X": 0.25, "Y": 2}}
    press(page, "Sharper")
    expect(page.locator("#status")).to_contain_text("strength 0.5")
    expect(page.locator("#first-runs")).to_be_visible()


def batch_of(page, tmp_path, image, count):
    for number in range(count):
        np.save(tmp_path / f"{number:02}.npy", image * (1 + number / 10))
    pick(page, "Denoise")
    drop(page, sorted(tmp_path.iterdir()))


def test_a_batch_outlasts_a_reload_and_comes_as_one_zip(page, image, tmp_path):
    (tmp_path / "broken.tif").write_bytes(b"II*\0" + bytes(range(40)))
    batch_of(page, tmp_path, image, 30)
    page.locator("#run").click()
    for _ in range(2):
        expect(page.locator("#tally")).to_have_text("30 of 31 done, 1 without a result")
        expect(page.locator("#batch-list .refused")).to_contain_text("TIFF")
        expect(page.locator("#recent .succeeded")).to_have_count(8)
        expect(page.locator("#heading")).to_have_text("00.npy")
        page.reload()
    with zipfile.ZipFile(downloaded(page, "Download all").path()) as archive:
        assert len(archive.namelist()) == 30


def test_a_batch_is_canceled_as_a_whole(page, api, image, tmp_path):
    blocker = api.start_endless()
    batch_of(page, tmp_path, image, 3)
    page.locator("#run").click()
    expect(page.locator("#batch-list .queued")).to_have_count(3)
    page.reload()
    press(page, "Cancel all")
    expect(page.locator("#batch-list .canceled")).to_have_count(3)
    expect(page.locator("#status")).to_have_text("Canceled")
    assert api.post(f"/v1/jobs/{blocker['id']}/cancel").json()["status"] == "canceled"


def test_a_batch_can_be_treated_alike(page, api, image, tmp_path):
    batch_of(page, tmp_path, image, 3)
    page.get_by_label("Treat all alike").check()
    page.locator("#run").click()
    expect(page.locator("#tally")).to_have_text("3 of 3 done")
    jobs = api.get(f"/v1/jobs?label=batch:{page.url.rpartition('/')[2]}").json()["jobs"]
    recipes = [api.get(f"/v1/jobs/{job['id']}/recipe").json()["params"] for job in jobs]
    assert recipes[0]["weight"] == recipes[1]["weight"] == recipes[2]["weight"]
    assert not any(job["warnings"] for job in jobs)
    page.locator("#batch-list a").last.click()
    expect(page.locator("#given")).to_contain_text("that of another job")
    expect(page.locator("#sharper")).to_be_hidden()


def test_going_back_and_opening_a_deleted_job_show_the_true_state(page, api, image):
    done, running = named(api, "done.npy", image), api.start_endless()
    page.evaluate("id => location.hash = id", running["id"])
    expect(page.locator("#status")).to_contain_text("iteration")
    page.go_back()
    expect(page.locator("#heading")).to_have_text("Your result appears here")
    expect(page.locator("#running")).to_be_hidden()
    api.delete(f"/v1/jobs/{running['id']}")
    expect(page.locator("#recent .running")).to_have_count(0)
    visit(page, api, done)
    page.evaluate("id => location.hash = id", running["id"])
    expect(page.get_by_role("alert")).to_contain_text("not there any more")
    expect(page.locator("#stage")).not_to_contain_text("done.npy", use_inner_text=True)
    expect(page.locator("#result")).to_be_hidden()


def test_another_key_takes_the_last_one_s_work_off_the_screen(page, picture):
    def enter(key):
        page.locator("#key-box").evaluate("box => box.open = true")
        page.locator("#key").fill(key)
        press(page, "Use this key")

    with local_stack({"concurrency": 1, "api_keys": "ann:first,bo:second"}) as guarded:
        page.goto(guarded.url)
        for other in ("second", "wrong", "wröng✓"):
            enter("first")
            run(page, picture)
            expect(page.locator("#result")).to_be_visible()
            enter(other)
            expect(page.locator("#result")).to_be_hidden()
            expect(page.locator("#recent li")).to_have_count(0)
            expect(page.locator("#errors")).to_have_text(
                "" if other == "second" else "That API key is wrong."
            )
        page.goto("about:blank")


def test_a_decimal_comma_is_asked_about_and_the_report_tells_given_from_chosen(page, api, picture):
    page.get_by_label("PSF model").select_option("gaussian")
    width = page.locator("#asked input[name=sigma]")
    width.fill("1,5")
    run(page, picture)
    expect(page.get_by_role("alert")).to_contain_text("Write 1.5")
    expect(width).to_be_focused()
    width.fill("1.5")
    page.locator("#run").click()
    assert finished(page, api)["params"] == {"psf_model": {"type": "gaussian", "sigma": 1.5}}
    expect(page.locator("#given")).to_contain_text("gaussian, sigma 1.5")
    expect(page.locator("#chosen")).to_contain_text("weight")
    expect(page.locator("#chosen")).not_to_contain_text("psf_model")


def test_jobs_are_paged_filtered_and_deleted(page, api, image):
    jobs = [named(api, f"n{n}.npy", image, "max-entropy", params={"sigma": 9}) for n in range(10)]
    named(api, "other.npy", image)
    page.get_by_label("Only jobs of this kind").select_option("max-entropy")
    expect(page.locator("#recent li").first).to_contain_text("n9.npy")
    press(page, "Older")
    page.get_by_role("link", name="n0.npy").click()
    expect(page.locator("#result")).to_be_visible()
    page.once("dialog", lambda question: question.accept())
    press(page, "Delete n0.npy")
    expect(page.locator("#result")).to_be_hidden()
    expect(page.locator("#recent")).not_to_contain_text("n0.npy")
    assert api.get(f"/v1/jobs/{jobs[0]['id']}").status_code == 404
    press(page, "Newer")
    expect(page.locator("#recent li").first).to_contain_text("n9.npy")


def test_two_strengths_are_compared_under_one_zoom_and_contrast(page, api, denoised):
    page.locator("#zoom").fill("1")
    page.locator("#white").fill("30")
    level = page.locator("#zoom-level").inner_text()
    press(page, "Smoother")
    expect(page.locator("#status")).to_contain_text("strength 2")
    smoother = finished(page, api)
    page.locator("#left").select_option(label="Run 2: strength 2")
    page.locator("#right").select_option(label="Run 1: automatic")
    readout(page, "Run 1")
    x, y, left, right = re.match(
        r"X (\d+), Y (\d+) · Run 2: strength 2: (\S+) · Run 1: automatic: (\S+)",
        page.locator("#readout").inner_text(),
    ).groups()
    stored = [api.array(job)[int(y), int(x)] for job in (smoother, denoised)]
    assert [np.float32(left), np.float32(right)] == stored
    expect(page.locator("#zoom-level")).to_have_text(level)
    expect(page.locator("#white")).to_have_value("30")
    expect(page.locator("#bars .bar")).to_have_count(1)
    expect(page.locator("#recent li").first).to_contain_text("strength 2")
    assert downloaded(page).suggested_filename == "in-denoised-strength-2.npy"


def test_the_earlier_result_stays_while_a_rerun_waits_and_after_it_is_canceled(page, api, denoised):
    blocker = api.start_endless()
    press(page, "Smoother")
    expect(page.locator("#status")).to_have_text("Waiting for a worker")
    np.testing.assert_array_equal(np.load(downloaded(page).path()), api.array(denoised))
    press(page, "Cancel")
    api.delete(f"/v1/jobs/{blocker['id']}")
    for _ in range(2):
        expect(page.locator("#status")).to_have_text("Canceled")
        expect(page.locator("#earlier")).to_contain_text("earlier result")
        readout(page, "After")
        page.reload()


def test_an_example_s_spectra_go_when_the_user_s_own_file_comes(page, api, tmp_path):
    np.save(tmp_path / "own.npy", np.random.default_rng(0).random((7, 16, 16)))
    pick(page, "Unmix")
    press(page, "Try an example")
    example = finished(page, api)
    drop(page, [tmp_path / "own.npy"])
    page.locator("#run").click()
    expect(page.locator("#heading")).to_have_text("own.npy")
    assert ([*example["inputs"]], [*finished(page, api)["inputs"]]) == (["data", "basis"], ["data"])


def test_what_still_applies_is_kept_through_a_change_of_task(page, api, picture, tmp_path):
    np.save(tmp_path / "psf.npy", scenes.gaussian(5, 1))
    page.get_by_label("PSF", exact=True).set_input_files(tmp_path / "psf.npy")
    page.get_by_label("Data", exact=True).set_input_files(picture)
    page.get_by_text("Pixel size", exact=True).click()
    for axis in "XY":
        page.get_by_label(f"Size along {axis}").fill("0.25")
    page.get_by_text("Advanced").click()
    page.get_by_label("Strength", exact=True).fill("3")
    page.get_by_label("Effort").select_option("fast")
    pick(page, "Unmix")
    use(page, "mm-mg")
    page.locator("#run").click()
    job = finished(page, api)
    assert (job["params"], [*job["inputs"]]) == ({"strength": 3}, ["data", "psf"])
    assert job["outputs"]["result"]["voxel_size"] == {"X": 0.25, "Y": 0.25}


def test_a_wrong_value_is_named_at_its_field(page, picture):
    use(page, "mm-mg")
    page.get_by_label("Sigma", exact=True).fill("-4")
    page.get_by_text("Advanced").click()
    run(page, picture)
    expect(page.locator("#field-sigma")).to_be_focused()
    expect(page.locator(".field:has(#field-sigma) [role=alert]")).to_be_in_viewport()
    for name in ("noise", "potential", "floor", "screen"):
        expect(page.locator(f"select#field-{name}")).to_have_count(1)


def test_warnings_lie_below_the_picture_and_formats_hold_their_output(page, api):
    visit(page, api, named(api, "deep.npy", np.ones((6, 20, 20))))
    warning, viewer = (page.locator(own).bounding_box() for own in ("#messages", "#viewport"))
    assert warning["y"] > viewer["y"] + viewer["height"]
    offered = set(page.locator("#format option").all_text_contents())
    assert offered & {"tif", "mrc", "png", "csv"} == {"tif", "mrc"}


def test_zoom_has_a_mark_for_one_to_one_and_follows_a_pinch(page, denoised):
    press(page, "1:1")
    expect(page.locator("#zoom-level")).to_have_text("100 %")
    page.locator("#viewport").scroll_into_view_if_needed()
    box, touch = page.locator("#viewport").bounding_box(), page.context.new_cdp_session(page)
    for kind, reach in [("touchStart", 30), ("touchMove", 45), ("touchMove", 90)]:
        points = [{"x": box["x"] + 150 + side * reach, "y": box["y"] + 200} for side in (-1, 1)]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    expect(page.locator("#zoom-level")).to_have_text("300 %")


def test_times_read_as_people_say_them(page):
    script = "async all => all.map((await import('/static/words.js')).duration)"
    times = page.evaluate(script, [0.1234, 12.4, 59.7, 160, 3900])
    assert times == ["0.12 s", "12 s", "1 min 0 s", "2 min 40 s", "1 h 5 min"]
