"""The tasks pick a method that suits the data, say why, and keep what the user had."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

import solvers
from solvers import InputError, deblur, denoise, fill, scenes, unmix
from solvers.methods import METHODS
from worker.calling import solve
from worker.dataset import Dataset, Metadata

PSF = scenes.gaussian(11, 1.6)


def noisy(shape, sigma=10):
    truth = np.resize(scenes.leaves(64), shape) if len(shape) != 2 else scenes.leaves(shape[0])
    return truth + np.random.default_rng(0).normal(0, sigma, shape), truth


@pytest.mark.parametrize("psf", [PSF, None], ids=["with a PSF", "with none"])
def test_stars_come_back_as_mm_mg_gives_them(psf):
    data = scenes.point_sources((128, 128), (1.6, 1.6), 40)
    run = deblur(data, psf)
    assert run.reason.startswith("The method is mm-mg, because it suits objects on a dark")
    blur = {"psf_model": "auto"} if psf is None else {"psf": psf}
    np.testing.assert_array_equal(run.result, solvers.mm_mg(data, sources=True, **blur).result)


@pytest.mark.parametrize(("scene", "solver"), [(scenes.leaves, "mocod"), (scenes.cells, "mm-mg")])
def test_the_report_names_what_ran_and_what_was_chosen_repeats_the_result_there(scene, solver):
    data, truth = scenes.photograph(scene(110), PSF, 2)
    run = deblur(data, PSF)
    assert run.solver == solver
    assert np.array_equal(run.result, solvers.mm_mg(data, psf=PSF).result) == (solver == "mm-mg")
    assert np.std(run.result - truth) < 0.9 * np.std(data - truth)
    again = METHODS[solver].function(data, psf=PSF, **run.chosen)
    np.testing.assert_allclose(again.result, run.result, atol=0.3)


def test_less_effort_stops_sooner_and_more_strength_is_smoother():
    data = scenes.photograph(scenes.leaves(80), PSF, 2)[0]
    fast, normal, best = (
        deblur(data, PSF, effort=e).iterations for e in ("fast", "normal", "best")
    )
    assert fast < normal <= best
    rough, smooth = (np.abs(np.diff(deblur(data, PSF, strength=s).result)).mean() for s in (1, 8))
    assert smooth < rough


def test_a_sharp_picture_says_that_no_blur_was_found():
    run = deblur(noisy((96, 96))[0])
    assert "no blur was found" in run.reason
    assert [notice.code for notice in run.warnings] == ["no_blur_found"]


@pytest.mark.parametrize(
    ("shape", "effort", "solver"),
    [
        ((64, 64), "normal", "mocod"),
        ((64, 64), "fast", "mm-mg"),
        ((640,), "normal", "mocod"),
        ((100,), "normal", "mm-mg"),
        ((6, 64, 64), "normal", "mm-mg"),
    ],
)
def test_denoising_picks_by_the_shape_and_the_effort(shape, effort, solver):
    data, truth = noisy(shape)
    run = denoise(data, effort=effort)
    assert run.solver == solver
    assert np.std(run.result - truth) < 0.92 * np.std(data - truth)


@pytest.mark.parametrize("task", [denoise, lambda data: deblur(data, PSF)])
def test_no_data_stays_so_and_a_picture_keeps_its_alpha(task):
    picture = np.stack([noisy((56, 56))[0]] * 4, axis=-1)
    picture[:5, :9, :3] = np.nan
    result = task(picture).result
    np.testing.assert_array_equal(np.isnan(result), np.isnan(picture))
    np.testing.assert_allclose(result[..., 3], picture[..., 3], rtol=1e-6)


def test_filling_changes_only_what_is_missing():
    data, truth = noisy((64, 64), sigma=2)
    missing = np.random.default_rng(1).random(data.shape) < 0.2
    result = fill(np.where(missing, 0, data), missing=missing).result
    np.testing.assert_array_equal(result[~missing], data[~missing].astype("f4"))
    assert np.std((result - truth)[missing]) < 0.4 * truth.std()
    with pytest.raises(InputError, match="Nothing is missing"):
        fill(data)


def test_unmixing_keeps_an_empty_pixel_empty():
    maps = np.array([scenes.leaves(32, seed) / 255 for seed in range(3)])
    cube = scenes.mixture(scenes.dye_spectra(), maps, 60)
    cube[:, 0, 0] = maps[:, 0, 0] = cube[0, 5, 5] = np.nan
    np.testing.assert_allclose(unmix(cube, scenes.dye_spectra()).result, maps, atol=0.06)


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"spacing": "130 130 300"}, r"a list of numbers in the order Z, Y, X, such as \[300"),
        ({"strength": "much"}, "it should be a number"),
        ({"effort": "max"}, "it should be 'fast', 'normal' or 'best'"),
        ({"psf_model": {"type": "disk", "size": 3}}, "it has no member 'size'"),
        ({"psf_model": {"radius": 3}}, "an object that names its 'type'"),
        ({"psf_model": {"type": "disk", "radius": "wide"}}, "in 'radius', it should be a number"),
    ],
)
def test_a_bad_value_is_explained_in_our_own_words(params, words):
    with pytest.raises(InputError, match=words):
        deblur(np.ones((8, 8)), **params)


def test_compiling_says_once_that_it_is_that(tmp_path):
    code = (
        "import numpy, solvers.compute.vectors as v; a = numpy.ones(9); v.dot(a, a); v.copy(a, a)"
    )
    command, environment = [sys.executable, "-c", code], {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in "ab"
    )
    assert first.stderr.count("happens only once") == 1
    assert not second.stderr


def test_what_was_chosen_includes_what_was_asked_for():
    data, model = (
        scenes.photograph(scenes.leaves(60), PSF, 2)[0],
        {"type": "gaussian", "sigma": 1.6},
    )
    run = deblur(data, psf_model=model, strength=2)
    np.testing.assert_allclose(solvers.mocod(data, **run.chosen).result, run.result, atol=0.3)


def test_a_model_for_each_channel_serves_at_every_time():
    models = [{"type": "gaussian", "sigma": sigma} for sigma in (1, 2)]
    movie = np.broadcast_to(noisy((24, 24))[0], (3, 2, 24, 24))
    peaks = (
        deblur(movie, psf_model=models, channel_axis=(0, 1), effort="fast", refine_psf=False)
        .outputs["psf"]
        .max((2, 3))
    )
    np.testing.assert_allclose(peaks, [[1 / (2 * np.pi), 1 / (8 * np.pi)]] * 3, rtol=1e-3)


def test_texture_that_is_taken_for_noise_gets_a_warning_and_can_be_kept():
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 100, (128, 128)), 1.05)
    assert [notice.code for notice in denoise(grain).warnings] == ["coarse_noise"]
    assert np.std(denoise(grain, correlation=0).result - grain) < 0.05 * grain.std()


def test_a_patchy_grain_is_kept_with_a_warning_and_can_be_removed():
    grain = scenes.leaves(768, seed=4).reshape(128, 6, 128, 6).mean(axis=(1, 3))
    run, told = denoise(grain), denoise(grain, correlation=0.7)
    assert [notice.code for notice in run.warnings] == ["texture_kept"]
    assert np.std(run.result - grain) < 0.5 * np.std(told.result - grain)


def test_a_smooth_texture_is_told_from_the_white_noise_on_it():
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.random((64, 64)), 1.5)
    texture *= 200 / np.ptp(texture)
    assert np.std(denoise(rng.normal(texture, 3)).result - texture) < 3


def test_a_warning_comes_once_and_names_its_channels():
    noise = np.random.default_rng(0).normal(50, 1, (4, 20, 20))
    noise[1] += 300 * scenes.gaussian(21, 2)[:20, :20] / scenes.gaussian(21, 2).max()
    data = Dataset(noise, Metadata(axes="CYX", channel_names=("DAPI", "GFP", "Cy3", "Cy5")))
    outcome, _ = solve(METHODS["max-entropy"], {"data": data}, {"sigma": 2}, lambda _: False)
    [warning] = outcome.warnings
    assert warning.message.startswith("In DAPI, Cy3 and Cy5: A flat image")
