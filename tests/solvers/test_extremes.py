"""Valid requests at the ends of every range: of size, of length and of waiting."""

import numpy as np
import pytest
from scipy import ndimage

import solvers
from solvers.errors import SolverError
from solvers.psf.resampling import stretch

RNG = np.random.default_rng(0)
SCENE = np.pad(np.full((20, 24), 100.0), 10) + 20
IMAGE = ndimage.gaussian_filter(SCENE, 1) + RNG.normal(0, 3, SCENE.shape)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.parametrize("solve", [solvers.denoise, solvers.mm_mg, solvers.max_entropy])
def test_the_result_scales_with_the_data(solve, scale):
    assert solve(IMAGE * scale).result / scale == pytest.approx(solve(IMAGE).result, abs=1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_border_at_the_end_of_float32_is_missing(dtype):
    marked, gaps = (np.pad(IMAGE, 3, constant_values=v).astype(dtype) for v in (-3.4e38, np.nan))
    run = solvers.denoise(marked)
    np.testing.assert_array_equal(run.result, solvers.denoise(gaps).result)
    assert "marked_missing" in [warning.code for warning in run.warnings]


@pytest.mark.parametrize("length", [0.01, 0.5, 1])
def test_a_motion_within_one_pixel_is_no_blur(length):
    run = solvers.deblur(IMAGE, psf_model={"type": "motion", "length": length, "angle": 0})
    assert np.std(run.result - SCENE) < 1.05 * np.std(IMAGE - SCENE)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [1e-300, 1e300])
@pytest.mark.parametrize(
    ("solve", "name"),
    [(solvers.mm_mg, name) for name in ("sigma", "weight", "delta", "ridge", "gain")]
    + [(solvers.max_entropy, name) for name in ("sigma", "total")]
    + [(solvers.mocod, name) for name in ("sigma", "beta")],
)
def test_an_extreme_parameter_gives_a_result_or_is_named(solve, name, value):
    try:
        outcome = np.isfinite(solve(IMAGE, **{name: value}, max_iter=3).result).all()
    except SolverError as error:
        outcome = name in str(error)
    assert outcome


def decay(bins):
    """Photon counts under a response that is as long as the record."""
    time = np.arange(bins)
    lag = time - bins // 2
    response = np.exp(-0.5 * (lag / 3) ** 2) + 0.08 * np.exp(-np.abs(lag) / 15) * (lag > 0)
    truth = 12000 * np.exp(-np.abs(time - 300) / 150) * (time >= 300)
    blurred = np.convolve(truth, response / response.sum())[bins // 2 :][:bins]
    return np.random.default_rng(1).poisson(blurred + 6).astype(float), response, truth + 6


def test_a_decay_under_a_long_response_comes_back_smooth():
    data, response, truth = decay(4096)
    result, tail = solvers.deblur(data, response).result, slice(360, 700)
    assert np.std(result[tail] / truth[tail]) < np.std(data[tail] / truth[tail])
    assert result.max() == pytest.approx(truth.max(), rel=0.15)


def test_a_very_long_response_is_stretched_to_the_analytic_one():
    """A dense matrix of this size would take 320 GB."""

    def bell(size, width):
        values = np.exp(-0.5 * ((np.arange(size) - size // 2) / width) ** 2)
        return values / values.sum()

    wider = stretch(bell(200_001, 50)[None, None], [1, 1, 1.5]).ravel()
    np.testing.assert_allclose(wider, bell(wider.size, 75), atol=1e-6)


def test_progress_moves_while_a_library_is_searched():
    rng, seen = np.random.default_rng(0), []
    library = ndimage.gaussian_filter1d(rng.random((60, 300)), 3, axis=0)
    cube = library[:, :3] @ rng.dirichlet(np.ones(3), 256).T + rng.normal(0, 1e-3, (60, 256))
    solvers.unmix(cube.reshape(60, 16, 16), library, channel_axis=0, callback=seen.append)
    fractions = np.array([progress.fraction for progress in seen])
    assert np.mean(np.diff(fractions) > 0) > 0.8
