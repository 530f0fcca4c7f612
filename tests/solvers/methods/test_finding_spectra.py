"""Unmixing with no spectra, a library that is sampled otherwise, shade, and uneven noise."""

import numpy as np
import pytest
from scipy import ndimage, optimize

from solvers import InputError, gmrf_admm, scenes, unmix
from solvers.methods.gmrf_admm.library import resample

WAVELENGTHS = np.linspace(400, 2500, 60)


def spectra(count, wavelengths=WAVELENGTHS, seed=0):
    """Each is a floor and six bumps."""
    centres, widths, heights = (
        np.random.default_rng(seed).uniform([400, 60, 0], [2500, 300, 0.3], (count, 6, 3)).T
    )
    return 0.05 + np.sum(
        heights * np.exp(-(((wavelengths[:, None, None] - centres) / widths) ** 2)), 1
    )


def patches(count, side=48, seed=0):
    fields = np.random.default_rng(seed).normal(size=(count, side, side))
    weights = np.exp(40 * ndimage.gaussian_filter(fields, (0, 3, 3)))
    return weights / weights.sum(axis=0)


def angles(found, truth):
    cosines = (truth / np.linalg.norm(truth, axis=0)).T @ (found / np.linalg.norm(found, axis=0))
    return np.degrees(np.arccos(cosines[optimize.linear_sum_assignment(-cosines)].clip(max=1)))


def error(maps, truth):
    squares = np.mean((truth[:, None] - maps) ** 2, axis=(2, 3))
    return np.sqrt(squares[optimize.linear_sum_assignment(squares)].mean())


def codes(run):
    return [notice.code for notice in run.warnings]


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8])
def test_the_spectra_and_their_number_are_found(count):
    run = unmix(scenes.mixture(spectra(count), patches(count), 30))
    assert (run.chosen["components"], codes(run)) == (count, [])
    assert angles(run.outputs["basis"], spectra(count)).max() < 2
    assert error(run.result, patches(count)) < 0.04


def test_spectra_are_found_where_no_pixel_is_pure():
    fractions = np.random.default_rng(0).dirichlet([1] * 4, 4000)
    fractions = fractions[fractions.max(axis=1) < 0.75][:2500].T.reshape(4, 50, 50)
    run = gmrf_admm(scenes.mixture(spectra(4), fractions, 35))
    assert angles(run.outputs["basis"], spectra(4)).max() < 1
    assert error(run.result, fractions) < 0.03


def test_a_dark_material_is_found_under_shade():
    truth = spectra(3) * [1, 1, 0.15]
    shade = 0.5 + scenes.leaves(48, 5) / 255
    run = gmrf_admm(scenes.mixture(truth, patches(3) * shade, 40), components=3)
    assert angles(run.outputs["basis"], truth).max() < 2


@pytest.mark.parametrize("fault", ["uneven bands", "photons", "outliers", "gaps", "no noise"])
def test_the_count_is_not_misled(fault):
    rng, clean = np.random.default_rng(0), np.tensordot(spectra(4), patches(4), 1)
    cube = clean + rng.normal(0, 0.01, clean.shape) * (fault != "no noise")
    if fault == "uneven bands":
        cube = clean + rng.normal(size=clean.shape) * np.geomspace(0.002, 0.06, 60)[:, None, None]
    elif fault == "photons":
        cube = rng.poisson(1000 * clean * np.linspace(0.1, 1, 48))
    elif fault == "outliers":
        cube[:, [3, 9], [7, 30]] = rng.uniform(0, 3, (60, 2))
    elif fault == "gaps":
        cube[rng.random(cube.shape) < 0.05], cube[7], cube[:, :20, :20] = np.nan, np.nan, np.nan
    run = gmrf_admm(cube)
    found = run.outputs["basis"]
    assert found.shape == (60, 4)
    bands = np.isfinite(found).all(axis=1)
    assert bands.sum() == 60 - (fault == "gaps")
    assert angles(found[bands], spectra(4)[bands]).max() < 3


def test_materials_that_vary_are_not_counted_twice_and_the_doubt_is_stated():
    rng, variation = (
        np.random.default_rng(0),
        np.cos(np.outer(np.arange(60) + 0.5, np.arange(1, 21)) * np.pi / 60) / 5,
    )
    amounts = rng.normal(size=(20, 48, 48)) * 0.02 / np.arange(1, 21)[:, None, None] ** 0.5
    run = unmix(
        scenes.mixture(np.hstack([spectra(3), variation]), np.vstack([patches(3), amounts]), 55)
    )
    assert (len(run.result), codes(run)) == (3, ["components_uncertain"])


def test_more_components_than_the_data_hold_are_warned_of():
    cube = scenes.mixture(spectra(2), patches(2), 30)
    assert "too_many_components" in codes(gmrf_admm(cube, components=4, max_iter=5))


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_what_was_chosen_reproduces_the_maps_in_any_unit(factor):
    cube = scenes.mixture(spectra(3), patches(3), 30)
    run = gmrf_admm(cube)
    np.testing.assert_allclose(gmrf_admm(cube * factor).result, run.result, atol=5e-3)
    np.testing.assert_allclose(gmrf_admm(cube, **run.chosen).result, run.result, atol=1e-5)
    np.testing.assert_allclose(
        gmrf_admm(cube, basis=run.outputs["basis"]).result, run.result, atol=1e-5
    )


def test_the_band_axis_is_guessed_aloud():
    cube = np.moveaxis(scenes.mixture(spectra(3), patches(3), 30), 0, -1)
    assert (unmix(cube).result.shape, codes(unmix(cube))) == ((48, 48, 3), [])
    assert (unmix(cube[:44]).result.shape, codes(unmix(cube[:44]))) == (
        (44, 48, 3),
        ["axes_guessed"],
    )


def test_the_spectra_that_are_present_are_picked_from_hundreds():
    library, present = spectra(300), [17, 80, 81, 222, 299]
    cube = scenes.mixture(library[:, present], patches(5), 30)
    run = unmix(cube, library)
    assert (run.chosen["spectra"], codes(run)) == (present, [])
    np.testing.assert_array_equal(run.outputs["basis"], library[:, present])
    assert np.sqrt(np.mean((run.result - patches(5)) ** 2)) < 0.02
    np.testing.assert_allclose(
        gmrf_admm(cube, basis=library, **run.chosen).result, run.result, atol=1e-5
    )


@pytest.mark.parametrize(
    ("sampled", "stated", "warned"),
    [
        (np.arange(350.0, 2600), lambda w: w, []),
        (np.linspace(350, 2550, 60), lambda w: w, []),
        (WAVELENGTHS[::-1], lambda w: w, []),
        (np.random.default_rng(0).permutation(np.arange(390.0, 2510, 5)), lambda w: w, []),
        (np.arange(350.0, 2600, 2), lambda w: w / 1000, ["wavelength_unit"]),
        (np.arange(700.0, 2600), lambda w: w, ["bands_left_out"]),
    ],
)
def test_a_library_is_matched_by_wavelength(sampled, stated, warned):
    cube = scenes.mixture(spectra(3), patches(3), 40)
    run = unmix(
        cube, spectra(3, sampled), wavelengths=WAVELENGTHS, basis_wavelengths=stated(sampled)
    )
    assert codes(run) == warned
    assert np.sqrt(np.mean((run.result - patches(3)) ** 2)) < 0.006


def test_a_band_sees_a_narrow_line_through_its_own_width():
    """Two Gaussians convolve to a Gaussian whose variance is the sum of theirs."""
    fine, centres = np.arange(400.0, 700, 0.1), np.array([540.0, 550, 556])
    line = np.exp(-((fine - 550) ** 2) / (2 * 3**2))[:, None]
    variance = 3**2 + (20 / 2.3548) ** 2
    expected = 3 / variance**0.5 * np.exp(-((centres - 550) ** 2) / (2 * variance))
    np.testing.assert_allclose(
        resample(line, fine, centres, np.full(3, 20.0))[:, 0], expected, rtol=5e-3
    )


def test_scaled_fractions_ignore_shade():
    shade = 0.3 + scenes.leaves(48, 5) / 255
    cube = scenes.mixture(spectra(3), patches(3) * shade, 40)
    scaled, simplex = (
        gmrf_admm(cube, basis=spectra(3), constraint=c) for c in ("scaled", "simplex")
    )
    assert error(scaled.result, patches(3)) < 0.01 < 0.08 < error(simplex.result, patches(3))
    np.testing.assert_allclose(scaled.result.sum(axis=0), 1, rtol=1e-6)
    np.testing.assert_allclose(scaled.outputs["brightness"], shade, atol=0.03)


def test_noisy_bands_count_for_less():
    noise, clean = np.geomspace(0.003, 0.3, 60), np.tensordot(spectra(3), patches(3), 1)
    cube = clean + np.random.default_rng(0).normal(size=clean.shape) * noise[:, None, None]
    run, plain = (gmrf_admm(cube, basis=spectra(3), band_noise=b) for b in ("auto", "equal"))
    assert error(run.result, patches(3)) < error(plain.result, patches(3)) / 3
    np.testing.assert_allclose(
        np.multiply(run.chosen["band_noise"], run.chosen["sigma"])[20:], noise[20:], rtol=0.1
    )
    left = cube - np.tensordot(spectra(3), run.result, 1)
    np.testing.assert_allclose(
        run.outputs["residual"], np.sqrt(np.mean(left**2, axis=0)), rtol=1e-4
    )


def test_given_band_noise_gives_weighted_least_squares():
    noise, cube = np.geomspace(1, 30, 60), scenes.mixture(spectra(3), patches(3, 8), 10)
    run = gmrf_admm(cube, basis=spectra(3), band_noise=noise, weight=0, dtype="float64", tol=1e-10)
    for y, found in zip(cube.reshape(60, -1).T, run.result.reshape(3, -1).T, strict=True):
        np.testing.assert_allclose(
            found, optimize.nnls(spectra(3) / noise[:, None], y / noise)[0], atol=1e-6
        )


def test_a_corner_without_data_costs_no_iterations():
    cube, outside = (
        scenes.mixture(spectra(3)[::10], patches(3), 35),
        np.add(*np.indices((48, 48))) < 38,
    )
    whole, cut = (
        gmrf_admm(c, basis=spectra(3)[::10]) for c in (cube, np.where(outside, np.nan, cube))
    )
    assert cut.converged
    assert cut.iterations < 1.5 * whole.iterations
    np.testing.assert_allclose(cut.result[:, ~outside], whole.result[:, ~outside], atol=0.03)
    assert cut.result.sum(axis=0)[outside].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"components": 61}, "only 60 bands"),
        ({"basis": spectra(3), "components": 4}, "only 3 spectra"),
        ({"basis": spectra(3), "spectra": [3]}, "it has 3"),
        ({"basis": spectra(3)[:50]}, "need wavelengths on both sides"),
        ({"band_noise": [1, 2]}, "2 values, but the cube has 60"),
        ({"wavelengths": [1, 2]}, "fits no axis"),
        (
            {
                "basis": spectra(3),
                "wavelengths": WAVELENGTHS,
                "basis_wavelengths": np.linspace(3e-3, 4e-3, 60),
            },
            "share no band",
        ),
    ],
)
def test_what_cannot_be_matched_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        gmrf_admm(scenes.mixture(spectra(3), patches(3, 8), 30), **arguments)


@pytest.mark.parametrize("bands", [5, 6, 8, 10])
def test_dyes_are_counted_in_a_few_bands_of_photons(bands):
    dyes = np.exp(-(((np.linspace(0, 1, bands)[:, None] - [0.2, 0.5, 0.75]) / 0.2) ** 2))
    light = np.tensordot(dyes, patches(3) * scenes.leaves(48) / 255, 1)
    found = unmix(np.random.default_rng(0).poisson(200 * light)).outputs["basis"]
    assert found.shape == (bands, 3)
    assert angles(found, dyes).max() < 3


def test_a_camera_s_offset_is_noticed_and_can_be_taken_off():
    light = np.tensordot(spectra(3), patches(3) * (scenes.leaves(48) / 255 - 0.3).clip(0), 1)
    cube = np.random.default_rng(0).poisson(1000 * light) + 100
    assert "camera_offset" in codes(unmix(cube))
    run = unmix(cube, background=100)
    assert (len(run.result), codes(run)) == (3, [])
    assert angles(run.outputs["basis"], spectra(3)).max() < 2


def test_bands_without_noise_of_their_own_are_left_out():
    cube = scenes.mixture(spectra(3), patches(3), 30)
    cube[4], cube[20], cube[30] = (cube[3] + cube[5]) / 2, cube[21], 5
    run = unmix(cube)
    assert (len(run.result), codes(run)) == (3, ["bands_left_out"])
    assert error(run.result, patches(3)) < 0.02


def test_a_uniform_cube_has_one_spectrum():
    run = unmix(np.ones((5, 8, 8)))
    np.testing.assert_allclose(np.tensordot(run.outputs["basis"], run.result, 1), 1, rtol=1e-3)


@pytest.mark.parametrize("shape", [(), (9, 9)])
def test_materials_in_a_fixed_ratio_are_all_picked(shape):
    fractions = np.multiply.outer([0.5, 0.3, 0.2], np.ones(shape))
    cube = scenes.mixture(spectra(50)[:, [3, 20, 41]], fractions, 50)
    assert unmix(cube, spectra(50)).chosen["spectra"] == [3, 20, 41]


def test_a_library_is_picked_from_however_few_its_bands():
    library = spectra(50)[::3]
    run = unmix(scenes.mixture(library[:, [3, 20]], patches(2), 35), library)
    assert run.chosen["spectra"] == [3, 20]
