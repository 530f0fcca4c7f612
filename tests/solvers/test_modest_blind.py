"""With no PSF, nothing is invented: scenes that imitate a blur, and blurs in real conditions."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal

from solvers import deblur, denoise, mm_mg, mocod, scenes
from solvers.estimation.psf.found import FoundBlur
from solvers.estimation.psf.rings import read_softness
from solvers.noise.model import Noise
from solvers.psf.models import Shake
from solvers.psf.resampling import widths
from solvers.selection import blur, blur_clues
from solvers.selection.valleys import find_valleys
from solvers.splitting import run_in_parts
from solvers.tasks import deblurring

SHAKE = scenes.camera_shake(19, seed=3)
ROUND = ("none", "gaussian", "moffat")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gain(image, data, truth):
    return 10 * np.log10(np.mean((data - truth) ** 2) / np.mean((image - truth) ** 2))


def codes(run):
    return {notice.code for notice in run.warnings}


def likeness(first, second):
    first, second = (ndimage.gaussian_filter(np.pad(psf, 4), 1) for psf in (first, second))
    return signal.correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second)


def found(data, **arguments):
    """The run that ends as soon as the blur has been found."""
    return mm_mg(data, psf_model="auto", weight=1, delta=1, max_iter=1, **arguments)


def softened(truth, width, sigma, rng):
    return ndimage.gaussian_filter(truth, width) + rng.normal(0, sigma, truth.shape)


def power_law(size, slope, rng):
    radius = np.hypot(*np.ix_(np.fft.fftfreq(size), np.fft.rfftfreq(size))) + 1 / size
    scene = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(size, size))) * radius ** (-slope / 2))
    return 50 * scene / scene.std()


def lattice(size=192):
    y, x = np.indices((size, size))
    turns = 0.4 + np.arange(3) * np.pi / 3
    waves = sum(np.cos((x * np.cos(turn) + y * np.sin(turn)) / 2.1) for turn in turns)
    return 100 + 15 * waves.clip(0) ** 2


def radiograph(size=192):
    """A few long bones, as the thickness of crossing cylinders."""
    y, x = np.indices((size, size))
    bones = [(0.5, 70, 14), (0.7, 130, 22), (0.35, 170, 9), (1.1, 110, 12)]
    across = [(x * np.cos(turn) + y * np.sin(turn) - at) / radius for turn, at, radius in bones]
    return 60 + 45 * sum(np.sqrt(np.maximum(1 - place**2, 0)) for place in across)


def stripes(size=192):
    y, x = np.indices((size, size))
    return 100.0 + 60 * (np.sin((x + 0.3 * y) / 2.7 + np.sin(y / 40)) > 0.3)


def bands(size=192):
    """Those of a gel, which all have one shape."""
    rng, (y, x) = np.random.default_rng(1), np.indices((size, size))
    places = [(rng.uniform(0, size), lane) for lane in range(12, size, 21) for _ in range(7)]
    shapes = (np.exp(-(((y - row) / 2) ** 2 + ((x - lane) / 6) ** 4) / 2) for row, lane in places)
    return 220 - sum(rng.uniform(10, 70) * shape for shape in shapes)


def blobs(rng, sigmas, size=160):
    y, x = np.indices((size, size))
    spots = ((*rng.uniform(0, size, 2), rng.uniform(*sigmas)) for _ in range(25))
    bodies = (np.exp(-((y - cy) ** 2 + (x - cx) ** 2) / (2 * own**2)) for cy, cx, own in spots)
    return 20 + sum(rng.uniform(60, 200) * body for body in bodies)


@pytest.mark.parametrize(("width", "slope"), [(0, 2.5), (1.2, 2), (2, 3), (5, 2.5)])
def test_rings_give_the_width_and_the_slope_of_a_blurred_power_law(width, slope, rng):
    data = softened(power_law(384, slope, rng), width, 0.3, rng)
    softness = read_softness(data[None], Noise(0.3))
    assert softness.width == pytest.approx(width, rel=0.06, abs=0.2 * (not width))
    assert softness.slope == pytest.approx(slope, abs=0.3)
    assert not softness.has_halo


def test_only_the_kernel_that_blurred_a_picture_explains_its_valleys(rng):
    data = scenes.photograph(power_law(300, 2.3, rng), SHAKE, 0.5)[0][None]
    right, wrong = (find_valleys(data, Noise(0.5), psf[None]) for psf in (SHAKE, SHAKE.T))
    assert right.usual > 0.8
    assert wrong.usual < 0.1


@pytest.mark.parametrize(("psf", "kind"), [(np.ones((1, 1)), "none"), (SHAKE, "shake")])
def test_a_weakly_supported_shake_is_believed_only_if_the_patches_agree(psf, kind, monkeypatch):
    """The search offers this shake whatever the picture, and its evidence counts as weak."""
    offered = FoundBlur.of(Shake(type="shake"), SHAKE)
    monkeypatch.setattr(blur_clues.BlurClues, "shake", lambda _: offered)
    monkeypatch.setitem(blur._PRICES, "shake", -10)
    for limit in ("_MOST_SPARSITY", "_SURELY_SHARP"):
        monkeypatch.setattr(blur, limit, np.inf)
    data = scenes.photograph(scenes.leaves(160), psf, 2)[0]
    assert found(data).chosen["psf_model"]["type"] == kind


@pytest.mark.parametrize("scene", [lattice, radiograph, stripes, bands])
def test_a_lattice_stripes_long_edges_or_like_objects_are_no_camera_shake(scene, rng):
    data = softened(truth := scene(), 1.6, 1.5, rng)
    run = deblur(data)
    assert run.chosen["psf_model"]["type"] in ROUND
    assert gain(run.result, data, truth) > 0


@pytest.mark.parametrize("sigmas", [(3, 3), (2.5, 6)], ids=["of one size", "of many sizes"])
def test_smooth_cells_keep_most_of_their_own_width_and_say_so(sigmas, rng):
    data = softened(truth := blobs(rng, sigmas), 2, 1, rng)
    run = deblur(data)
    assert "blur_uncertain" in codes(run)
    assert gain(run.result, data, truth) > 0


def test_a_spectral_line_does_not_ring(rng):
    places = np.arange(1000)
    truth = sum(100 * np.exp(-(((places - centre) / 6) ** 2) / 2) for centre in (200, 450, 700))
    run = deblur(data := softened(truth, 2, 0.3, rng))
    assert "blur_uncertain" in codes(run)
    assert run.result.min() > -2
    assert gain(run.result, data, truth) > 3


def test_a_lower_strength_undoes_more_of_a_doubtful_width(rng):
    data = softened(blobs(rng, (2.5, 6)), 2, 1, rng)
    usual, bold = (widths(found(data, strength=own).outputs["psf"][None])[-1] for own in (1, 0.5))
    assert bold > 1.3 * usual


def test_a_plain_blur_of_a_sharp_scene_is_undone_without_a_warning(rng):
    run = deblur(data := softened(truth := scenes.leaves(176, seed=1), 1.7, 1.5, rng))
    assert not run.warnings
    assert gain(run.result, data, truth) > 2.5


def test_a_stacked_planet_gets_a_round_blur_with_a_halo(rng):
    y, x = np.indices((256, 256)) - 128
    belts = ndimage.gaussian_filter(rng.normal(size=x.shape), (2, 25))
    disc = np.maximum(1 - (y / 85) ** 2 - (x / 90) ** 2, 0) ** 0.25
    truth = 200 + 18000 * disc * (1 + 0.12 * belts / belts.std())
    seeing = (1 + (y[98:159, 98:159] ** 2 + x[98:159, 98:159] ** 2) / 25) ** -2.0
    light = signal.fftconvolve(truth - 200, seeing / seeing.sum(), "same") + 200
    grain = ndimage.gaussian_filter(rng.normal(size=x.shape), 0.8)
    run = deblur(data := light + 0.25 * np.sqrt(light) * grain / grain.std(), effort="fast")
    assert run.chosen["psf_model"]["type"] == "moffat"
    assert gain(run.result, data, truth) > 1.5


def test_a_shaken_jpeg_with_a_sensors_noise_gains_with_and_without_its_psf(rng):
    light, truth = scenes.photograph(scenes.leaves(280, seed=2), SHAKE, 0)
    grain = ndimage.gaussian_filter(rng.normal(size=light.shape), 0.7)
    noisy = light + np.sqrt(4 + 0.15 * light) * grain / grain.std()
    Image.fromarray(noisy.round().clip(0, 255).astype("uint8")).save(file := io.BytesIO(), "JPEG")
    data = np.asarray(Image.open(file))
    blind = deblur(data)
    assert blind.chosen["psf_model"] == {"type": "shake"}
    assert gain(blind.result, data, truth) > 2
    assert gain(deblur(data, SHAKE).result, data, truth) > 2


def test_a_shake_is_found_among_clipped_lamps(rng):
    lamps = np.zeros((300, 300))
    lamps[*rng.integers(20, 280, (2, 14))] = 255 * 10 ** rng.uniform(1, 2.7, 14)
    scene = 0.35 * scenes.leaves(300) + ndimage.gaussian_filter(lamps, 0.9)
    light, truth = scenes.photograph(scene, SHAKE, 2)
    run = deblur(data := light.round().clip(0, 255).astype("uint8"), effort="fast")
    assert likeness(run.outputs["psf"], SHAKE) > 0.9
    assert gain(run.result.clip(0, 255), data, truth.clip(0, 255)) > 1.5


def test_a_shake_of_a_hundred_pixels_is_found():
    psf = scenes.camera_shake(101, seed=3)
    run = found(scenes.photograph(scenes.leaves(1300, seed=1), psf, 2)[0])
    assert likeness(run.outputs["psf"], psf) > 0.8


@pytest.mark.parametrize("kind", ["turned", "partly sharp", "two shakes"])
def test_a_blur_that_differs_across_the_frame_does_no_harm_and_is_named(kind, rng):
    truth, is_left = scenes.leaves(384), np.arange(384) < 192
    if kind == "turned":
        turns = np.linspace(-1.2, 1.2, 15)
        light = np.mean([ndimage.rotate(truth, t, reshape=False, mode="reflect") for t in turns], 0)
    else:
        right = truth if kind == "partly sharp" else ndimage.convolve(truth, SHAKE.T[::-1])
        light = np.where(is_left, ndimage.convolve(truth, SHAKE), right)
    run = deblur(data := light + rng.normal(0, 2, truth.shape), effort="fast")
    assert any("differs across the frame" in notice.message for notice in run.warnings)
    for side in (is_left, ~is_left):
        assert gain(run.result[:, side], data[:, side], truth[:, side]) > -0.1


@pytest.mark.parametrize("effort", ["fast", "normal"])
@pytest.mark.parametrize("form", ["grey", "colour", "signal"])
def test_where_no_blur_is_found_the_result_is_that_of_denoise(form, effort, rng):
    sharp = scenes.leaves(112)
    truth = {"grey": sharp, "colour": np.dstack([sharp, sharp.T, sharp]), "signal": sharp.ravel()}
    grain = ndimage.gaussian_filter(rng.normal(size=truth[form].shape), 0.6)
    data = truth[form] + 10 * grain / grain.std()
    run = deblur(data, effort=effort)
    assert "no_blur_found" in codes(run)
    assert {"psf", "misfit"} <= run.outputs.keys()
    np.testing.assert_array_equal(run.result, denoise(data, effort=effort).result)
    np.testing.assert_allclose(deblur(data, recipe=run.recipe).result, run.result, atol=0.5)


def test_a_split_job_with_no_blur_is_denoised_too(rng):
    data = (truth := scenes.leaves(200)) + rng.normal(0, 10, truth.shape)
    run = run_in_parts(deblurring.TASK, {"data": data}, memory=1 << 30, side=128)
    assert "no_blur_found" in codes(run)
    assert np.median(run.outputs["misfit"]) == pytest.approx(0.85, abs=0.2)
    assert gain(run.result, data, truth) > gain(denoise(data).result, data, truth) - 0.1


def test_the_error_of_a_found_psf_is_reported_apart_from_the_noise():
    data = scenes.photograph(scenes.leaves(176, seed=1), SHAKE, 1)[0]
    run = deblur(data)
    assert run.chosen["sigma"] == pytest.approx(1, rel=0.15)
    assert run.chosen["psf_error"] > 1.3 * run.chosen["sigma"]
    again = mocod(data, psf=run.outputs["psf"], **run.chosen)
    np.testing.assert_allclose(again.result, run.result, atol=0.5)


def test_a_larger_psf_error_gives_a_looser_fit():
    data = scenes.photograph(scenes.leaves(96), SHAKE, 1)[0]
    close, loose = (mm_mg(data, psf=SHAKE, psf_error=error) for error in (0, 8))
    assert loose.metrics["residual_rms"] > 1.3 * close.metrics["residual_rms"]
    assert loose.chosen["sigma"] == close.chosen["sigma"]
