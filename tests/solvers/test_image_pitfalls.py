"""Small inputs that restoration tools are known to get wrong, through each image solver."""

import numpy as np
import pytest
from scipy import ndimage

from solvers import InputError, max_entropy, mm_mg, mocod, scenes

DECONVOLVERS = [mm_mg, max_entropy]
IMAGE_SOLVERS = [*DECONVOLVERS, mocod]

deconvolvers = pytest.mark.parametrize("solve", DECONVOLVERS)
image_solvers = pytest.mark.parametrize("solve", IMAGE_SOLVERS)


def gaussian(size):
    return scenes.gaussian(size, 1.5)


def spot(psf=None):
    psf = gaussian(9) if psf is None else psf
    image = np.zeros((32, 32))
    top, left = (16 - n // 2 for n in psf.shape)
    image[top : top + psf.shape[0], left : left + psf.shape[1]] = 1000 * psf
    return image


def noisy(shape, seed=0):
    rng = np.random.default_rng(seed)
    return 100 + ndimage.gaussian_filter(rng.normal(0, 100, shape), 2) + rng.normal(0, 2, shape)


def peak(image):
    return np.unravel_index(np.argmax(image), image.shape)


def codes(run):
    return [notice.code for notice in run.warnings]


@deconvolvers
def test_a_flat_image_stays_flat_up_to_its_edges(solve):
    run = solve(np.full((32, 32), 1000, np.uint16), psf=gaussian(9))
    np.testing.assert_allclose(run.result, 1000, rtol=1e-4)
    assert run.converged


@deconvolvers
def test_a_result_may_exceed_the_range_of_its_input(solve):
    data = np.round(spot() * 60000 / spot().max()).astype(np.uint16)
    assert solve(data, psf=gaussian(9)).result.max() > 65535


@image_solvers
def test_storage_does_not_matter(solve):
    data = noisy((24, 20)).astype(np.uint8)
    expected = solve(data).result
    for variant in (data.astype(float), data.astype(">f4"), np.asfortranarray(data), data.tolist()):
        np.testing.assert_array_equal(solve(variant).result, expected)


@image_solvers
@pytest.mark.parametrize("level", [0, 7.5])
def test_a_constant_comes_back(solve, level):
    result = solve(np.full((16, 16), level)).result
    np.testing.assert_allclose(result, level, rtol=1e-4, atol=1e-30)


@image_solvers
def test_noise_free_data_are_left_nearly_alone(solve):
    data = 50 + 100.0 * (np.indices((24, 24)).sum(axis=0) > 30)
    np.testing.assert_allclose(solve(data).result, data, atol=1)


@image_solvers
def test_nan_and_infinity_count_as_missing(solve):
    data = noisy((32, 32))
    data[3, 4], data[20:, 20:] = np.inf, np.nan
    run = solve(data)
    assert run.metrics["missing_samples"] == 145
    assert np.abs(run.result - 100).max() < 80


@image_solvers
def test_negative_samples_are_accepted(solve):
    data = spot() + np.random.default_rng(0).normal(0, 1, (32, 32))
    assert peak(solve(data).result) == (16, 16)


@image_solvers
def test_every_kind_of_mask_means_the_same(solve):
    data, mask = noisy((20, 20)), np.random.default_rng(1).random((20, 20)) < 0.2
    expected = solve(np.ma.masked_array(data, mask)).result
    for variant in (mask, mask * 255, np.dstack([mask * 255] * 3)):
        np.testing.assert_array_equal(solve(data, missing=variant).result, expected)
    with pytest.raises(InputError, match="Every sample of 'data' is missing"):
        solve(data, missing=np.ones((20, 20)))


@image_solvers
@pytest.mark.parametrize("shape", [(45, 45), (1, 64), (64, 1), (64,), (9, 21, 13)])
def test_the_result_has_the_shape_of_the_data(solve, shape):
    assert solve(noisy(shape)).result.shape == shape


@deconvolvers
@pytest.mark.parametrize("psf", [gaussian(8), gaussian(9), np.pad(gaussian(9), [(4, 3), (12, 11)])])
def test_the_peak_stays_put(solve, psf):
    run = solve(spot(), psf=psf)
    assert peak(run.result) == (16, 16)
    assert "psf_off_center" not in codes(run)


@deconvolvers
def test_an_asymmetric_psf_is_not_flipped(solve):
    psf = np.zeros((7, 7))
    psf[3, 3:], psf[:3, 6] = [0.3, 0.2, 0.1, 0.1], 0.1
    result = solve(spot(psf), psf=psf).result
    assert result[16, 16] > 0.9 * np.abs(result).sum()


@deconvolvers
@pytest.mark.parametrize(
    ("psf", "offset"),
    [
        (np.pad(gaussian(9), [(6, 0), (0, 4)]), "(3, -2)"),
        (np.fft.ifftshift(gaussian(9)), "(-4, -4)"),
    ],
)
def test_an_off_centre_psf_is_recentred_only_on_request(solve, psf, offset):
    warning = next(w for w in solve(spot(), psf=psf).warnings if w.code == "psf_off_center")
    assert offset in warning.message
    assert "recenter_psf" in warning.message
    assert peak(solve(spot(), psf=psf, recenter_psf=True).result) == (16, 16)


@deconvolvers
def test_the_scale_of_the_psf_does_not_matter(solve):
    psf = np.round(gaussian(9) * 50000).astype(np.uint16)
    data = spot(psf / psf.sum()) + 10 + np.random.default_rng(0).normal(0, 0.5, (32, 32))
    result = solve(data, psf=psf).result
    np.testing.assert_allclose(result, solve(data, psf=psf / psf.sum()).result, atol=0.05)
    assert result.sum() == pytest.approx(data.sum(), rel=0.01)


@deconvolvers
@pytest.mark.parametrize(("shape", "psf_shape"), [((16, 16), (16, 16)), ((3, 12, 12), (9, 5, 5))])
def test_a_large_psf_gives_a_whole_result(solve, shape, psf_shape):
    psf = ndimage.gaussian_filter(np.pad(np.ones([1] * len(shape)), 8), 1.5)
    psf = psf[tuple(slice(8 - n // 2, 8 - n // 2 + n) for n in psf_shape)]
    result = solve(noisy(shape), psf=psf).result
    assert result.shape == shape
    assert result.mean() == pytest.approx(noisy(shape).mean(), rel=0.05)


@deconvolvers
@pytest.mark.parametrize("own_psfs", [False, True])
def test_each_channel_that_is_no_colour_is_restored_on_its_own(solve, own_psfs):
    colours = [noisy((20, 24), seed) * 10**seed for seed in range(3)]
    psfs = [scenes.gaussian(5, 1 + own_psfs * index / 4) for index in range(3)]
    run = solve(np.stack(colours), psf=np.stack(psfs) if own_psfs else psfs[0], channel_axis=0)
    for index, (colour, psf) in enumerate(zip(colours, psfs, strict=True)):
        alone = solve(colour, psf=psf)
        np.testing.assert_allclose(run.result[index], alone.result, rtol=1e-4)
        assert run.chosen["sigma"][index] == pytest.approx(alone.chosen["sigma"])


@deconvolvers
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"psf": [[1, -1]]}, "sums to zero"),
        ({"psf": [[1, np.nan]]}, "'psf' holds NaN"),
        ({"psf": np.ones((3, 3, 3))}, r"'psf' has shape \(3, 3, 3\) and 'data' has shape \(8, 8\)"),
        ({"psf": [[1]], "operator": np.eye(64)}, "exclude each other"),
        ({"operator": np.eye(5)}, "one row for each of its 64 samples"),
        ({"operator": np.eye(64), "shape": [3, 3]}, "9 samples, but 'operator' has 64 columns"),
        ({"missing": np.zeros((4, 4))}, r"'missing' has shape \(4, 4\)"),
        ({"sigma_map": np.zeros((8, 8))}, "'sigma_map' must be positive"),
        ({"data": np.ones((8, 8), complex)}, "'data' is complex"),
        ({"data": np.ones((2, 2, 2, 2))}, "4 spatial axes"),
        ({"data": np.ones((8, 8, 3)), "psf": np.ones((3, 3))}, "set channel_axis"),
        ({"data": [[1, 2], [3]]}, "differ in length"),
    ],
)
def test_inputs_that_do_not_fit_are_refused_before_any_progress(solve, arguments, cause):
    with pytest.raises(InputError, match=cause):
        solve(**{"data": np.ones((8, 8)), **arguments}, callback=pytest.fail)
