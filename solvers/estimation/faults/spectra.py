"""Finds cosmic spikes in a spectrum, which may be lower than its lines.

An instrument gives every line a least width. So a peak of one or two samples, with no wings, is a
spike if the signal's own lines are resolved. Where lines are nearly as sharp, it is one of them.
"""

import numpy as np
from scipy import ndimage

from solvers.compute.filling import fill_missing
from solvers.noise.model import Noise
from solvers.result import Array

# In standard deviations: the least height of a peak's top two samples, and of its wings.
_SIGNIFICANT, _WINGS = 7.0, 2.0
# Wings over that top: with less, a line is under three samples wide at half its height.
_UNRESOLVED = 1.5
# Such lines may be this many for each spike, since a spike can fall on a line.
_FEW = 0.3
# The lengths of the medians that give the ground under a peak, and the baseline under a line.
_GROUND, _BASELINE = 11, 201
_MOST_SPIKES = 0.01


def find_cosmic_spikes(
    data: Array, seen: Array, noise: Noise, outside: Array, insist: bool
) -> Array:
    """Which samples of a signal to leave out. With `insist`, its lines need not be resolved.

    Lone samples `outside` the range of the rest count too, unless they are the highest of many.
    """
    signal, outside = fill_missing(data, seen).ravel(), outside.ravel()
    blunt = ndimage.grey_opening(signal, 3)
    top, sigma = signal - blunt, np.sqrt(noise.variance(blunt))
    if (sharp := top > _SIGNIFICANT * sigma).any():
        wings = blunt - ndimage.median_filter(signal, _GROUND)
        sharp &= wings < _UNRESOLVED * top
        spikes = sharp & (wings < _WINGS * sigma)
        has_lines = np.any(blunt - ndimage.median_filter(blunt, _BASELINE) > _SIGNIFICANT * sigma)
        are_unlike = has_lines and np.sum(sharp & ~spikes) < _FEW * spikes.sum()
        if (insist or are_unlike) and spikes.mean() <= _MOST_SPIKES:
            outside = outside | spikes
        elif not insist and np.any(sharp & ~outside):
            outside = outside & ~sharp
    return np.asarray(outside.reshape(data.shape) & seen)
