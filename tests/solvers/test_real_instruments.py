"""The automatic settings, on data with the flaws of real instruments."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal

from benchmarks.field import cases as field
from solvers import InputError, max_entropy, mm_mg, mocod, scenes
from solvers.estimation.faults.tracks import find_tracks
from solvers.noise import encoding as transfer
from solvers.noise.model import Noise
from tests.solvers.instruments import (
    BLURRED,
    PSF,
    TRUTH,
    assert_reproduces,
    codes,
    error,
    seeing,
    seeing_psf,
)

Y, X = np.indices((144, 144))


def star_field(sky=150.0, seed=3):
    """A grid of stars of 6,000 photons between the pixels, and one that is 150 times as bright."""
    rng = np.random.default_rng(seed)
    places = 20 + 26 * np.indices((5, 5)).reshape(2, -1).T + rng.uniform(-0.5, 0.5, (25, 2))
    fluxes = np.where(np.arange(25) == 7, 9e5, 6e3)
    light = sum(f * seeing(Y - y, X - x, 3.2) for (y, x), f in zip(places, fluxes, strict=True))
    return rng.poisson(light + sky).astype(float), np.delete(places, 7, axis=0)


def photometry(image, places):
    """The mean flux and the mean peak of the stars, over the sky round each."""
    radii = [np.hypot(Y - y, X - x) for y, x in places]
    stars = [image[r <= 7] - np.median(image[(r > 9) & (r < 13)]) for r in radii]
    return np.mean([star.sum() for star in stars]), np.mean([star.max() for star in stars])


@pytest.mark.parametrize("bright", ["hot pixels", "puncta"])
def test_denoising_keeps_dark_objects_whatever_else_is_bright(bright):
    rng = np.random.default_rng(1)
    dark = ndimage.maximum_filter(rng.random(Y.shape) < 6e-4, 3)
    scene = np.where(dark, 30, 700 - 2 * np.abs(Y - 70))
    spots = (rng.random(Y.shape) < 1.5e-3) & ~ndimage.maximum_filter(dark, 11)
    data = np.where(spots, 4095, rng.poisson(scene))
    if bright == "puncta":
        data = rng.poisson(scene + ndimage.gaussian_filter(1e5 * spots, 1.5))
    assert mm_mg(data).result[dark].mean() < 70


@pytest.mark.parametrize("seed", range(3))
def test_a_few_bright_spots_show_photon_noise(seed):
    rng, psf = np.random.default_rng(seed), scenes.gaussian(11, 1.2, 3)
    truth = np.zeros((14, 48, 48))
    truth[tuple(rng.integers(4, n - 4, 20) for n in truth.shape)] = 2e4
    data = rng.poisson(ndimage.convolve(truth, psf, mode="constant") + 8) + 100
    run = mm_mg(data, psf=psf)
    assert run.chosen["noise"] == "poisson"
    assert error(run.result, truth + 108) < 0.12 * error(data, truth + 108)
    assert run.result.min() > 100


@pytest.mark.parametrize(
    ("fwhm", "ceiling", "slope"),
    [(3.2, np.inf, 0), (3.36, np.inf, 0), (3.52, np.inf, 0), (3.2, 25_000, 0), (3.2, np.inf, 1.5)],
)
def test_one_bright_star_does_not_change_the_faint_ones(fwhm, ceiling, slope):
    data, faint = star_field(150 + slope * X)
    data = np.minimum(data, ceiling)
    run = max_entropy(data, psf=seeing_psf(fwhm))
    flux, peak = photometry(run.result, faint)
    assert flux == pytest.approx(6e3, rel=0.05)
    assert peak > 4 * photometry(data, faint)[1]
    assert_reproduces(max_entropy, run, data, seeing_psf(fwhm))


@pytest.mark.parametrize("solve", [mm_mg, max_entropy])
@pytest.mark.parametrize("stated", [{"psf_spacing": 0.25}, {}])
def test_a_finer_psf_is_resampled_and_leaves_no_holes(solve, stated):
    data, faint = star_field()
    run = solve(data, psf=seeing_psf(3.2, 0.25), **stated)
    assert "psf_adjusted" in codes(run)
    assert photometry(run.result, faint)[1] > 2.8 * photometry(data, faint)[1]
    assert run.result.min() > 150 - 3 * 150**0.5
    assert (run.result - 150).sum() == pytest.approx((data - 150).sum(), rel=0.02)
    assert_reproduces(solve, run, data, seeing_psf(3.2, 0.25), **stated)


def test_a_sky_that_dips_below_zero_adds_no_pedestal():
    galaxy = 40 * np.exp(-np.hypot(Y - 60, X - 60) / 8)
    dip = 2 * np.exp(-(np.hypot(Y - 143, X - 143) ** 2) / 300)
    data = np.random.default_rng(0).normal(galaxy - dip + 0.1, 1)
    run = max_entropy(data, psf=seeing_psf(3.2))
    assert run.chosen["floor"] == "local"
    assert run.result.min() >= 0
    assert run.result.sum() == pytest.approx(data.sum(), rel=0.1)


def with_tracks(image, height):
    marked = np.zeros(image.shape, bool)
    for index, (top, left) in enumerate(np.random.default_rng(2).integers(10, 125, (6, 2))):
        for step in range(9):
            marked[top + step * (index % 3) // 2, left + step] = True
    marked = ndimage.maximum_filter(marked, 2)
    return image + height * marked, marked


@pytest.mark.parametrize("height", [300, 5000])
def test_cosmic_rays_are_left_out_and_counted(height):
    data, marked = with_tracks(BLURRED, height)
    run = mm_mg(data, psf=PSF)
    assert codes(run) == ["samples_screened"]
    assert int(run.warnings[0].message.split()[0]) == pytest.approx(marked.sum(), rel=0.2)
    assert error(run.result) < 1.05 * error(mm_mg(BLURRED, psf=PSF).result)


@pytest.mark.parametrize(
    ("solve", "given"),
    [(mm_mg, {}), (mm_mg, {"screen": True}), (mm_mg, {"fidelity": "huber"}), (mocod, {})],
)
def test_hot_pixels_and_tracks_go_without_a_psf(solve, given):
    rng, scene = np.random.default_rng(0), 200 + 70 * np.cos(Y / 12) * np.sin(X / 17)
    data, marked = with_tracks(rng.poisson(scene), 3000)
    hot = rng.random(scene.shape) < 0.002
    run = solve(np.where(hot, 4095, data), **given)
    assert codes(run) == ["samples_screened"]
    assert error(run.result[hot | marked], scene[hot | marked]) < 10
    again = solve(np.where(hot, 4095, data), **given, **run.chosen)
    np.testing.assert_allclose(again.result, run.result, rtol=1e-5)


def test_tracks_are_found_all_over_a_large_frame_with_a_wide_gap():
    data = np.random.default_rng(0).normal(100, 5, (1, 1600, 900))
    marked, seen, steps = np.zeros(data.shape, bool), np.ones(data.shape, bool), np.arange(890)
    marked[0, steps + 700, steps + 5] = marked[0, 600, 300:600] = True
    seen[0, :500] = False
    found = find_tracks(data + 900 * marked, seen, Noise(5.0), np.ones((1, 1, 1)))
    np.testing.assert_array_equal(found, marked)


def test_lone_points_on_an_empty_frame_are_the_scene():
    data = np.random.default_rng(0).normal(scenes.stars(96, decades=1.5, sky=10), 3)
    assert mm_mg(data).result.max() == pytest.approx(data.max(), rel=0.05)


@pytest.mark.parametrize("encoded", [True, False])
def test_a_picture_is_deblurred_in_the_light_that_was_blurred(encoded):
    shake, sharp = scenes.camera_shake(15, 1), (scenes.leaves(176, 3) / 255) ** 1.5
    decode, encode = (transfer.to_light, transfer.to_samples) if encoded else (np.array, np.array)
    light, truth = scenes.photograph(decode(sharp), shake, 0)
    data = (
        np.random.default_rng(0).normal(255 * encode(light), 1.5).round().clip(0, 255).astype("u1")
    )
    run = mm_mg(data, psf=shake)
    assert run.chosen.get("transfer") == ("srgb" if encoded else None)
    other = mm_mg(data, psf=shake, transfer="linear" if encoded else "srgb")
    assert error(run.result, 255 * encode(truth)) < 0.9 * error(other.result, 255 * encode(truth))
    assert_reproduces(mm_mg, run, data, shake)


@pytest.mark.parametrize(("first", "second"), [(60, None), (85, None), (70, 92), (90, 75)])
def test_a_cropped_or_saved_again_jpeg_comes_back_sharper(first, second):
    def saved(image, quality):
        Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality)
        with Image.open(file) as picture:
            return np.asarray(picture)

    data = saved(BLURRED.round().astype("uint8"), first)[3:, 5:]
    data = saved(data, second) if second else data
    assert error(mm_mg(data, psf=PSF).result, TRUTH[3:, 5:]) < 0.88 * error(data, TRUTH[3:, 5:])


def test_very_clean_data_are_not_fitted_beyond_what_a_measured_kernel_deserves():
    shake = scenes.camera_shake(15, 4)
    blurred, truth = scenes.photograph(scenes.leaves(160, 6), shake, 0.3)
    measured = shake * np.random.default_rng(0).lognormal(0, 0.15, shake.shape)
    run, trusting = mm_mg(blurred, psf=measured), mm_mg(blurred, psf=measured, sigma=0.3)
    assert run.converged
    assert error(run.result, truth) < 0.95 * error(trusting.result, truth)


def test_a_dirty_beam_gives_fluxes():
    rng, size = np.random.default_rng(4), 256
    u, v = np.rint(rng.normal(0, 24, (2, 900))).astype(int)
    cover = np.zeros((size, size))
    cover[u, v] = cover[-u, -v] = np.hypot(u, v) > 5
    sky, sources = np.zeros(cover.shape), {(110, 115): 1.0, (140, 128): 0.5, (120, 146): 0.2}
    sky[tuple(np.transpose(list(sources)))] = list(sources.values())

    def observe(image):
        return np.fft.ifft2(np.fft.fft2(image) * cover).real / cover.mean()

    noise, middle = observe(rng.normal(size=cover.shape)), np.s_[88:168, 88:168]
    dirty = (observe(sky) + 0.003 * noise / noise.std())[middle]
    beam = np.fft.fftshift(np.fft.ifft2(cover).real / cover.mean())[middle]
    run = max_entropy(dirty, psf=beam)
    assert "flux per pixel" in run.warnings[0].message
    for (y, x), flux in sources.items():
        assert run.result[y - 91 : y - 84, x - 91 : x - 84].sum() == pytest.approx(flux, abs=0.025)
    assert_reproduces(max_entropy, run, dirty, beam)


def test_recentring_does_not_wrap_the_tail_of_a_one_sided_psf():
    tail = np.exp(-np.arange(9) / 2.5)[None]
    used = mm_mg(BLURRED, psf=tail, recenter_psf=True, max_iter=1, weight=1).outputs["psf"]
    np.testing.assert_allclose(np.trim_zeros(used[0]), tail[0] / tail.sum(), rtol=1e-6)
    assert ndimage.center_of_mass(used)[1] == pytest.approx(used.shape[1] // 2, abs=0.5)


@pytest.mark.parametrize("solve", [mm_mg, max_entropy])
def test_the_misfit_is_one_where_the_model_holds_and_names_the_place_where_it_does_not(solve):
    data, _ = star_field()
    sound = solve(data, psf=seeing_psf(3.2))
    assert sound.metrics["misfit"] == pytest.approx(1, abs=0.12)
    assert "poor_fit" not in codes(sound)

    data[112:128, 16:48] += 50 * (1 - 2 * ((Y + X) % 2))[112:128, 16:48]
    run = solve(data, psf=seeing_psf(3.2), screen=False)
    misfit, [warning] = run.outputs["misfit"], [w for w in run.warnings if w.code == "poor_fit"]
    row, column = np.unravel_index(np.argmax(misfit), misfit.shape)
    assert (row, column) in [(7, 1), (7, 2)]
    assert f"index (120, {16 * column + 8})" in warning.message
    marked = (np.abs(Y - 120) < 12) & (np.abs(X - 32) < 20)
    assert "poor_fit" not in codes(solve(data, psf=seeing_psf(3.2), missing=marked))


def test_a_result_that_rings_is_made_cautious_and_says_so():
    disc = np.hypot(*np.ogrid[-6:7, -6:7]) <= 5.2
    blurred, truth = scenes.photograph(scenes.leaves(140), np.pad(np.eye(7), 3) / 7, 1)
    run = mm_mg(blurred, psf=disc)
    assert {"poor_fit", "psf_adjusted"} & set(codes(run))
    assert error(run.result, truth) < 1.2 * error(blurred, truth)


@pytest.mark.parametrize(("seed", "rings"), [(519, True), (687, True), (57, False), (232, False)])
def test_ripples_on_a_page_are_told_from_sharp_print(seed, rings):
    case = field.draw(seed)
    run = mm_mg(**case.arguments)
    assert ("poor_fit" in codes(run)) == rings
    assert case.gain(run.result) > (-1 if rings else 5)


def test_the_multiplier_ends_the_path_where_the_lagrangian_is_stationary():
    data, _ = scenes.photograph(scenes.stars(40, decades=2), psf := scenes.gaussian(5, 1), 1)
    options = {"sigma": 1, "multiplier": 2.0, "boundary": "zero", "dtype": "float64", "tol": 1e-6}
    run = max_entropy(data, psf=psf, **options)
    residual = signal.convolve(run.result, psf, "same") - data
    gradient = np.log(run.result) + 2.0 * signal.correlate(residual, psf, "same")
    np.testing.assert_allclose(gradient, run.metrics["mu"] - 1, atol=1e-3)


@pytest.mark.parametrize(
    ("solve", "arguments", "cause"),
    [
        (mm_mg, {"psf_spacing": [1, 2, 3]}, "'psf_spacing' has 3 values"),
        (mm_mg, {"psf_width": [1, 2, 3]}, "'psf_width' has 3 values"),
        (mm_mg, {"floor": "local", "fidelity": "huber"}, "exclude 'ridge'"),
        (max_entropy, {"floor": "local", "total": 5}, "excludes 'default_model'"),
    ],
)
def test_settings_that_do_not_fit_are_refused(solve, arguments, cause):
    with pytest.raises(InputError, match=cause):
        solve(BLURRED, psf=PSF, **arguments)


@pytest.mark.parametrize("has_errors", [False, True])
def test_a_few_faint_stars_keep_their_flux_and_their_sound_psf(has_errors):
    psf, scene = scenes.gaussian(15, 1.5), np.full((110, 110), 50.0)
    scene[23::32, 23::32] += 5000
    expected = scenes.photograph(scene, psf, 0)[0]
    errors = {"sigma_map": np.sqrt(expected)} if has_errors else {}
    run = max_entropy(np.random.default_rng(0).poisson(expected), psf=psf, **errors)
    assert "psf_width" not in run.chosen
    assert np.sum(run.result[44:53, 44:53] - 50) == pytest.approx(5000, rel=0.05)


@pytest.mark.parametrize("solve", [mm_mg, max_entropy])
def test_a_job_can_be_canceled_before_the_psf_is_tested(solve, monkeypatch):
    def cancel(progress):
        if progress.stage != "preparing":
            raise InterruptedError

    monkeypatch.setattr("solvers.selection.calibration.width_factors", pytest.fail)
    with pytest.raises(InterruptedError):
        solve(BLURRED, psf=PSF, callback=cancel)
