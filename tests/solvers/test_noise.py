"""The noise that is read from an image, against the noise that was put in."""

import numpy as np
import pytest
from scipy import ndimage

from solvers import scenes
from solvers.estimation.noise.estimate import estimate_noise
from solvers.noise.model import Noise
from solvers.operators.convolution import Convolution


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def estimate(image, **known):
    seen = np.isfinite(image)[None]
    return estimate_noise(np.nan_to_num(image)[None], None if seen.all() else seen, **known)


@pytest.mark.parametrize("scene", [scenes.leaves(256), scenes.cells(256), scenes.stars(256)])
@pytest.mark.parametrize("sigma", [3, 25])
def test_white_noise_is_told_from_detail(scene, sigma, rng):
    noise = estimate(scene + rng.normal(0, sigma, scene.shape))
    assert noise.sigma == pytest.approx(sigma, rel=0.08)
    assert noise.gain == noise.correlation == 0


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
    assert noise.correlation > 0.3


@pytest.mark.parametrize("width", [0.5, 0.7])
def test_correlated_noise_is_not_underestimated(width, rng):
    grain = ndimage.gaussian_filter(rng.normal(size=(256, 256)), width)
    noise = estimate(scenes.cells(256) + 10 * grain / grain.std())
    assert noise.sigma == pytest.approx(10, rel=0.1)
    assert noise.correlation == pytest.approx(
        np.mean(grain[1:] * grain[:-1]) / grain.var(), abs=0.07
    )


def test_saturation_gaps_and_padding_do_not_lower_the_estimate(rng):
    image = np.minimum(scenes.leaves(320) + rng.normal(0, 8, (320, 320)), 160)
    image[:100], image[200:, :120] = 0, np.nan
    noise = estimate(image)
    assert (noise.sigma, noise.gain) == (pytest.approx(8, rel=0.1), 0)


def test_a_psf_tells_noise_from_detail_that_is_everywhere(rng):
    psf = np.ones((1, 1, 5)) * np.ones((5, 1)) / 25
    image, _ = scenes.photograph(rng.uniform(0, 255, (200, 200)), psf[0], 2)
    blur = Convolution(psf, (1, *image.shape), "unknown", "float64")
    assert estimate(image, blur=blur).sigma == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("correlation", [0.2, 0.5, 0.8])
def test_a_draw_has_the_stated_grain(correlation, rng):
    draw = Noise(1, correlation=correlation).draw((2, 300, 300), rng)
    assert draw.var() == pytest.approx(1, abs=0.05)
    assert np.mean(draw[..., 1:] * draw[..., :-1]) == pytest.approx(correlation, abs=0.04)
    assert np.mean(draw[0] * draw[1]) == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize("photons", [0.5, 3, 20, 4000])
def test_the_root_transform_is_undone_without_bias(photons, rng):
    noise = Noise(0, gain=3, offset=50)
    stabilised = noise.stabilise(3.0 * rng.poisson(photons, 400_000) + 50)
    assert noise.restore(stabilised.mean()) - 50 == pytest.approx(3 * photons, rel=0.015)
    assert photons < 3 or stabilised.std() == pytest.approx(1, abs=0.03)
