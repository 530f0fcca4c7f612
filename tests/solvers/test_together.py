"""Bands and time points help each other, and each keeps what is its own."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import series
from benchmarks.measure import psnr
from solvers import InputError, deblur, denoise, fill, max_entropy, mm_mg, mocod, scenes
from solvers.estimation.planes.components import leave_shared, principal_axes
from solvers.estimation.planes.drift import find_drift
from solvers.splitting.in_turn import run_in_parts
from solvers.splitting.planning import make_plan
from solvers.tasks import TASKS

BANDS, FRAMES = {"channel_axis": 0}, {"channel_axis": 0, "time_axis": 0}
PSF = scenes.gaussian(9, 1.3)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def light(motion="still", frames=16, kind="filaments"):
    return 2 + 25 * series.movie(kind, motion, frames, side=64)


def ahead_of_single_frames(data, truth):
    joint = denoise(data, **FRAMES).result
    singles = [denoise(frame).result for frame in data[2::6]]
    return psnr(joint[2::6], truth[2::6]) - psnr(np.array(singles), truth[2::6])


@pytest.fixture(scope="module")
def cube():
    """Four materials in 40 bands."""
    places = np.arange(40)[:, None]
    spectra = 0.3 + np.exp(-(((places - [5, 15, 24, 35]) / 7.0) ** 2))
    return np.tensordot(spectra, [scenes.leaves(64, seed) for seed in range(4)], 1)


@pytest.fixture(scope="module")
def sigmas():
    return np.random.default_rng(0).uniform(10, 60, (40, 1, 1))


def noisy(truth, sigma):
    return np.random.default_rng(1).normal(truth, sigma)


def test_noise_alone_has_no_pattern_and_planted_ones_are_found():
    rng = np.random.default_rng(0)
    noise, planted = rng.normal(size=(30, 1, 64, 64)), np.linalg.qr(rng.normal(size=(30, 2)))[0]
    assert principal_axes(noise).shape == (30, 0)
    found = principal_axes(
        noise + np.tensordot(planted * [3, 1], rng.normal(size=(2, 1, 64, 64)), 1)
    )
    np.testing.assert_allclose(np.abs(found.T @ planted), np.eye(2), atol=0.1)


def test_a_still_scene_is_left_with_the_noise_of_its_mean():
    frames = noisy(np.repeat(scenes.leaves(64)[None, None], 16, 0), 5)
    noise, kept = leave_shared(frames, np.full(frames.shape, 25.0), np.ones(16))
    assert rms(frames - noise - frames.mean(axis=0)) < 0.12 * 5
    assert np.median(kept) == pytest.approx(1 / 16, rel=0.01)


def test_drift_is_measured_to_a_fraction_of_a_pixel_and_a_still_scene_has_none():
    moving, still = (noisy(light(motion) / 2, 1) for motion in ("drifting", "still"))
    np.testing.assert_allclose(
        find_drift(moving), np.outer(7.5 - np.arange(16), [0.18, 0.24]), atol=0.1
    )
    assert not find_drift(still).any()


def test_a_cube_is_3_db_ahead_of_pca_and_each_band_has_its_own_noise(cube, sigmas):
    run = denoise(data := noisy(cube, sigmas), **BANDS)
    assert psnr(run.result, cube) > psnr(series.best_pca(data, cube), cube) + 3
    np.testing.assert_allclose(run.chosen["sigma"], sigmas.ravel(), rtol=0.2)
    assert run.chosen["together"] is True
    np.testing.assert_allclose(mocod(data, **BANDS, **run.chosen).result, run.result, atol=0.05)


def test_a_rare_material_and_a_line_in_one_band_survive_and_stay_where_they_are(cube):
    rare, line = np.zeros((2, *cube.shape))
    rare[:, 40:42, 10:12] = 60 * np.sin(np.arange(40))[:, None, None]
    line[20] = 100 * series.spot(cube.shape, 20, 45, 2)
    added = denoise(noisy(cube + rare + line, 20), **BANDS).result - cube
    for own in (rare, line):
        assert np.vdot(added, own) / np.vdot(own, own) > 0.8
    assert np.abs(np.tensordot(added[[19, 21]], line[20])).max() < 0.1 * np.sum(line**2)
    assert abs(np.vdot(added, np.roll(rare, 2, 2))) < 0.1 * np.sum(rare**2)


@pytest.mark.parametrize("solver", [fill, mm_mg])
def test_gaps_in_a_few_bands_are_filled_from_the_others(cube, solver):
    bands, gaps = noisy(cube[::4], 1), np.zeros((10, 64, 64), bool)
    gaps[3, :, 20:26] = gaps[4, :, 22:24] = gaps[7, 30:50, 30:50] = True
    filled = solver(np.where(gaps, np.nan, bands), **BANDS, together=True).result
    between = (np.roll(bands, 1, 0) + np.roll(bands, -1, 0)) / 2
    assert rms((filled - bands)[gaps]) < 0.3 * rms((between - bands)[gaps])


def test_a_diffusion_series_is_level_with_a_local_pca_that_is_told_the_noise():
    data, truth = series.diffusion()
    ours, theirs = denoise(data, **BANDS).result, series.local_pca(data, 50)
    assert rms((ours - truth)[truth > 0]) < 1.02 * rms((theirs - truth)[truth > 0])


@pytest.mark.parametrize(("motion", "gain"), [("still", 6), ("drifting", 5), ("flowing", 3)])
def test_a_dim_movie_is_ahead_of_its_single_frames(motion, gain):
    assert ahead_of_single_frames(*series.counted(light(motion))) > gain


def test_frames_that_have_nothing_in_common_lose_nothing():
    unlike = 2 + 25 * np.array([series.scene("cells", 64, seed) for seed in range(9)])
    assert ahead_of_single_frames(*series.counted(unlike)) > -0.1


def test_frames_that_repeat_their_noise_are_still_denoised():
    data, truth = (np.repeat(own, 8, 0) for own in series.counted(light(frames=1)))
    assert ahead_of_single_frames(data, truth) > -1.5


def test_noise_that_a_scanner_has_smeared_shows_between_the_frames():
    truth = light()
    noise = ndimage.correlate1d(noisy(0 * truth, 4), [1, 0.13], axis=2)
    run = denoise(truth + noise, **FRAMES)
    assert run.chosen["correlation"][0] == pytest.approx(0.13 / (1 + 0.13**2), abs=0.05)
    assert rms(run.result - truth) < noise.std() / 5


def test_a_flash_keeps_its_height_and_its_frame_and_bleaching_its_course():
    still = light(kind="cells") * np.linspace(1, 0.8, 16)[:, None, None]
    flash = np.zeros_like(still)
    flash[7] = 40 * series.spot(still.shape, 30, 36, 2)
    data = series.counted(still + flash).data
    result = denoise(data, **FRAMES).result
    heights = (result - 100 - still)[:, 30, 36] / 40
    assert heights[7] > 0.8
    assert np.abs(np.delete(heights, 7)).max() < 0.1
    np.testing.assert_allclose(result.mean(axis=(1, 2)), data.mean(axis=(1, 2)), atol=0.05)


@pytest.mark.parametrize("solver", [deblur, max_entropy])
def test_frames_help_each_other_under_a_blur(solver):
    truth = light(frames=6)
    data = series.counted(ndimage.convolve(truth, PSF[None])).data
    joint = solver(data, psf=PSF, **FRAMES, together=True).result
    single = solver(data[0], psf=PSF).result
    assert psnr(joint[0], truth[0] + 100) > psnr(single, truth[0] + 100) + 1.5


def test_deblurred_frames_flicker_less_than_the_data():
    truth = light(frames=6)
    data = series.counted(ndimage.convolve(truth, PSF[None])).data
    joint = deblur(data, psf=PSF, **FRAMES).result
    bright = truth[0] > np.quantile(truth, 0.99)
    assert joint[:, bright].mean(axis=1).std() < data[:, bright].mean(axis=1).std()


@pytest.mark.parametrize("axis", [0, -1])
def test_unrelated_channels_lose_nothing(axis):
    truth = 200 * np.array([series.scene(kind, 64) for kind in ("cells", "leaves", "filaments")])
    data = noisy(truth, 20)
    run = denoise(np.moveaxis(data, 0, axis), channel_axis=axis)
    assert run.chosen["together"] is False
    singles = np.array([denoise(channel).result for channel in data])
    assert psnr(np.moveaxis(run.result, axis, 0), truth) > psnr(singles, truth) - 0.1


def test_an_unrelated_channel_among_related_ones_takes_nothing_from_them(cube):
    stranger = 200 * series.scene("filaments", 64)
    data = noisy(np.concatenate([cube[::4], stranger[None]]), 15)
    result = denoise(data, **BANDS).result
    assert psnr(result[-1], stranger) > psnr(denoise(data[-1]).result, stranger) - 0.1


def test_a_wild_sample_in_one_frame_harms_no_other():
    data, truth = series.counted(light(frames=8))
    usual = rms(denoise(data, **FRAMES).result[0] - truth[0])
    data[4, 30, 30] = 1e20
    assert rms(denoise(data, **FRAMES).result[0] - truth[0]) < 1.15 * usual


@pytest.mark.parametrize("level", [0, 1000])
def test_a_blank_or_saturated_area_says_nothing_of_the_noise(cube, level):
    data = noisy(cube[::4], 15)
    data[..., :20] = level
    run = denoise(data, **BANDS)
    np.testing.assert_allclose(run.chosen["sigma"], 15, rtol=0.2)
    assert rms((run.result - cube[::4])[..., 22:]) < 7.5
    assert rms(run.result[..., :18] - level) < 3


def test_a_cube_with_no_noise_is_left_as_it_is_and_hot_pixels_part_no_bands(cube):
    assert rms(denoise(cube[::4], **BANDS).result - cube[::4]) < 0.3
    data = noisy(cube[::4], 15)
    data.flat[::331] = 3000
    assert denoise(data, **BANDS).chosen["together"]


def test_a_batch_of_pictures_may_begin_with_a_dark_one():
    pictures = np.multiply.outer([0, 1, 1], np.dstack([scenes.leaves(48)] * 3))
    assert rms(denoise(noisy(pictures, 10), channel_axis=(0, 3)).result - pictures) < 5


def test_stars_keep_a_variability_that_is_near_their_noise():
    rng, places = np.random.default_rng(0), 12 + 20 * np.argwhere(np.ones((3, 3)))
    fluxes, sky = rng.normal(4000, 100, (6, 9)), np.zeros((6, 64, 64))
    sky[:, *places.T] = fluxes
    data = rng.poisson(ndimage.convolve(sky, PSF[None]) + 10)
    table = deblur(data, psf=PSF, **FRAMES).outputs["sources"]
    measured = table[np.lexsort(table[:, 2::-1].round().T), -2].reshape(6, 9)
    changes = (own - own.mean(axis=0) for own in (fluxes, measured))
    assert np.polyfit(*map(np.ravel, changes), 1)[0] == pytest.approx(1, abs=0.3)


def test_a_small_sigma_holds_sharing_back():
    data = noisy(light(frames=6), 3)
    assert rms(denoise(data, **FRAMES, sigma=0.01).result - data) < 0.05


def test_together_is_refused_beside_a_sigma_map(cube):
    with pytest.raises(InputError, match="'together' excludes 'sigma_map'"):
        denoise(cube, **BANDS, together=True, sigma_map=np.ones(cube.shape))


def test_a_split_cube_keeps_its_bands_together(cube, sigmas):
    wide = np.concatenate([cube, cube[..., ::-1], cube[:, ::-1]], axis=2)
    arguments = {"data": noisy(wide, sigmas), **BANDS}
    split = run_in_parts(TASKS["denoise"], arguments, 1 << 30, 96)
    assert psnr(split.result, wide) > psnr(denoise(**arguments).result, wide) - 0.3


def test_a_long_movie_is_split_into_runs_of_frames():
    data, truth = series.counted(light(frames=50)[:, :48, :48])
    arguments = {"data": data, **FRAMES}
    assert make_plan(TASKS["denoise"], arguments, 1 << 30, 48).tiling.core == (25, 48, 48)
    split = run_in_parts(TASKS["denoise"], arguments, 1 << 30, 48)
    assert psnr(split.result, truth) > psnr(denoise(**arguments).result, truth) - 0.3


@pytest.mark.parametrize(("frames", "axes"), [(40, FRAMES), (40, BANDS)])
def test_the_memory_stays_within_its_estimate(frames, axes):
    data = series.counted(2 + 25 * series.movie("cells", "drifting", frames, 96)).data.astype("f4")
    arguments = {"data": data, "effort": "fast", **axes}
    tracemalloc.start()
    denoise(**arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < TASKS["denoise"].memory(**arguments) < 4 * peak
