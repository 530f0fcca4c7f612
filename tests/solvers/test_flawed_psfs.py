"""A PSF that is a raw bead or has the wrong width is mended, and a sound one is left alone."""

import numpy as np
import pytest
from scipy import ndimage, signal, special

from benchmarks.field import cases as field
from solvers import mm_mg, scenes
from solvers.estimation.psf.beads import clean_bead
from solvers.psf.resampling import stretch, widths
from tests.solvers.instruments import BLURRED, PSF, assert_reproduces, codes, error, seeing_psf


def test_a_bead_from_the_camera_serves_as_well_as_the_true_psf():
    rng = np.random.default_rng(0)
    photons = np.pad(2500 * PSF / PSF.max(), [(20, 12), (9, 23)])
    bead = np.rint(rng.normal(rng.poisson(photons + 2) + 100, 2)).astype("uint16")
    run = mm_mg(BLURRED, psf=bead)
    assert codes(run) == ["psf_adjusted"]
    assert "offset of 102" in run.warnings[0].message
    assert error(run.result) < 1.05 * error(mm_mg(BLURRED, psf=PSF).result)
    assert_reproduces(mm_mg, run, BLURRED, bead)


def test_an_uneven_background_round_a_bead_is_no_part_of_the_psf():
    photons = np.pad(2e5 * scenes.gaussian(13, 1.6, 3), [(8, 8), (34, 34), (34, 34)])
    image = np.random.default_rng(0).normal(photons + 140 + np.linspace(-4, 4, 81), 8)
    assert clean_bead(image).psf.sum() == pytest.approx(2e5, rel=0.03)


@pytest.mark.parametrize(
    "psf",
    [
        PSF,
        seeing_psf(6),
        scenes.gaussian(9, 3),
        scenes.camera_shake(21),
        np.ones((9, 9)),
        np.eye(11),
    ],
)
def test_a_sound_psf_is_left_alone(psf):
    blurred, _ = scenes.photograph(scenes.leaves(140, seed=2), psf / psf.sum(), 3)
    run = mm_mg(blurred, psf=psf)
    assert not run.warnings
    np.testing.assert_allclose(run.outputs["psf"], psf / psf.sum(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("factor", [1.3, 1.5])
def test_a_psf_that_is_too_wide_is_narrowed(factor):
    wide = scenes.gaussian(25, 1.8 * factor)
    run = mm_mg(BLURRED, psf=wide)
    assert codes(run) == ["psf_adjusted"]
    assert run.chosen["psf_width"] == pytest.approx([1.8, 1.8], rel=0.12)
    assert error(run.result) < 1.15 * error(mm_mg(BLURRED, psf=PSF).result)
    assert_reproduces(mm_mg, run, BLURRED, wide)


def test_a_picture_that_rings_shows_a_psf_that_is_only_a_little_too_wide():
    blurred, truth = scenes.photograph(scenes.leaves(240, 1), psf := scenes.gaussian(17, 2), 2)
    run, exact = mm_mg(blurred, psf=scenes.gaussian(25, 2.3)), mm_mg(blurred, psf=psf)
    assert (codes(run), codes(exact)) == (["psf_adjusted"], [])
    assert error(run.result, truth) < 1.1 * error(exact.result, truth)


@pytest.mark.parametrize(
    "seed", [150, 1648, 192, 448], ids=["cells", "faint cells", "saturated cells", "a JPEG"]
)
def test_too_wide_a_psf_hollows_no_cells_and_spoils_no_jpeg(seed):
    case = field.draw(seed)
    run = mm_mg(**case.arguments)
    assert "wide PSF" in case.flaws
    assert "psf_adjusted" in codes(run)
    assert case.gain(run.result) > 4


def test_faint_spots_do_not_narrow_the_right_psf():
    rows = [peak * scenes.gaussian(48, size) for size, peak in [(2, 2275), *5 * [(1, 1332)]]]
    light = 100 + np.tile(np.vstack(rows), 6)
    data = np.random.default_rng(0).poisson(ndimage.convolve(light, PSF))
    assert "psf_width" not in mm_mg(data, psf=PSF, max_iter=1).chosen


@pytest.mark.parametrize(("side", "seed"), [(128, 0), (256, 5), (256, 6)])
def test_faint_stars_keep_the_right_psf_and_show_a_wide_one(side, seed):
    rng, sky = np.random.default_rng(seed), np.zeros((side + 12, side + 12))
    count = 900 * side**2 // 768**2
    sky.flat[rng.choice(sky.size, count)] = 300 * rng.pareto(1.2, count).clip(0, 300) + 300
    light = signal.fftconvolve(sky, scenes.gaussian(13, 1.6), "valid").clip(0)
    data = np.random.default_rng(0).poisson(light + np.linspace(80, 160, side))
    right, wide = (mm_mg(data, psf=scenes.gaussian(17, s), max_iter=1).chosen for s in (1.6, 2.1))
    assert "psf_width" not in right
    assert wide["psf_width"] == pytest.approx([1.6, 1.6], rel=0.2)


def test_foretold_ringing_narrows_a_lens_blur_but_never_shrinks_a_shake(monkeypatch):
    monkeypatch.setattr("solvers.selection.psf_width.foretold_ringing", lambda _: 100.0)
    shaken, _ = scenes.photograph(scenes.leaves(140), shake := scenes.camera_shake(17, seed=3), 1)
    assert "psf_width" not in mm_mg(shaken, psf=shake).chosen
    assert "psf_width" in mm_mg(BLURRED, psf=PSF).chosen


def test_a_small_error_of_width_that_goes_unnoticed_still_improves_the_data():
    assert error(mm_mg(BLURRED, psf=scenes.gaussian(25, 1.8 * 1.15)).result) < 0.9 * error(BLURRED)


def test_each_axis_of_a_psf_is_corrected_on_its_own():
    wide = np.outer(scenes.gaussian(25, 2.7, 1), scenes.gaussian(25, 1.8, 1))
    assert mm_mg(BLURRED, psf=wide).chosen["psf_width"] == pytest.approx([1.8, 1.8], rel=0.17)


def test_a_narrow_psf_is_widened_on_request():
    run = mm_mg(BLURRED, psf=scenes.gaussian(17, 1.3), refine_psf=True)
    assert run.chosen["psf_width"] == pytest.approx([1.8, 1.8], rel=0.12)


@pytest.mark.parametrize("fixed", [{"refine_psf": False}, {"weight": 0.2}])
def test_a_psf_stays_as_it_is_where_the_user_says_so(fixed):
    wide = scenes.gaussian(25, 2.4)
    run = mm_mg(BLURRED, psf=wide, max_iter=20, **fixed)
    np.testing.assert_allclose(run.outputs["psf"], wide, rtol=1e-6)


def test_stretching_a_gaussian_gives_the_gaussian_that_the_pixels_would_see():
    def binned(width):
        edges = (np.arange(-15, 17) - 0.5) / width
        return np.diff(special.ndtr(edges))[None, None]

    narrowed = stretch(binned(3), (1, 1, 0.5))
    np.testing.assert_allclose(narrowed[0, 0], binned(1.5)[0, 0, 7:-7], atol=2e-4)
    assert widths(scenes.gaussian(31, 2.5, 3)) == pytest.approx([2.5] * 3)
