"""Quick, smooth first guesses."""

import numpy as np
from scipy import ndimage

from solvers.result import Array


def fill_missing(volume: Array, seen: Array) -> Array:
    """Return `volume` with each unseen sample taken from the finest scale that has one near."""
    if seen.all():
        return volume
    share = seen.astype(volume.dtype)
    sums, counts = _halve(volume * share), _halve(share)
    known = counts > 0
    coarse = fill_missing(np.divide(sums, counts, out=sums, where=known), known)
    for axis, length in enumerate(volume.shape):
        coarse = coarse.take(np.arange(length) // 2, axis)
    smooth = ndimage.uniform_filter(np.where(seen, volume, coarse), 3, mode="nearest")
    return np.where(seen, volume, smooth)


def local_mean(volume: Array, weights: Array | None) -> Array:
    """The mean of each sample and its neighbours, with those of weight 0 filled in first."""
    filled = volume if weights is None else fill_missing(volume, weights > 0)
    sides = [min(n, 3) for n in volume.shape]
    return np.asarray(ndimage.uniform_filter(filled, sides, mode="nearest"))


def local_median(volume: Array, side: int) -> Array:
    """The median within each plane over about this side, from every fifth of it, smoothed."""
    step = side // 5
    rows, columns = (slice(min(step // 2, n - 1), n, step) for n in volume.shape[1:])
    coarse = ndimage.median_filter(volume[:, rows, columns], (1, 5, 5), mode="mirror")
    for axis in (1, 2):
        coarse = coarse.take(np.arange(volume.shape[axis]) // step, axis, mode="clip")
    return np.asarray(ndimage.uniform_filter(coarse, (1, 2 * step + 1, 2 * step + 1)))


def _halve(volume: Array) -> Array:
    for axis, length in enumerate(volume.shape):
        if length > 1:
            before = (slice(None),) * axis
            even, odd = volume[*before, ::2].copy(), volume[*before, 1::2]
            even[*before, : length // 2] += odd
            volume = even
    return volume
