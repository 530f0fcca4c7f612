"""Points on extended light: which are found, how true their fluxes are, and what is left."""

import numpy as np
import pytest
from scipy import ndimage, optimize, signal, spatial

from benchmarks import sky
from solvers import deblur, mm_mg, scenes
from solvers.estimation.sources.drawing import imaged
from solvers.estimation.sources.fitting import Field
from solvers.estimation.sources.search import find_sources
from solvers.estimation.sources.shapes import refined_psf
from solvers.noise.model import Noise
from solvers.splitting import run_in_parts
from worker.catalog import offered

LENS = scenes.gaussian(15, 1.6)


def spots(shape, table, sigmas=1.6):
    """The exact image of points under a Gaussian. Each row has a place and a flux."""
    grid, sigmas = np.moveaxis(np.indices(shape), 0, -1), np.broadcast_to(sigmas, len(shape))
    each = (row[-1] * np.exp(-(((grid - row[:-1]) / sigmas) ** 2).sum(-1) / 2) for row in table)
    return sum(each) / np.prod(np.sqrt(2 * np.pi) * sigmas)


def counted(light, seed=0):
    return np.random.default_rng(seed).poisson(light).astype(float)


def found_in(data, sigma, psf=LENS):
    field = Field(data[None], None, Noise(sigma), psf[None])
    return find_sources(field, False, lambda: None).table[:, 1:]


def test_a_point_between_samples_is_imaged_as_the_formula_says():
    table = np.array([[20.3, 11.75, 1000], [0.2, 28.5, 500]])
    image = imaged(np.insert(table[:, :2], 0, 0, 1), table[:, 2], LENS[None], (1, 40, 30))[0]
    np.testing.assert_allclose(image, spots((40, 30), table), atol=0.02)


def test_a_blend_is_split_and_fitted_as_by_a_general_optimiser():
    table = np.array([[30.2, 28.6, 40000], [31.9, 31.1, 25000], [12.5, 50.1, 9000]])
    data = np.random.default_rng(0).normal(100 + spots((64, 64), table), 3)
    fit = optimize.least_squares(
        lambda p: np.ravel(p[0] + spots(data.shape, p[1:].reshape(-1, 3)) - data),
        [100, *table.ravel()],
    )
    expected, ours = fit.x[1:].reshape(-1, 3), found_in(data, 3)
    ours = ours[np.argsort(-ours[:, 2])]
    np.testing.assert_allclose(ours[:, :2], expected[:, :2], atol=0.02)
    np.testing.assert_allclose(ours[:, 2], expected[:, 2], rtol=0.01)


@pytest.mark.parametrize("radius", [0.8, 2.6])
def test_a_psf_is_refined_on_wider_points_but_never_into_a_ring(radius):
    places = 16.0 + 24 * np.indices((4, 4)).reshape(2, -1).T
    turns = np.arange(12) * np.pi / 6
    rims = (places[:, None] + radius * np.transpose([np.sin(turns), np.cos(turns)])).reshape(-1, 2)
    light = spots((104, 104), np.insert(rims, 2, 1e4, 1))
    data = np.random.default_rng(0).normal(100 + light, 3)
    field = Field(data[None], None, Noise(3), LENS[None])
    field.keep(np.insert(places, 0, 0, 1), np.full(len(places), 1.2e5))
    field.matched()
    field.fit(3)
    assert (refined_psf(field, np.ones(len(places), bool)) is None) == (radius > 2)


def test_noise_alone_has_no_points():
    noise = np.random.default_rng(0).normal(size=(8, 256, 256))
    assert not any(len(found_in(frame, 1)) for frame in noise)


@pytest.mark.parametrize("has_psf", [True, False])
@pytest.mark.parametrize("kind", ["bare", "glow"])
def test_stars_come_back_with_their_fluxes_and_no_others(kind, has_psf):
    field = sky.field(kind, 0)
    score = sky.score(deblur(field.data, field.psf if has_psf else None), field)
    assert score.found >= 57
    assert score.false <= 3
    assert score.moat > -6
    assert np.median(np.abs(score.errors)) < 0.03
    assert np.mean(np.abs(score.pulls) < 2) > 0.8
    assert np.mean(np.abs(score.pulls) < 1) < 0.85


@pytest.mark.parametrize("grain", [0, 0.7])
@pytest.mark.parametrize("kind", ["bare", "nebula"])
def test_with_no_psf_that_of_the_stars_is_used_and_digs_no_moat(kind, grain):
    field = sky.field(kind, 2)
    light = sky.light_of(field.extended, field.stars, field.core)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=light.shape), grain)
    run = deblur(light + np.sqrt(light) * noise / noise.std())
    score = sky.score(run, field)
    assert run.chosen["psf_model"] == {"type": "points"}
    assert score.found >= 45
    assert score.false <= 3
    assert (run.result - field.extended).min() > -6 * np.sqrt(field.extended.max())


def test_points_are_round_and_two_samples_wide_and_the_rest_is_extended():
    table = np.array([[20.0, 20.0, 30000], [20.5, 60.5, 20000], [60.3, 40.8, 10000]])
    run = deblur(counted(50 + spots((80, 80), table)), LENS)
    assert run.columns["sources"] == ("y", "x", "flux", "flux_error")
    np.testing.assert_allclose(run.outputs["sources"][:, :3], table, rtol=0.03)
    points = run.result - run.outputs["extended"]
    np.testing.assert_allclose(
        points, spots((80, 80), run.outputs["sources"][:, :3], 0.85), atol=15
    )
    assert np.abs(run.outputs["extended"] - 50).max() < 10


@pytest.mark.parametrize("seed", [1, 6])
def test_a_psf_of_the_wrong_shape_is_refined_and_makes_no_companions(seed):
    field = sky.field("bare", seed)
    run = deblur(field.data, ndimage.gaussian_filter(field.psf, (0.9, 0.3)), effort="fast")
    score = sky.score(run, field)
    assert any("refined on the points" in warning.message for warning in run.warnings)
    assert score.found >= 57
    assert score.false <= 3


def test_a_saturated_star_is_one_point_with_the_flux_of_its_wings():
    field = sky.field("bare", 3, count=20)
    y, x = np.indices(field.data.shape)
    data = np.minimum(field.data + counted(2e6 * sky.moffat(y - 80.3, x - 75.6, field.core)), 20000)
    sources = deblur(data, field.psf, effort="fast").outputs["sources"]
    (star,) = sources[np.hypot(sources[:, 0] - 80.3, sources[:, 1] - 75.6) < 4]
    assert star[2] == pytest.approx(2e6, rel=0.1)


def test_stars_that_are_narrower_than_a_pixel_are_not_split():
    rng = np.random.default_rng(0)
    places = np.indices((7, 7)).reshape(2, -1).T * 18 + 10 + rng.random((49, 2))
    table = np.c_[places, 10 ** rng.uniform(4, 6, 49)]
    run = deblur(counted(100 + spots((128, 128), table, 0.65)), scenes.gaussian(9, 0.65))
    score = sky.score(run, sky.Sky(run.result, LENS, np.full((128, 128), 100.0), table))
    assert (score.found, score.false) == (49, 0)
    assert np.median(np.abs(score.errors)) < 0.02


def test_a_faint_galaxy_stays_whole_and_keeps_its_light():
    radius = np.hypot(np.arange(-48, 48)[:, None], 1.6 * np.arange(-48, 48))
    galaxy = 6 * np.exp(-radius / 7)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=galaxy.shape), 0.6)
    data = signal.fftconvolve(galaxy, LENS, "same") + noise / noise.std()
    run = deblur(data, LENS)
    assert not len(run.outputs["sources"])
    assert run.result[radius < 30].sum() == pytest.approx(data[radius < 30].sum(), rel=0.1)
    assert run.result.max() < 1.5 * galaxy.max()


def test_a_scene_without_points_is_restored_as_if_none_were_sought():
    data, _ = scenes.photograph(scenes.leaves(128), LENS, 2)
    sought, unsought = (deblur(data, LENS, sources=asked, effort="fast") for asked in (True, False))
    assert sought.outputs["sources"].shape == (0, 4)
    assert "sources" not in unsought.outputs
    np.testing.assert_array_equal(sought.result, unsought.result)


def test_a_punctum_has_one_flux_whatever_else_is_in_the_frame():
    (y, x), fluxes = np.indices((64, 64)), []
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=y.shape), 1.5)
    others = [
        np.zeros(y.shape),
        8000.0 * ((y > 30) & (y % 9 == 0) & (x % 13 == 5)),
        400.0 * (np.hypot(y - 48, x - 30) < 7),
        200 * (texture / texture.std() + 1.5).clip(0) * (y > 30),
    ]
    for seed, other in enumerate(others * 2):
        light = signal.fftconvolve(other, LENS, "same") + spots(y.shape, np.array([[12, 12, 3000]]))
        fluxes.append((deblur(counted(light + 10, seed), LENS).result[8:17, 8:17] - 10).sum())
    assert np.mean(fluxes) == pytest.approx(3000, rel=0.03)
    assert np.std(fluxes) < 0.05 * 3000


def test_a_stack_lists_the_points_of_each_channel_in_the_order_of_its_axes():
    tables = np.array([[[8.3, 12.2, 30.6, 4e4]], [[11.5, 28.1, 10.4, 2e4]]])
    sigmas = np.array([1.8, 1.3, 1.3])
    data = np.stack([counted(20 + spots((20, 40, 44), own, sigmas)) for own in tables], 1)
    run = mm_mg(data, psf=spots((13, 11, 11), [[6, 5, 5, 1]], sigmas), channel_axis=1, sources=True)
    assert run.columns["sources"] == ("z", "channel", "y", "x", "flux", "flux_error")
    expected = np.insert(tables[:, 0], 1, [0, 1], axis=1)
    np.testing.assert_allclose(run.outputs["sources"][:, :-1], expected, rtol=0.03)


def test_a_split_job_lists_each_point_on_a_seam_once():
    rng = np.random.default_rng(0)
    along, across = np.arange(10.0, 190, 15), rng.choice([63.5, 127.5], 12) + rng.normal(0, 0.1, 12)
    places = np.vstack([np.c_[along, across], np.c_[across, along + 4]])
    places = places[spatial.KDTree(places).query(places, 2)[0][:, 1] > 6]
    table = np.c_[places, rng.uniform(5e3, 3e4, len(places))]
    given = {"data": counted(80 + spots((192, 192), table)), "psf": LENS}
    run = run_in_parts(offered()["deblur"], given, 10**9, 64)
    score = sky.score(run, sky.Sky(given["data"], LENS, np.full((192, 192), 80.0), table))
    assert (score.found, score.false) == (len(table), 0)
    assert (run.result - run.outputs["extended"]).sum() == pytest.approx(
        table[:, 2].sum(), rel=0.02
    )


def test_a_recipe_keeps_the_psf_and_finds_the_points_of_each_image():
    first, second = sky.field("bare", 4), sky.field("bare", 4, count=25)
    planned = deblur(first.data)
    run = deblur(second.data, recipe=planned.recipe)
    score = sky.score(run, second)
    np.testing.assert_array_equal(run.outputs["psf"], planned.outputs["psf"])
    assert score.found >= 24
    assert not score.false


@pytest.mark.parametrize("puncta", [0, 5])
def test_filaments_under_a_microscope_are_not_broken_into_beads(puncta):
    scene = scenes.filaments((16, 64, 64), count=5, seed=11)
    optics = {"type": "widefield", "numerical_aperture": 1.4, "wavelength": 520}
    given = {"psf_model": optics | {"refractive_index": 1.515}, "spacing": [0.25, 0.08, 0.08]}
    psf = mm_mg(scene, weight=1, delta=1, max_iter=1, **given).outputs["psf"]
    brightest = signal.fftconvolve(scene, psf, "same").max()
    places = np.random.default_rng(5).integers(3, [13, 61, 61], (puncta, 3))
    scene[*places.T] += 2 * brightest / psf.max()
    light = signal.fftconvolve(scene, psf, "same").clip(0)
    sources = deblur(counted(400 * light / brightest + 10), psf, effort="fast").outputs["sources"]
    assert sorted(np.rint(sources[:, :3]).tolist()) == sorted(places.tolist())
