"""The power in an image that its PSF cannot have let through.

A PSF that is too wide, or of the wrong shape, leaves signal where it should be gone. To a
deconvolution that is noise. The constants were set by trial.
"""

import itertools
import math

import numpy as np
from scipy import fft

from solvers.compute.filling import fill_missing
from solvers.operators import spectra
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.result import Array

_SIDE, _MOST_TILES_ALONG = 64, 6
# The scene's spectrum is read where the blur passes this share of the amplitude. Beyond, it is
# taken to rise by no more than this factor.
_CLEAR, _RISE = 0.15, 1.5
_BANDS = (0.15, 0.1, 0.06, 0.035, 0.02, 0.01, 0.004, 0.0)
_FEWEST = 48
# A tile with more than this share filled in has errors of its own.
_MOST_MISSING = 0.005


def unexplained_variance(volume: Array, weights: Array | None, blur: ShiftInvariant) -> float:
    """The variance of the white noise that would account for it, in the worst band.

    It is read from the middle plane, and is 0 where there is too little to go by.
    """
    if len(blur.psf) > 1:
        return 0.0
    plane, psf = volume[len(volume) // 2], blur.psf[0]
    seen = np.broadcast_to(True, plane.shape) if weights is None else weights[len(volume) // 2] > 0
    shape = tuple(min(n, max(_SIDE, 3 * m)) for n, m in zip(plane.shape, psf.shape, strict=True))
    if min(shape) < 32:
        return 0.0
    taper = spectra.taper(shape)
    corners = [
        np.linspace(0, n - m, min(math.ceil(2 * n / m) - 1, _MOST_TILES_ALONG)).astype(int)
        for n, m in zip(plane.shape, shape, strict=True)
    ]
    boxes = [
        np.s_[None, y : y + shape[0], x : x + shape[1]] for y, x in itertools.product(*corners)
    ]
    boxes = [box for box in boxes if seen[box].mean() >= 1 - _MOST_MISSING]
    if not boxes:
        return 0.0
    tiles = np.concatenate([fill_missing(plane[box], seen[box]) for box in boxes])
    tiles = tiles - tiles.mean(axis=(1, 2), keepdims=True)
    power = np.mean(np.abs(fft.rfft2(tiles * taper)) ** 2, axis=0)

    # The taper mixes each frequency with its neighbours.
    lags = fft.irfft2(blur.otf((1, *shape))[0] ** 2, shape)
    passed = np.abs(fft.rfft2(lags * fft.irfft2(np.abs(fft.rfft2(taper)) ** 2, shape)))
    radius = np.hypot(*np.ix_(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
    rings, clear = (radius * _SIDE / 2).astype(int), passed > _CLEAR**2
    counts = np.bincount(rings[clear], minlength=rings.max() + 1)
    sums = np.bincount(rings[clear], (power / passed)[clear], counts.size)
    scene = np.minimum.accumulate(np.where(counts >= 8, sums / np.maximum(counts, 1), np.inf))

    excess = power - _RISE * scene[rings] * passed
    bands = [(passed <= a**2) & (passed > b**2) for a, b in itertools.pairwise(_BANDS)]
    return max([0.0, *(float(np.median(excess[b])) for b in bands if b.sum() >= _FEWEST)])
