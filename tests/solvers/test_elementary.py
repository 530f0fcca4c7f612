import numba
import numpy as np
import pytest
from scipy import ndimage

from solvers.compute.elementary import exp, expm1, log, log1p
from solvers.compute.extremes import highest, lowest


@numba.njit
def evaluate(x):
    out = np.empty((4, x.size), x.dtype)
    for i in range(x.size):
        out[0, i], out[1, i], out[2, i] = exp(x[i]), expm1(x[i]), log1p(abs(x[i]) ** 3)
        out[3, i] = log(max(abs(x[i]), x.dtype.type(1e-30)))
    return out


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 3e-6), ("float64", 1e-14)])
def test_the_functions_match_numpy(dtype, rtol):
    magnitudes = np.geomspace(1e-10, 80, 5000)
    x = np.concatenate([-magnitudes, [0], magnitudes]).astype(dtype)
    exact = x.astype(float)
    expected = [np.exp(exact), np.expm1(exact), np.log1p(np.abs(exact) ** 3)]
    expected.append(np.log(np.maximum(np.abs(exact), 1e-30)))
    np.testing.assert_allclose(evaluate(x), expected, rtol=rtol)


@pytest.mark.parametrize("side", [1, 3, 5, 7, 25])
def test_extremes_over_squares_are_scipy_s(side):
    planes = np.random.default_rng(0).normal(size=(2, 9, 31))
    np.testing.assert_array_equal(
        highest(planes, side), ndimage.maximum_filter(planes, (1, side, side))
    )
    np.testing.assert_array_equal(
        lowest(planes, side), ndimage.minimum_filter(planes, (1, side, side))
    )
