"""The tasks with no parameters, under the noise that real detectors and cameras have."""

import io
import json

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage, signal

from benchmarks.field import scenes as field_scenes
from solvers import InputError, deblur, denoise, max_entropy, mm_mg, mocod, scenes, unmix


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rms(error):
    return np.sqrt(np.mean(np.square(error, dtype=float)))


def gain(result, data, truth):
    return 20 * np.log10(rms(data - truth) / rms(result - truth))


def codes(run):
    return [warning.code for warning in run.warnings]


def picture(side):
    """Colours that mostly rise and fall together, as those of a photograph do."""
    tints = [ndimage.gaussian_filter(scenes.leaves(side, seed=n), 2) for n in (1, 2, 3)]
    return 0.7 * scenes.leaves(side)[..., None] + 0.15 * np.stack(tints, -1) + 20


def finished(light, rng, sigma=9.0, quality=92):
    """What a camera makes of it: a mosaic with noise, interpolated, smoothed and compressed."""
    y, x = np.indices(light.shape[:2]) % 2
    sites = np.stack([(y + x == 0), (y + x == 1), (y + x == 2)], -1).astype(float)
    truth, cover, noise = (
        ndimage.gaussian_filter(own, (0.8, 0.8, 0))
        for own in (light, sites, sites * rng.normal(0, sigma, light.shape))
    )
    file = io.BytesIO()
    samples = (truth + noise / cover).round().clip(0, 255).astype("u1")
    Image.fromarray(samples).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file)), truth


def spots(shape, rng):
    scene = np.zeros(shape)
    scene.flat[rng.integers(0, scene.size, scene.size // 400)] = 1
    return ndimage.gaussian_filter(scene, 0.9)


def microscope(scene, psf, peak, background):
    light = signal.fftconvolve(scene, psf, "same").clip(0)
    return scene * peak / light.max() + background, light * peak / light.max() + background


def camera(light, rng):
    return np.rint(100 + rng.poisson(light) + rng.normal(0, 2, light.shape)).astype("u2")


def gaussian(sigma, ndim):
    psf = np.exp(-np.sum((np.indices((11,) * ndim) - 5) ** 2, axis=0) / (2 * sigma**2))
    return psf / psf.sum()


def lines(width):
    x, places = np.arange(2000), (300, 520, 560, 900, 1300, 1650)
    peaks = zip(places, (3000, 900, 600, 300, 1500, 200), strict=True)
    baseline = 2000 + 1500 * np.exp(-(((x - 700) / 900) ** 2))
    return baseline + sum(height / (1 + (2 * (x - at) / width) ** 2) for at, height in peaks)


@pytest.mark.parametrize("effort", ["normal", "fast"])
def test_a_cameras_noise_is_removed_though_the_finest_scale_hardly_shows_it(effort, rng):
    scene = picture(160)
    scene[:60] = np.linspace(90, 140, 160)[:, None]
    data, truth = finished(scene, rng)
    run, as_white = (denoise(data, effort=effort, correlation=given) for given in (None, 0))
    assert gain(run.result, data, truth) > gain(as_white.result, data, truth) + 1 > 1
    assert "correlated between neighbours" in run.metrics["noise"]


def test_a_shaken_photograph_comes_back_no_noisier(rng):
    psf, scene = scenes.camera_shake(11), picture(160)
    scene[:70, :70] = 120
    data, _ = finished(ndimage.convolve(scene, psf[..., None]), rng, sigma=4, quality=85)
    plain = np.s_[12:58, 12:58]
    assert deblur(data, psf).result[plain].std() < data[plain].std()


@pytest.mark.parametrize("is_colour", [False, True])
def test_a_clean_picture_of_fine_texture_is_left_alone(is_colour):
    texture = scenes.leaves(480, seed=4).reshape(120, 4, 120, 4).mean(axis=(1, 3))
    texture = texture[..., None] * [0.9, 1, 0.7] + 0.05 * picture(120) if is_colour else texture
    assert 20 * np.log10(255 / rms(denoise(texture).result - texture)) > 36


def test_the_colours_of_a_picture_have_one_encoding():
    psf, scene = scenes.camera_shake(13), picture(150) * [1.25, 1.1, 0.12]
    light = ndimage.convolve((scene.clip(0, 255) / 255) ** 2.2, psf[..., None])
    noisy = 255 * light ** (1 / 2.2) + np.random.default_rng(0).normal(0, 1, light.shape)
    run = mm_mg(noisy.round().clip(0, 255).astype("u1"), psf=psf, channel_axis=-1)
    assert run.chosen["transfer"] == ["srgb"] * 3


def test_the_frames_of_a_dim_series_have_one_model(rng):
    psf = gaussian(1.5, 2)
    truth, light = microscope(spots((80, 80), rng), psf, 30, 2)
    data = camera(np.broadcast_to(light, (6, 80, 80)), rng)
    run = deblur(data, psf, channel_axis=0, time_axis=0)
    assert run.chosen["noise"] == ["poisson"] * 6
    assert run.chosen["gain"] == [pytest.approx(run.chosen["gain"][0])] * 6
    assert run.chosen["gain"][0] == pytest.approx(1, rel=0.2)
    bright = truth > np.quantile(truth, 0.95)
    after, before = ((own - 100.0)[:, bright].mean(axis=1) for own in (run.result, data))
    assert after.std() / after.mean() < 1.5 * before.std() / before.mean()


def test_a_frame_with_other_settings_has_its_own_noise(rng):
    sigmas = np.array([5, 5, 15, 5, 5])
    data = scenes.leaves(64) + rng.normal(size=(5, 64, 64)) * sigmas[:, None, None]
    run = mm_mg(data, channel_axis=0, time_axis=0, max_iter=1)
    np.testing.assert_allclose(run.chosen["sigma"], sigmas, rtol=0.25)


@pytest.fixture(scope="module")
def stack():
    rng, psf = np.random.default_rng(1), gaussian(1.3, 3)
    truth, light = microscope(spots((16, 64, 96), rng), psf, 80, 3)
    return camera(light, rng), psf, truth + 100


def test_a_fixed_pattern_costs_under_a_decibel(stack, rng):
    plain, psf, truth = stack
    data = np.rint(plain + rng.normal(0, 2, 96) + rng.normal(0, 1.5, (64, 96)))
    run = deblur(data, psf)
    assert gain(run.result, plain, truth) > gain(deblur(plain, psf).result, plain, truth) - 1
    assert "stripes along the columns" in run.metrics["noise"]
    assert "psf_adjusted" not in codes(run)


def test_wedges_of_zeros_are_as_good_as_masked_and_stay_blank(stack):
    plain, psf, truth = stack
    plane, _, column = np.indices(plain.shape)
    inside = (column >= 2 * plane + 4) & (column < 60 + 2 * plane)
    found, masked = (deblur(plain * inside, psf, missing=m).result for m in (None, ~inside))
    assert rms((found - truth)[inside]) < 1.03 * rms((masked - truth)[inside])
    assert not found[~inside].any()


def test_a_drizzled_sky_stays_quiet(rng):
    psf, (y, x) = gaussian(1.4, 2), np.indices((128, 128)) - 64
    light = signal.fftconvolve(12 * np.exp(-np.hypot(y, x / 2) / 3), psf, "same")
    noise = ndimage.uniform_filter(rng.normal(0, 2, light.shape), 2)
    run, sky = deblur(light + noise, psf), np.hypot(y, x) > 40
    assert run.chosen["sigma"] == pytest.approx(1, rel=0.15)
    assert np.abs(run.result[sky]).max() < 3


@pytest.mark.parametrize("looks", [1, 4.4])
def test_speckle_is_removed_as_well_as_from_the_logarithm(looks, rng):
    seeds = rng.uniform(0, 192, (2, 24, 1, 1))
    plots = np.argmin(np.hypot(*(np.indices((192, 192))[:, None] - seeds)), axis=0)
    truth = 10 ** (rng.choice([-22, -14, -11, -8, 3], 24)[plots] / 10)
    data = truth * rng.gamma(looks, 1 / looks, truth.shape)
    run, from_logs = denoise(data), np.exp(denoise(np.log(data)).result)
    from_logs *= np.mean(data / from_logs)
    assert rms(np.log(run.result / truth)) < 1.1 * rms(np.log(from_logs / truth))
    assert run.metrics["noise"] == "speckle"


@pytest.mark.parametrize("width", [4, 12, 40])
def test_lines_on_a_baseline_beat_savitzky_golay_at_its_best_window(width, rng):
    truth, leads = lines(width), []
    for data in rng.poisson(truth, (4, truth.size)):
        smoothed = (signal.savgol_filter(data, window, 3) for window in range(5, 61, 2))
        best = min(smoothed, key=lambda own: rms(own - truth))
        leads.append(gain(denoise(data).result, best, truth))
    assert np.mean(leads) > 1


def test_a_short_signal_gets_its_weight_from_the_data(rng):
    data = rng.poisson(truth := lines(40)).astype(float)
    run = mm_mg(data)
    rivals = (mm_mg(data, **run.chosen | {"weight": f * run.chosen["weight"]}) for f in (0.3, 3))
    assert rms(run.result - truth) < 1.1 * min(rms(own.result - truth) for own in rivals)


def test_cosmic_spikes_leave_a_spectrum(rng):
    data, spikes = rng.poisson(truth := lines(12)), [150, 700, 701, 1100, 1800]
    data[spikes] += [1500, 2500, 1200, 4000, 900]
    run = denoise(data)
    assert np.abs(run.result - truth)[spikes].max() < 60
    assert run.metrics["screened_samples"] == 5


@pytest.mark.parametrize(("width", "has_wide_ones"), [(0.7, 0), (1.5, 1), (2.5, 1), (4, 1)])
def test_narrow_lines_are_no_spikes(width, has_wide_ones, rng):
    x = np.arange(2000)[:, None]
    peaks = rng.uniform(800, 2500, 12) * 0.5 ** ((2 * (x - rng.uniform(0, 2000, 12)) / width) ** 2)
    data = rng.poisson((lines(12) if has_wide_ones else 2000) + peaks.sum(axis=1))
    assert denoise(data).metrics["screened_samples"] == 0


@pytest.mark.parametrize("wild", [1e6, 1e30])
@pytest.mark.parametrize("method", [denoise, mm_mg])
def test_one_wild_sample_costs_the_others_nothing(method, wild, rng):
    truth = np.linspace(20, 200, 64) * np.ones((64, 1))
    data = truth + rng.normal(0, 5, truth.shape)
    usual, data[20, 30] = rms(method(data).result - truth), wild
    run = method(data)
    assert rms(run.result - truth) < 1.2 * usual
    assert codes(run) == ["samples_screened"]


def test_a_dim_frame_gets_no_dark_specks(rng):
    _, light = microscope(spots((128, 128), rng), gaussian(1.6, 2), 30, 2)
    assert min(denoise(camera(light, rng)).result.min() for _ in range(3)) > 99.5


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_small_dark_objects_among_hot_pixels_keep_their_level(effort, rng):
    y, x = np.indices((160, 160)) % 40 - 20
    truth = np.where(np.hypot(y, x) < 3.5, 40.0, 70.0)
    truth[:30, :30] = 300
    data = rng.poisson(truth)
    data.flat[rng.integers(0, data.size, 60)] = 4000
    result = denoise(data, effort=effort).result
    assert result[(np.hypot(y, x) < 2) & (truth == 40)].mean() == pytest.approx(40, abs=4)


@pytest.mark.parametrize("task", [denoise, deblur])
def test_a_task_takes_the_noise_that_it_is_told(task, rng):
    data, more = rng.poisson(scenes.leaves(64) + 5), [gaussian(1, 2)] * (task is deblur)
    assert task(data, *more, sigma=7).chosen["sigma"] == 7
    assert task(data, *more, noise="gaussian").metrics["noise"] == "even noise"
    assert task(data, *more, noise="poisson").metrics["noise"] == "photon noise"


def test_unmixing_takes_the_sigma_that_it_is_told():
    maps = [scenes.leaves(32, seed) / 255 for seed in range(3)]
    cube, spectra = scenes.mixture(scenes.dye_spectra(), maps, decibels=25), scenes.dye_spectra()
    low, high = (unmix(cube, spectra, sigma=sigma).result for sigma in (0.01, 0.3))
    assert np.abs(np.diff(high)).mean() < 0.8 * np.abs(np.diff(low)).mean()


@pytest.mark.parametrize("method", [mocod, mm_mg, max_entropy])
def test_the_whole_model_comes_back_through_json(method, rng):
    truth = scenes.leaves(128) + 20
    grain = ndimage.gaussian_filter(rng.normal(size=truth.shape), (0.7, 0.3))
    data = truth + grain * 4000 / truth + rng.normal(0, 12, 128)
    run = method(data)
    assert {"noise_curve", "noise_spectrum"} <= run.chosen.keys()
    assert run.chosen["noise_spectrum"]["columns"] > 0
    again = method(data, **json.loads(json.dumps(run.chosen)))
    np.testing.assert_allclose(again.result, run.result, rtol=1e-4)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"noise_spectrum": {"power": [[1, 2], [1]]}}, "equally long"),
        ({"noise_spectrum": {"power": [[0]]}}, "power"),
        ({"noise_curve": {"levels": [2, 1], "factors": [1, 1]}}, "should rise"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        mocod(scenes.leaves(32), **given)


def test_a_blurred_page_of_text_is_no_coarse_noise(rng):
    page = Image.new("L", (128, 128), 225)
    for top in range(0, 128, 16):
        ImageDraw.Draw(page).text((0, top), "".join(rng.choice(list("abdehkmnrsw "), 30)), 25)
    psf = scenes.camera_shake(9, seed=1)
    data, truth = scenes.photograph(np.asarray(page, float), psf, 3)
    run = deblur(data, psf, effort="fast")
    assert run.chosen["sigma"] < 4
    assert np.std(run.result - truth) < 0.7 * np.std(data - truth)


def test_the_lines_of_a_blurred_signal_are_no_speckle(rng):
    truth = np.zeros(2048)
    truth[rng.integers(0, 2048, 30)] = 10 ** rng.uniform(0, 3, 30)
    truth, psf = ndimage.gaussian_filter(truth, 2), scenes.gaussian(19, 1.3, ndim=1)
    grain = ndimage.gaussian_filter(rng.normal(size=2048), 0.7)
    data = ndimage.convolve(truth, psf) + 0.25 * grain / grain.std()
    assert np.std(deblur(data, psf).result - truth) < 0.5 * np.std(data - truth)


def test_bright_foam_with_dark_walls_has_no_floor(rng):
    y, x = np.indices((160, 160))
    walls = np.minimum(np.abs(np.sin(x / 4.1)), np.abs(np.sin(y / 3.7))) < 0.2
    truth = np.where(y > 140, 5, np.where(walls, 120, 220.0))
    light = ndimage.convolve(truth, psf := scenes.gaussian(13, 1.3))
    data = light + np.sqrt(0.1 + 0.03 * light) * rng.normal(size=y.shape)
    assert "floor" not in deblur(data, psf, effort="fast").chosen


def test_smoothed_noise_is_taken_to_be_no_weaker_at_coarse_scales(rng):
    grain = ndimage.gaussian_filter(rng.normal(size=(256, 256)), 0.7)
    grain -= 0.8 * ndimage.gaussian_filter(grain, 2)
    data = scenes.cells(256) + 5 * grain / grain.std()
    power = np.array(mm_mg(data, max_iter=1).chosen["noise_spectrum"]["power"])
    assert power[0, 0] == power.max() > 10 * power[-1, -1]


def test_the_noise_of_a_sharp_page_is_read_through_its_strokes(rng):
    page = 255 * field_scenes.text((600, 600), np.random.default_rng(2))[::3, ::3]
    assert mm_mg(rng.normal(page, 18), max_iter=1).chosen["sigma"] == pytest.approx(18, rel=0.25)


def test_the_strokes_of_a_shaken_page_leave_its_noise_white():
    page = 255 * field_scenes.text((450, 450), np.random.default_rng(2))[::3, ::3]
    data, truth = scenes.photograph(page, psf := scenes.camera_shake(19, seed=2), 1.3)
    run = mm_mg(data, psf=psf, max_iter=150)
    assert run.chosen["correlation"] == 0
    assert gain(run.result, data, truth) > 11
