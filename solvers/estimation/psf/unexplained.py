"""The power in an image that its PSF cannot have let through.

A PSF that is too wide, or of the wrong shape, leaves signal where it should be gone. To a
deconvolution that is noise. The constants were set by trial.
"""

import itertools

import numpy as np
from scipy import fft

from solvers.compute.filling import fill_missing
from solvers.estimation.psf import periodograms
from solvers.operators import spectra
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.result import Array

_SIDE, _MOST_TILES = 64, 36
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
    tiles, known = (periodograms.tiles_of(own[None], shape, _MOST_TILES) for own in (plane, seen))
    if not (are_whole := known.mean(axis=(1, 2)) >= 1 - _MOST_MISSING).any():
        return 0.0
    tiles = np.array(list(map(fill_missing, tiles[are_whole, None], known[are_whole, None])))[:, 0]
    power = periodograms.powers(tiles).mean(axis=0)

    # The taper mixes each frequency with its neighbours.
    lags = fft.irfft2(blur.otf((1, *shape))[0] ** 2, shape)
    passed = np.abs(
        fft.rfft2(lags * fft.irfft2(np.abs(fft.rfft2(spectra.taper(shape))) ** 2, shape))
    )
    radius = np.hypot(*periodograms.frequencies(shape))
    rings, clear = (radius * _SIDE / 2).astype(int), passed > _CLEAR**2
    counts = np.bincount(rings[clear], minlength=rings.max() + 1)
    sums = np.bincount(rings[clear], (power / passed)[clear], counts.size)
    scene = np.minimum.accumulate(np.where(counts >= 8, sums / np.maximum(counts, 1), np.inf))

    excess = power - _RISE * scene[rings] * passed
    bands = [(passed <= a**2) & (passed > b**2) for a, b in itertools.pairwise(_BANDS)]
    return max([0.0, *(float(np.median(excess[b])) for b in bands if b.sum() >= _FEWEST)])
