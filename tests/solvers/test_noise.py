"""The noise that is read from an image, against the noise that was put in."""

import numpy as np
import pytest
from scipy import fft, ndimage

from solvers import scenes
from solvers.estimation.noise.estimate import measure_noise
from solvers.estimation.noise.patterns import find_patterns, subtracted
from solvers.noise.model import Noise
from solvers.noise.spectrum import Spectrum
from solvers.noise.stabilising import Stabiliser
from solvers.noise.whitening import coloured


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def estimate(image, psf=None):
    seen = np.isfinite(image)[None]
    return measure_noise([image[None]], None if seen.all() else seen, psf)[0].noise()


def grain(rng, widths, shape=(256, 256)):
    smoothed = ndimage.gaussian_filter(rng.normal(size=shape), widths)
    return smoothed / smoothed.std()


@pytest.mark.parametrize("scene", [scenes.leaves(256), scenes.cells(256), scenes.stars(256)])
@pytest.mark.parametrize("sigma", [3, 25])
def test_white_noise_is_told_from_detail(scene, sigma, rng):
    noise = estimate(scene + rng.normal(0, sigma, scene.shape))
    assert noise.sigma == pytest.approx(sigma, rel=0.08)
    assert noise.is_even
    assert noise.spectrum.is_white


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (4, 100), (30, 1500)])
def test_the_variance_of_photon_noise_is_found_at_every_level(gain, offset, rng):
    scene = scenes.cells(384)
    noise = estimate(gain * rng.poisson(scene / 2) + offset + rng.normal(0, gain, scene.shape))
    photons = np.array([5.0, 40, 80])
    assert noise.gain == pytest.approx(gain, rel=0.12)
    np.testing.assert_allclose(
        noise.variance(gain * photons + offset), gain**2 * (photons + 1), 0.12
    )


def test_photon_noise_is_found_after_resampling_has_correlated_it(rng):
    scene = scenes.cells(384)
    noise = estimate(scene + ndimage.gaussian_filter(4 * rng.poisson(scene / 4) - scene, 0.6))
    assert noise.gain > 0
    assert noise.spectrum.correlation > 0.3


def test_photon_noise_under_a_gamma_curve_is_followed(rng):
    light = 2000 * (scenes.leaves(384) / 255) ** 2.2 + 5
    image, truth = (255 * (own / 2000) ** 0.3 for own in (rng.poisson(light), light))
    noise = estimate(image)
    for low, high in np.quantile(truth, [[0.05, 0.3], [0.7, 0.95]]):
        part = (truth > low) & (truth < high)
        found = np.sqrt(noise.variance(truth[part]).mean())
        assert found == pytest.approx(np.std((image - truth)[part]), rel=0.15)


@pytest.mark.parametrize("widths", [0.5, 0.7, (0, 0.9), (0.8, 0.4)])
def test_correlated_noise_is_measured_along_each_axis(widths, rng):
    added = grain(rng, widths)
    noise = estimate(scenes.cells(256) + 10 * added)
    along = np.mean(added[1:] * added[:-1]), np.mean(added[:, 1:] * added[:, :-1])
    assert noise.sigma == pytest.approx(10, rel=0.1)
    assert noise.spectrum.correlations == pytest.approx(along, abs=0.07)


def test_saturation_gaps_and_padding_do_not_lower_the_estimate(rng):
    image = np.minimum(scenes.leaves(320) + rng.normal(0, 8, (320, 320)), 160)
    image[:100], image[200:, :120] = 0, np.nan
    noise = estimate(image)
    assert (noise.sigma, noise.gain) == (pytest.approx(8, rel=0.1), 0)


def test_a_psf_tells_noise_from_detail_that_is_everywhere(rng):
    psf = np.ones((1, 1, 5)) * np.ones((5, 1)) / 25
    image, _ = scenes.photograph(rng.uniform(0, 255, (200, 200)), psf[0], 2)
    assert estimate(image, psf).sigma == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("is_shared", [False, True])
def test_noise_that_the_colours_share_is_told_from_their_own(is_shared, rng):
    scene = scenes.leaves(192) * np.ones((3, 1, 1, 1))
    colours = scene + rng.normal(0, 9, scene.shape[is_shared:])
    noises = [own.noise() for own in measure_noise(list(colours), None)]
    white = coloured((colours - scene) / noises[1].sigma, [own.spectrum for own in noises], -1)
    assert bool(noises[1].spectrum.colours) == is_shared
    assert np.std(white.sum(axis=0)) / 3**0.5 == pytest.approx(1, rel=0.08)


@pytest.mark.parametrize(("name", "shape"), [("rows", (256, 1)), ("columns", (1, 256))])
def test_stripes_are_measured_and_taken_off(name, shape, rng):
    plain = (scenes.cells(256) + rng.normal(0, 6, (256, 256)))[None]
    striped = plain + rng.normal(0, 4, shape)
    found = find_patterns(striped, None, False)
    assert found == {name: pytest.approx(4, rel=0.25)}
    left = subtracted(striped, np.ones(plain.shape, bool), Spectrum(**found)) - plain
    assert left.std() < 0.6 * 4


def test_bars_lattices_and_text_are_no_stripes(rng):
    bars = 100.0 * np.repeat(rng.random(32) < 0.5, 8) * np.ones((256, 1))
    lattice = 50 * np.outer(*[np.sin(np.arange(256) * 1.1)] * 2) + 20 * np.sin(np.arange(256) * 0.9)
    for scene in (bars, lattice, scenes.page(256), scenes.leaves(256)):
        assert not find_patterns((scene + rng.normal(0, 5, scene.shape))[None], None, False)


@pytest.mark.parametrize("correlation", [0.2, 0.5, 0.8])
def test_a_draw_has_the_stated_grain(correlation, rng):
    draw = Spectrum.of_correlation(correlation).draw((2, 300, 300), rng)
    assert draw.var() == pytest.approx(1, abs=0.05)
    assert np.mean(draw[..., 1:] * draw[..., :-1]) == pytest.approx(correlation, abs=0.04)
    assert np.mean(draw[0] * draw[1]) == pytest.approx(0, abs=0.04)


def test_the_measured_spectrum_whitens_the_noise(rng):
    added = grain(rng, (0.6, 0.3))
    noise = estimate(scenes.cells(256) + 10 * added)
    white = coloured(10 * added[None, None] / noise.sigma, [noise.spectrum], -1)[0, 0]
    power = (fft.dctn(white, norm="ortho") ** 2).reshape(4, 64, 4, 64).mean(axis=(1, 3))
    assert 0.7 < power.min() < power.max() < 1.3


@pytest.mark.parametrize("photons", [0.5, 3, 20, 4000])
def test_photon_noise_is_made_even_and_comes_back_without_bias(photons, rng):
    volume = 3.0 * rng.poisson(photons, (1, 600, 600)) + 50
    stabiliser = Stabiliser(Noise(0, gain=3, offset=50), volume)
    even = stabiliser.forward()
    restored = stabiliser.back(np.full_like(even, even.mean()))
    assert restored.mean() - 50 == pytest.approx(3 * photons, rel=0.015)
    assert photons < 3 or even.std() == pytest.approx(1, abs=0.03)
