"""The level of noise that is taken to be white and uniform."""

import math

import numpy as np
from scipy import fft, ndimage

from solvers.operators import spectra
from solvers.operators.interface import Operator
from solvers.result import Array

_MEDIAN_OF_ABS_NORMAL = 0.6745
# The sizes of the samples and crops were set by trial.
_ENOUGH = 32
_MOST = 1 << 16
# Of a crop with sides this long (image, stack), one frequency in so many is taken to hold only
# noise.
_SIDES, _QUIET = (192, 48), 40


def estimate_sigma(volume: Array, weights: Array | None) -> float:
    """The standard deviation of white noise, from the median size of the finest detail.

    Samples of weight 0 are left out. Where they leave too few whole neighbourhoods, smaller
    ones serve, and in the end consecutive seen samples.
    """
    for order, norm in ((2, 6**0.5), (1, 2**0.5)):
        detail = volume if weights is None else np.where(weights > 0, volume, np.nan)
        for axis in np.flatnonzero(np.array(volume.shape) >= 3):
            detail = np.diff(detail, order, axis) / norm
        detail = detail.ravel()[:: detail.size // _MOST | 1]
        detail = detail[np.isfinite(detail)]
        if detail.size >= _ENOUGH:
            break
    else:
        seen = volume.ravel() if weights is None else volume[weights > 0]
        detail = np.diff(seen) / 2**0.5
    return float(np.median(np.abs(detail))) / _MEDIAN_OF_ABS_NORMAL if detail.size else 0.0


def sigma_beyond_blur(volume: Array, operator: Operator) -> float:
    """The standard deviation of white noise, from the frequencies that the blur lets least through.

    That serves where there is detail everywhere, as on a page of text.
    """
    side = _SIDES[min(volume.shape) > 1]
    crop = volume[tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in volume.shape)]
    if crop.size < _QUIET * _ENOUGH:
        return math.inf
    power = np.abs(fft.rfftn(spectra.taper(crop.shape) * (crop - crop.mean()))) ** 2
    transfer, roughness = operator.transfer(crop.shape), spectra.roughness(crop.shape)
    # The window mixes each frequency with its neighbours.
    passed = ndimage.uniform_filter(transfer**2, 3) / (roughness + 1e-9) ** 2
    return math.sqrt(power[passed <= np.quantile(passed, 1 / _QUIET)].mean())
