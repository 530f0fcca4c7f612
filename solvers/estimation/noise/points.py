"""Reads the photon noise of stars and spots, which are too small to fill a block.

The finest differences of a blurred image hold noise, and a little of any bright object. Their
variance is therefore a constant, plus the gain times the light, plus a leak times its square. The
likelihood ratio says whether the gain is needed.
"""

import math

import numpy as np
from scipy import ndimage, optimize

from solvers.compute.crops import pick_crop
from solvers.result import Array

_TAPS = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)
_MOST = 1 << 18
_BINS = 14
# Neighbouring differences share samples, so only about one in this many is independent, per axis.
_REDUNDANCY = 2.6
# Twice the log likelihood ratio that chance exceeds about once in 80 tests. Little is asked, since
# it costs far more to overlook photon noise than to presume it.
_SIGNIFICANT = 5.0


def relative_gain(light: Array, seen: Array, axes: list[int]) -> float:
    """The gain over the variance in the dark, or 0. `light` is blurred along `axes`.

    A ratio holds whatever share of the noise the finest differences show.
    """
    axes = [axis for axis in axes if light.shape[axis] >= 2 * _TAPS.size]
    box = pick_crop(light, None, _MOST, "brightest")
    detail, level, whole = light[box].astype(float), light[box].astype(float), seen[box]
    for axis in axes:
        detail = ndimage.convolve1d(detail, _TAPS, axis)
        level = ndimage.convolve1d(level, _TAPS**2, axis)
        whole = ndimage.minimum_filter1d(whole, _TAPS.size, axis, mode="constant")
    squares, level = detail[whole] ** 2, level[whole]
    if not axes or level.size < 200 or not squares.any():
        return 0.0
    unit = math.sqrt(np.median(squares[squares > 0]) / 0.455)
    squares, level = squares / unit**2, np.maximum(level / unit, 0)
    members = (np.log1p(level / 3) / math.log1p(max(level.max(), 3) / 3) * (_BINS - 0.01)).astype(
        int
    )
    bins = [members == index for index in np.flatnonzero(np.bincount(members) >= 8)]
    x = np.array([level[b].mean() for b in bins])
    # An unnoticed hot pixel must not pass for noise.
    y = np.array(
        [np.minimum(squares[b], 25 * np.median(squares[b]) or np.inf).mean() for b in bins]
    )
    # No bin counts for more than an error of 5 %, since the model is no better than that.
    freedom = 1 / (_REDUNDANCY ** len(axes) / np.array([b.sum() for b in bins]) + 0.05**2 / 2)
    terms = np.column_stack([np.ones_like(x), x, x**2])
    # The leak follows the square only roughly, so the brightest bins are also left out in turn.
    for count in range(len(bins), max(len(bins) - 6, 1), -1):
        fits = (_fit(terms[:count] * [1, k, 1], y[:count], freedom[:count]) for k in (1, 0))
        (with_gain, (dark, gain, _)), (without, _) = fits
        if without - with_gain > _SIGNIFICANT:
            return float(gain / max(dark, 0.25 * y[0]) / unit)
    return 0.0


def _fit(terms: Array, y: Array, freedom: Array) -> tuple[float, Array]:
    """The deviance and the coefficients of the likeliest non-negative mixture of `terms`."""
    model = y = np.maximum(y, 1e-12)
    for _ in range(8):
        weights = np.sqrt(freedom) / model
        coefficients = optimize.nnls(terms * weights[:, None], y * weights)[0]
        model = np.maximum(terms @ coefficients, 1e-12)
    return float(freedom @ (y / model - 1 - np.log(y / model))), coefficients
