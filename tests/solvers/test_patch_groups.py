"""Groups of similar patches, in denoising and deblurring, colour and time."""

import numpy as np
import pytest
from scipy import signal

from benchmarks.measure import psnr
from solvers import InputError, deblur, denoise, mm_mg, mocod, scenes
from solvers.priors.group_filter import Grouping, filter_groups
from solvers.priors.patch_groups import match
from solvers.priors.patches import Patches
from solvers.splitting import run_in_parts
from worker.catalog import CATALOG

PSF = scenes.camera_shake(9)
Y, X = np.indices((88, 88))
WEAVE = 120 + 50 * np.sin(X * Y / 120) * (scenes.leaves(88) > 100)
PICTURE = np.dstack([WEAVE, 0.8 * WEAVE + Y / 4, 0.9 * WEAVE - X / 4])


def noisy(truth, sigma=20):
    return np.random.default_rng(0).normal(truth, sigma)


def test_a_round_is_the_weighted_mean_of_each_group_s_wiener_estimate():
    rng, shape = np.random.default_rng(0), (1, 1, 3, 3)
    data, pilot = rng.normal(size=(2, 1, 1, 9, 9))
    grouping, sums, counts = Grouping(shape[1:], (1, 5, 5), 12), np.zeros(81), np.zeros(81)
    model = Patches(pilot, shape)
    for group in match(
        model, np.array([9 * y + x for y in (0, 3, 6) for x in (0, 3, 6)]), 12, (1, 5, 5)
    ):
        covariance, patches = np.cov(model.cut(group).T, bias=True), Patches(data, shape).cut(group)
        gain = covariance @ np.linalg.inv(covariance + 0.5 * np.eye(9))
        estimates, weight = (
            patches.mean(0) + (patches - patches.mean(0)) @ gain,
            1 / (np.trace(gain) / 9 + 1 / 12),
        )
        np.add.at(sums, group[:, None] + model.offsets, weight * estimates)
        np.add.at(counts, group[:, None] + model.offsets, weight)
    result = filter_groups(
        data, pilot, pilot, lambda _: np.array(0.5), grouping, 0, lambda _: False
    )
    np.testing.assert_allclose(result.ravel(), sums / counts, atol=1e-3)


def test_more_effort_denoises_better():
    scores = [psnr(mocod(noisy(WEAVE), effort=e).result, WEAVE) for e in ("fast", "normal", "best")]
    assert scores[0] + 0.1 < scores[1] < scores[2]


@pytest.mark.parametrize("kind", ["gaussian", "photons", "gaps", "stack", "colour"])
def test_deblurring_beats_its_first_estimate_and_chosen_repeats_it(kind):
    scene, psf, arguments = WEAVE, PSF, {}
    if kind == "stack":
        scene, psf = (
            np.stack([np.roll(WEAVE, z // 2, 1)[:44, :44] for z in range(14)]),
            scenes.gaussian(5, 0.8, 3),
        )
    elif kind == "colour":
        scene, psf, arguments = PICTURE, PSF[..., None], {"channel_axis": -1}
    light = signal.fftconvolve(scene, psf, "valid")
    truth = scene[tuple(slice(n // 2, -(n // 2) or None) for n in psf.shape)]
    data = np.random.default_rng(0).poisson(4 * light) / 4 if kind == "photons" else noisy(light, 4)
    if kind == "gaps":
        arguments["missing"] = np.random.default_rng(1).random(data.shape) < 0.1
    run = mocod(data, psf=psf, **arguments)
    assert psnr(run.result, truth) > psnr(mm_mg(data, psf=psf, **arguments).result, truth) + 0.2
    np.testing.assert_allclose(
        mocod(data, psf=psf, **arguments, **run.chosen).result, run.result, atol=0.5
    )


def test_a_blur_excludes_a_dictionary():
    with pytest.raises(InputError, match="leave out 'atoms'"):
        mocod(WEAVE, psf=PSF, atoms=8)


@pytest.mark.parametrize("method", [mocod, mm_mg])
def test_the_axes_decide_what_is_colour(method):
    data = noisy(PICTURE)
    joint = method(data, channel_axis=-1)
    apart = method(data, channel_axis=-1, colour_axis=None)
    assert psnr(joint.result, PICTURE) > psnr(apart.result, PICTURE) + 1
    again = method(data, channel_axis=-1, **joint.chosen)
    np.testing.assert_allclose(again.result, joint.result, atol=0.5)
    first = method(np.moveaxis(data, -1, 0), channel_axis=0, colour_axis=0).result
    np.testing.assert_allclose(np.moveaxis(first, 0, -1), joint.result, atol=0.5)


def test_time_by_colour_is_colour_and_three_time_points_are_not():
    frames = noisy(np.stack([PICTURE[:40, :40]] * 2))
    by_time = mocod(frames, channel_axis=(0, 3), time_axis=0, effort="fast")
    three = mocod(frames[0], channel_axis=-1, time_axis=-1, effort="fast")
    assert [len(run.outputs["dictionary"]) for run in (by_time, three)] == [3 * 5 * 5, 7 * 7]
    assert "colour" not in mm_mg(frames[0], channel_axis=-1, time_axis=-1).chosen


def test_colours_that_lack_different_samples_stay_apart():
    mosaic = np.where((X + Y)[..., None] % 3 == np.arange(3), PICTURE, np.nan)
    assert "colour" not in (run := mm_mg(mosaic, channel_axis=-1, max_iter=20)).chosen
    assert psnr(run.result, PICTURE) > 20
    assert psnr(mm_mg(mosaic, channel_axis=-1, colour="joint").result, PICTURE) > 18


def test_joint_colours_are_the_same_in_every_tile():
    arguments = {"data": noisy(np.tile(PICTURE, (2, 1, 1))), "channel_axis": -1}
    whole, split = mm_mg(**arguments), run_in_parts(CATALOG["mm-mg"], arguments, 10**9, 88)
    assert split.chosen == whole.chosen
    assert np.std(split.result - whole.result) < 0.5


def test_a_time_lapse_gains_from_its_neighbours_and_keeps_what_moves_or_blinks():
    truth = np.stack([np.roll(WEAVE, 2 * t, 1)[:64, :64] for t in range(7)])
    truth[3, 30:33, 30:33] += 150
    joint, apart = (mocod(noisy(truth), channel_axis=0, time_axis=t).result for t in (0, None))
    assert psnr(joint, truth) > psnr(apart, truth) + 1
    errors = (joint - truth)[:, 30:33, 30:33].mean(axis=(1, 2))
    assert errors[3] > -0.2 * 150
    assert np.abs(errors[[2, 4]]).max() < 0.1 * 150


def test_the_tasks_pick_by_effort():
    blurred = noisy(signal.fftconvolve(WEAVE, PSF, "valid"), 4)
    runs = [deblur(blurred, PSF, effort=effort) for effort in ("fast", "normal", "best")]
    assert [run.solver for run in runs] == ["mm-mg", "mocod", "mocod"]
    scores = [psnr(run.result, WEAVE[4:-4, 4:-4]) for run in runs]
    assert scores[0] + 0.2 < min(scores[1:])
    stack = noisy(np.stack([WEAVE[:48, :48]] * 6))
    assert [denoise(stack, effort=e).solver for e in ("normal", "best")] == ["mm-mg", "mocod"]


def test_patches_with_their_means_get_sparse_codes_under_a_given_sigma():
    windows = np.lib.stride_tricks.sliding_window_view(noisy(scenes.leaves(128), 5) / 255, (8, 8))
    signals = windows[::6, ::6].reshape(-1, 64).T
    run = mocod(signals=signals, atoms=128, sigma=0.02, max_iter=2)
    assert np.count_nonzero(run.outputs["codes"], axis=0).mean() < 64 / 2
    assert np.std(run.result - signals) < 0.03


@pytest.mark.parametrize("coder", ["omp", "reweighted"])
def test_signals_with_gaps_are_learned_from_and_filled_in(coder):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(24, 12)) @ (rng.normal(size=(12, 400)) * (rng.random((12, 400)) < 0.2))
    gaps, given = rng.random(truth.shape) < 0.2, {"atoms": 16, "coder": coder, "sigma": 0.1}
    run = mocod(signals=np.where(gaps, np.nan, truth), **given)
    assert np.std((run.result - truth)[gaps]) < 0.25 * truth.std()
    assert (np.diff(run.history["cost"]) <= 1e-5 * np.abs(run.history["cost"][1:])).all()
    marked = mocod(signals=np.where(gaps, 99, truth), missing=gaps, **given)
    np.testing.assert_array_equal(marked.result, run.result)
    assert run.metrics["missing_samples"] == gaps.sum()
