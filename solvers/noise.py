"""Estimates the noise level from the data."""

import numpy as np

from solvers.result import Array

_MEDIAN_OF_ABS_NORMAL = 0.6745
_ENOUGH = 32
_MOST = 1 << 16


def estimate_sigma(volume: Array, weights: Array | None) -> float:
    """The standard deviation of white noise, from the median size of the finest detail.

    Samples of weight 0 are left out. Where they leave no whole neighbourhoods, consecutive seen
    samples stand in for neighbours.
    """
    detail = volume if weights is None else np.where(weights > 0, volume, np.nan)
    for axis in np.flatnonzero(np.array(volume.shape) >= 3):
        detail = np.diff(detail, 2, axis) / 6**0.5
    detail = detail.ravel()[:: detail.size // _MOST | 1]
    detail = detail[np.isfinite(detail)]
    if detail.size < _ENOUGH:
        seen = volume.ravel() if weights is None else volume[weights > 0]
        detail = np.diff(seen) / 2**0.5
    return float(np.median(np.abs(detail))) / _MEDIAN_OF_ABS_NORMAL if detail.size else 0.0
