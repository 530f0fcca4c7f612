"""Image solvers with no parameters, on the noise that instruments have."""

import json

import numpy as np
import pytest
from scipy import ndimage, optimize

from solvers import InputError, max_entropy, mm_mg, mocod, scenes
from tests.solvers import dense

image_solvers = pytest.mark.parametrize("solve", [mm_mg, max_entropy, mocod])


def error(image, truth):
    return np.sqrt(np.mean((image - truth) ** 2))


def counted(scene, gain=4, offset=100, seed=0):
    return gain * np.random.default_rng(seed).poisson(scene / gain) + offset


def stack():
    psf = np.einsum("z,yx->zyx", scenes.gaussian(11, 2.5, 1), scenes.gaussian(7, 1.2))
    truth = 2e4 * scenes.filaments((24, 48, 48), 3, 10)
    return counted(ndimage.convolve(truth, psf, mode="wrap") + 5, 1, 0), psf, truth


@image_solvers
def test_photon_noise_is_found_and_the_choice_reproduces_the_result(solve):
    data = counted(scenes.cells(160))
    run = solve(data)
    assert run.chosen["noise"] == "poisson"
    assert run.chosen["gain"] == pytest.approx(4, rel=0.2)
    assert run.result.mean() == pytest.approx(data.mean(), rel=0.01)
    again = solve(data, **json.loads(json.dumps(run.chosen)))
    np.testing.assert_allclose(again.result, run.result, rtol=1e-6)


@image_solvers
def test_channels_may_have_different_kinds_of_noise(solve):
    scene = scenes.cells(128)
    data = np.stack([counted(scene), scene + np.random.default_rng(0).normal(0, 9, scene.shape)])
    run = solve(data, channel_axis=0)
    assert run.chosen["noise"] == ["poisson", "gaussian"]
    np.testing.assert_allclose(solve(data, channel_axis=0, **run.chosen).result, run.result, 1e-6)


@pytest.mark.parametrize("solve", [mm_mg, mocod])
def test_knowing_the_noise_beats_taking_it_for_white_and_uniform(solve):
    scene = scenes.cells(192)
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 40, scene.shape), 0.7)
    finest = np.diff(np.diff(grain, 2, 0), 2, 1).std() / 6
    naive = solve(scene + grain, sigma=finest, correlation=0).result
    assert error(solve(scene + grain).result, scene) < 0.6 * error(naive, scene)


@image_solvers
def test_more_strength_is_smoother(solve):
    data = scenes.leaves(80) + np.random.default_rng(0).normal(0, 10, (80, 80))
    runs = [solve(data, strength=strength) for strength in (0.4, 1, 2.5)]
    assert np.all(np.diff([np.abs(np.diff(run.result)).sum() for run in runs]) < 0)
    np.testing.assert_allclose(solve(data, **runs[2].chosen).result, runs[2].result, rtol=1e-6)


@image_solvers
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_the_background_is_taken_off_the_result(solve, noise):
    scene = scenes.cells(96)
    result = solve(counted(scene, 1, 300), background=300, noise=noise).result
    assert result.mean() == pytest.approx(scene.mean(), rel=0.03)


@pytest.mark.parametrize("psf", [None, scenes.camera_shake(13, 3), scenes.gaussian(9, 1.5)])
@pytest.mark.parametrize("sigma", [3, 20])
def test_the_automatic_weight_is_near_the_best(psf, sigma):
    data, truth = scenes.photograph(
        scenes.leaves(128), np.ones((1, 1)) if psf is None else psf, sigma
    )
    run = mm_mg(data, psf=psf)
    for factor in (0.4, 2.5):
        other = mm_mg(data, psf=psf, **{**run.chosen, "weight": factor * run.chosen["weight"]})
        assert error(run.result, truth) < 1.03 * error(other.result, truth)


def test_lone_points_get_another_prior_than_texture():
    rng = np.random.default_rng(0)
    points = scenes.stars(96, decades=1, sky=10)
    waves = 60 * np.sin(np.add.outer(np.arange(96), 0.6 * np.arange(96)))
    chosen = [mm_mg(scene + rng.normal(0, 6, (96, 96))).chosen for scene in (points, waves)]
    assert [choice["transform"] for choice in chosen] == ["isotropic", "frame"]


def test_maximum_entropy_adds_no_flux_to_a_sky_of_zero():
    psf, galaxy = scenes.gaussian(9, 1.5), np.pad(3000 * scenes.gaussian(25, 4), 24)
    data, _ = scenes.photograph(galaxy, psf, 1)
    run = max_entropy(data, psf=psf)
    assert run.result.sum() == pytest.approx(data.sum(), rel=0.02)
    np.testing.assert_allclose(max_entropy(data, psf=psf, **run.chosen).result, run.result, 1e-5)


@pytest.mark.parametrize("spacing", [None, [3, 1]])
def test_the_photon_iteration_finds_the_minimum_that_scipy_does(spacing):
    psf, shape = scenes.gaussian(3, 0.8), (7, 8)
    h = dense.matrix_of(lambda x: dense.blur(x, psf, "reflect"), shape)
    v = dense.analysis("hessian", shape, spacing=spacing)
    counts = counted(h @ (30 + 200 * np.eye(*shape).ravel()) + 4, 1, 0)

    def cost(u):
        m = h @ u**2 + 4
        rough = np.sqrt(((v @ u) ** 2).sum(axis=1) + 1)
        return 2 * np.sum(m - counts + counts * np.log(counts / m)) + 0.5 * rough.sum()

    reference = optimize.minimize(cost, np.full(56, 7.0), options={"gtol": 1e-6})
    run = mm_mg(
        counts.reshape(shape),
        psf=psf,
        gain=1,
        sigma=2,
        background=4,
        potential="hyperbolic",
        transform="hessian",
        weight=0.5,
        delta=1,
        boundary="reflect",
        spacing=spacing,
        dtype="float64",
        tol=1e-7,
    )
    np.testing.assert_allclose(run.result.ravel(), reference.x**2, rtol=1e-3)
    assert run.metrics["cost"] == pytest.approx(reference.fun, rel=1e-7)
    assert np.all(np.diff(run.history["cost"]) <= 0)


def test_a_photon_limited_stack_beats_richardson_lucy_at_its_best():
    counts, psf, truth = stack()
    transfer = np.fft.rfftn(
        np.roll(np.pad(psf, [(0, 13), (0, 41), (0, 41)]), (-5, -3, -3), (0, 1, 2))
    )

    def blur(volume):
        return np.fft.irfftn(np.fft.rfftn(volume) * transfer)

    lucy, errors = np.full(truth.shape, counts.mean()), []
    for _ in range(400):
        lucy = lucy * blur(counts / (blur(lucy) + 5))
        errors.append(error(lucy, truth))
    options = {"psf": psf, "noise": "poisson", "background": 5, "boundary": "periodic"}
    run = mm_mg(counts, **options)
    assert error(run.result, truth) < min(errors) < errors[-1]
    assert run.converged
    assert run.result.min() >= 0
    np.testing.assert_array_equal(mm_mg(counts, **{**options, **run.chosen}).result, run.result)


def test_a_wrong_psf_ends_the_run_early_with_a_warning():
    counts, psf, _ = stack()
    wrong = ndimage.uniform_filter(np.pad(psf, 3), 5)
    run = mm_mg(counts, psf=wrong, gain=1, background=5, refine_psf=False)
    assert (run.stop_reason, run.warnings[0].code) == ("model_error", "model_error")
    assert run.iterations < 100


def test_counts_through_a_matrix_give_a_non_negative_scene():
    rng = np.random.default_rng(0)
    matrix, truth = rng.random((400, 64)) ** 8, np.pad(np.full((4, 4), 900.0), 2)
    result = mm_mg(
        rng.poisson(matrix @ truth.ravel()), operator=matrix, shape=(8, 8), noise="poisson"
    ).result
    assert result.min() >= 0
    assert error(result, truth) < 0.1 * truth.std()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"noise": "gaussian", "gain": 2}, "'gain' only applies to poisson"),
        ({"noise": "poisson", "sigma_map": np.ones((8, 8))}, "'sigma_map' excludes"),
        ({"noise": "poisson", "fidelity": "huber"}, "Poisson noise excludes"),
        ({"psf": [[1]], "psf_model": {"type": "disk", "radius": 2}}, "exclude each other"),
    ],
)
def test_noise_and_blur_described_twice_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        mm_mg(np.ones((8, 8)), **arguments)


def test_noise_is_measured_only_while_a_weight_is_left_to_choose():
    data = np.random.default_rng(0).normal([scenes.leaves(64)] * 2, 10)
    assert "sigma" not in mm_mg(data, weight=[5, 5], delta=2, channel_axis=0).chosen
    chosen = mm_mg(data, weight=[5, None], delta=2, channel_axis=0).chosen
    assert chosen["sigma"] == pytest.approx([10, 10], rel=0.2)
    assert chosen["weight"][1] > 1
