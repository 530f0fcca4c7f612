"""PSF models against their textbook widths, and as parameters of the solvers."""

import numpy as np
import pytest
from scipy import signal, special

from solvers import InputError, max_entropy, mm_mg, scenes
from solvers.imaging import psf_checks

WIDEFIELD = {
    "type": "widefield",
    "numerical_aperture": 0.3,
    "wavelength": 500,
    "refractive_index": 1.33,
    "voxel_size": [1000, 100, 100],
}


def render(model, shape=(96, 96), **params):
    run = mm_mg(
        np.zeros(shape), psf_model=model, boundary="periodic", sigma=1, max_iter=1, **params
    )
    return run.outputs["psf"].astype(float)


def profile(psf):
    row = psf[psf.shape[0] // 2]
    return row[row.size // 2 :] / psf.max()


@pytest.mark.parametrize("kind", ["gaussian", "moffat"])
def test_the_width_at_half_maximum_is_as_given(kind):
    psf = render({"type": kind, "fwhm": 8})
    assert psf.sum() == pytest.approx(1)
    assert profile(psf)[4] == pytest.approx(0.5, abs=0.01)


def test_the_airy_pattern_is_dark_at_its_radius_and_the_disk_ends_there():
    assert np.argmin(profile(render({"type": "airy", "radius": 6}))[:9]) == 6
    disk = render({"type": "disk", "radius": 4.5})
    assert 1 / disk.max() == pytest.approx(np.pi * 4.5**2, rel=0.01)


def test_motion_has_the_moments_of_a_line_that_rises_to_the_right():
    psf = render({"type": "motion", "length": 30, "angle": 30})
    places = np.indices(psf.shape).reshape(2, -1) - np.array(psf.shape)[:, None] // 2
    heading = np.array([-0.5, 3**0.5 / 2])
    expected = 30**2 / 12 * np.outer(heading, heading)
    np.testing.assert_allclose(places * psf.ravel() @ places.T, expected, atol=0.3)
    np.testing.assert_allclose(render({"type": "motion", "length": 5}), [[0.2] * 5])


def test_a_narrow_widefield_psf_is_the_paraxial_one():
    psf = render(WIDEFIELD, (17, 48, 48))
    phase = 2 * np.pi * 0.3 / 500 * 100 * np.arange(1, 15)
    np.testing.assert_allclose(
        profile(psf[16])[1:15], (2 * special.j1(phase) / phase) ** 2, atol=0.02
    )
    axial = np.sinc(1000 * np.arange(17) * 0.3**2 / (2 * 1.33 * 500)) ** 2
    np.testing.assert_allclose(psf[16:, 40, 40] / psf.max(), axial, atol=0.02)


def test_the_voxel_size_may_be_in_micrometres_and_come_from_spacing():
    bare = {name: value for name, value in WIDEFIELD.items() if name != "voxel_size"}
    expected = render(WIDEFIELD, (3, 9, 9))
    np.testing.assert_allclose(render(bare, (3, 9, 9), spacing=[1, 0.1, 0.1]), expected, rtol=1e-4)
    with pytest.raises(InputError, match="needs an image or a stack, and a voxel_size"):
        render(bare)


def test_a_confocal_psf_is_the_excitation_times_the_emission_that_passes_the_pinhole():
    def widefield(wavelength):
        return render({**WIDEFIELD, "wavelength": wavelength}, (9, 48, 48))

    y, x = (np.indices((165, 165)) - 82) / 5
    hole = (np.hypot(y, x) * 100 <= 0.61 * 500 / 0.3).reshape(33, 5, 33, 5).mean(axis=(1, 3))
    expected = (widefield(450) * signal.fftconvolve(widefield(500), hole[None], "same"))[
        :, 20:-20, 20:-20
    ]
    psf = render({**WIDEFIELD, "type": "confocal", "excitation": 450}, (9, 48, 48))
    np.testing.assert_allclose(psf / psf.max(), expected / expected.max(), atol=0.005)


def test_each_channel_can_have_its_own_wavelength_or_model():
    red, green = ({**WIDEFIELD, "wavelength": wavelength} for wavelength in (650, 500))
    both = render({**WIDEFIELD, "wavelength": [650, 500]}, (2, 48, 48), channel_axis=0)
    np.testing.assert_allclose(both, [render(red, (48, 48)), render(green, (48, 48))])
    np.testing.assert_allclose(both, render([red, green], (2, 48, 48), channel_axis=0))


def test_a_turned_gaussian_has_the_covariance_of_its_ellipse():
    psf = render({"type": "gaussian", "sigma": [1.5, 4], "angle": 30})
    along, across = np.array([-0.5, 3**0.5 / 2]), np.array([3**0.5 / 2, 0.5])
    expected = 16 * np.outer(along, along) + 2.25 * np.outer(across, across)
    covariance = np.cov(np.argwhere(psf >= 0).T, aweights=psf.ravel(), bias=True)
    np.testing.assert_allclose(covariance, expected, atol=0.02)


@pytest.mark.parametrize("solve", [mm_mg, max_entropy])
def test_a_model_acts_as_the_psf_that_it_returns(solve):
    image, _ = scenes.photograph(scenes.leaves(48), scenes.gaussian(9, 1), 2)
    run = solve(image, psf_model={"type": "gaussian", "sigma": 1})
    np.testing.assert_allclose(run.outputs["psf"], scenes.gaussian(9, 1), rtol=1e-5)
    np.testing.assert_allclose(solve(image, psf=run.outputs["psf"]).result, run.result, atol=0.5)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"type": "gaussian", "sigma": 1, "fwhm": 2}, "either sigma or fwhm"),
        ({"type": "confocal", "wavelength": 500}, "'numerical_aperture', 'refractive_index', 'vox"),
        ([{"type": "auto"}] * 2, "has 2 values, but the data have 1 channel"),
        ({"type": "gaussian", "sigma": [1, 2, 3]}, "3 widths, for 2 spatial axes"),
        ({"type": "disk", "radius": -1}, "in 'radius', it should be greater"),
        ({"type": "lorentz"}, "'moffat'"),
        ({**WIDEFIELD, "numerical_aperture": 1.4}, "below the immersion's"),
        ({**WIDEFIELD, "wavelength": 0.5}, "cannot be in one unit"),
    ],
)
def test_a_bad_model_is_explained(model, cause):
    with pytest.raises(InputError, match=cause):
        render(model)


def test_a_psf_too_large_for_memory_is_cropped_with_a_warning(monkeypatch):
    monkeypatch.setattr(psf_checks, "_LARGE_SCENE", 0)
    run = mm_mg(scenes.leaves(40), psf=scenes.gaussian(40, 6), max_iter=1)
    psf = run.outputs["psf"]
    assert "psf_cropped" in [notice.code for notice in run.warnings]
    assert np.unravel_index(psf.argmax(), psf.shape) == tuple(n // 2 for n in psf.shape) < (20, 20)
