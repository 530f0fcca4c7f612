"""Estimates the noise level from the data."""

import numpy as np

from solvers.imaging.observation import Channel
from solvers.result import Array

_MEDIAN_OF_ABS_NORMAL = 0.6745
_ENOUGH = 32
_MOST = 1 << 16
# Data that look noise-free still hold rounding and model error: this share of their spread.
_CLEAN = 3e-3
# Measurements through a matrix need not vary smoothly, so their roughness only bounds the noise.
_MOST_MATRIX_NOISE = 0.02


def noise_level(channel: Channel) -> float:
    """The channel's sigma in working units: as given, or else estimated."""
    if channel.sigma is not None:
        return channel.sigma
    spread = float(np.std(channel.seen))
    sigma = max(estimate_sigma(channel.data, channel.weights), _CLEAN * spread)
    return min(sigma, _MOST_MATRIX_NOISE * spread) if channel.explicit else sigma


def estimate_sigma(volume: Array, weights: Array | None) -> float:
    """The standard deviation of white noise, from the median size of the finest detail.

    Samples of weight 0 are left out. Where they leave too few whole neighbourhoods, smaller
    ones serve, and in the end consecutive seen samples.
    """
    for order, gain in ((2, 6**0.5), (1, 2**0.5)):
        detail = volume if weights is None else np.where(weights > 0, volume, np.nan)
        for axis in np.flatnonzero(np.array(volume.shape) >= 3):
            detail = np.diff(detail, order, axis) / gain
        detail = detail.ravel()[:: detail.size // _MOST | 1]
        detail = detail[np.isfinite(detail)]
        if detail.size >= _ENOUGH:
            break
    else:
        seen = volume.ravel() if weights is None else volume[weights > 0]
        detail = np.diff(seen) / 2**0.5
    return float(np.median(np.abs(detail))) / _MEDIAN_OF_ABS_NORMAL if detail.size else 0.0
