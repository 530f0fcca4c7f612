"""Data that break the model of blur plus noise, as real files do."""

import io

import numpy as np
import pytest
from PIL import Image

from solvers import gmrf_admm, max_entropy, mm_mg, scenes

PSF = scenes.gaussian(9, 1.5)
BLURRED, TRUTH = scenes.photograph(scenes.leaves(136, seed=4), PSF, 2)


def error(image, where=True):
    return np.sqrt(np.mean((image - TRUTH) ** 2, where=where))


def with_hot_pixels(image):
    return np.where(np.random.default_rng(0).random(image.shape) < 1e-3, 4000, image)


def with_border(image):
    return image * (np.arange(image.shape[1]) >= 10)


def saturated(image):
    return np.minimum(image, 170)


@pytest.mark.parametrize("damage", [with_hot_pixels, with_border, saturated])
def test_faulty_samples_do_not_spoil_the_others(damage):
    damaged = damage(BLURRED)
    run, intact = mm_mg(damaged, psf=PSF), damaged == BLURRED
    assert error(run.result, intact) < 0.85 * error(BLURRED, intact)
    assert [warning.code for warning in run.warnings] == ["samples_screened"]
    np.testing.assert_array_equal(mm_mg(damaged, psf=PSF, **run.chosen).result, run.result)
    fitted = mm_mg(damaged, psf=PSF, screen=False, max_iter=100).result
    assert error(fitted, intact) > 1.3 * error(run.result, intact)


def test_maximum_entropy_tells_hot_pixels_from_stars():
    blurred, truth = scenes.photograph(scenes.stars(104, decades=3), PSF, 1)
    clean, hot = (max_entropy(data, psf=PSF) for data in (blurred, with_hot_pixels(blurred)))
    assert "screen" not in clean.chosen
    assert np.linalg.norm(hot.result - truth) < 1.2 * np.linalg.norm(clean.result - truth)
    again = max_entropy(with_hot_pixels(blurred), psf=PSF, **hot.chosen)
    np.testing.assert_array_equal(again.result, hot.result)


@pytest.mark.parametrize(
    "data",
    [
        BLURRED,
        np.rint(BLURRED),
        scenes.photograph(np.pad(np.full((20, 20), 200.0), 40), PSF, 0)[0].round(3),
        *(np.random.default_rng(0).poisson(BLURRED * peak / 255) for peak in (0.1, 3, 1000)),
        np.random.default_rng(0).poisson(scenes.photograph(scenes.stars(136, sky=0.1), PSF, 0)[0]),
    ],
)
def test_sound_samples_are_left_alone(data):
    assert "screen" not in mm_mg(data, psf=PSF, max_iter=1).chosen


@pytest.mark.parametrize("quality", [50, 75, 95])
def test_a_jpeg_comes_back_sharper(quality):
    file = io.BytesIO()
    Image.fromarray(np.rint(BLURRED).astype("uint8")).save(file, "JPEG", quality=quality)
    with Image.open(file) as picture:
        assert error(mm_mg(np.asarray(picture), psf=PSF).result) < 0.85 * error(BLURRED)


@pytest.mark.parametrize("photons", [0.1, 0.5])
def test_lone_photons_are_spread_out(photons):
    scene = scenes.cells(128) * photons / scenes.cells(128).mean()
    counts = np.random.default_rng(0).poisson(scene)
    assert np.linalg.norm(mm_mg(counts).result - scene) < 0.35 * np.linalg.norm(counts - scene)


def test_a_map_whose_only_detail_is_at_its_edge_keeps_it():
    maps = np.stack([scenes.leaves(64) / 255, np.full((64, 64), 0.5)])
    maps[1, -4:] = np.random.default_rng(0).random((4, 64))
    basis = np.random.default_rng(1).random((8, 2))
    cube = scenes.mixture(basis, maps, 35)
    plain = np.tensordot(np.linalg.pinv(basis), cube, 1)
    ours = gmrf_admm(cube, basis=basis).result
    assert np.linalg.norm(ours - maps) < 1.05 * np.linalg.norm(plain - maps)
