"""Samples small blocks of a volume, and measures their power in bands of frequency."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from solvers.noise.model import grain
from solvers.parallel import serial_blas
from solvers.result import Array, Shape

# These were all set by trial. The first two bound the number of blocks in an estimate.
FEWEST = 12
_MOST = 6000
# Blocks overlap where there would otherwise be fewer than this.
_PLENTY = 400
# A block with more than this share of its samples at the data's least or greatest value is clipped.
_CLIPPED = 0.1
# A step whose square is above this share of a block's variance is taken for a whole photon.
_WHOLE_PHOTON = 0.3
# A block with more than this share of its variance in one sample holds a star or a hot pixel.
_SPIKE = 0.3
# For each shape of block: where the bands meet, in a coefficient's order over the sum of the sides.
_BAND_EDGES = {(8, 8): (0.25, 0.5, 0.68), (4, 4): (0.25, 0.5, 0.6), (32,): (0.25, 0.5, 0.8)}


@dataclass(frozen=True)
class Blocks:
    """Whole blocks, without those that are clipped, constant or hold a spike.

    Attributes:
        window: The shape of a block.
        level: The mean of each.
        power: Blocks by bands: the mean square of the low, middle, high and top DCT coefficients.
        finest: The power of each block's fourth differences, in which no smooth shape shows.
        all_levels: The means of the blocks that were left out too.
    """

    window: Shape
    level: Array
    power: Array
    finest: Array
    all_levels: Array

    def response(self, correlation: float) -> Array:
        """The power in each band of noise with this correlation, and variance 1."""
        return _response(self.window, correlation)


def sample_blocks(volume: Array, weights: Array | None) -> Blocks | None:
    """Blocks from all over `volume`, as large as its gaps allow. None if there are too few."""
    axes = [axis for axis, n in enumerate(volume.shape) if n >= 8][-2:]
    for side in (8, 4) if len(axes) == 2 else (32,):
        if not axes or volume.shape[axes[-1]] < side:
            break
        rows = _cut(volume, axes, side).astype(np.float64)
        if weights is not None:
            rows = rows[_cut(weights, axes, side).all(axis=1)]
        if len(rows) >= FEWEST:
            return _measure(rows, (side,) * len(axes))
    return None


def _cut(volume: Array, axes: list[int], side: int) -> Array:
    views = sliding_window_view(volume, (side,) * len(axes), tuple(axes))
    stride = side if volume.size >= _PLENTY * side ** len(axes) else side // 2
    grid = views[tuple(slice(None, None, stride if a in axes else 1) for a in range(3))]
    count = math.prod(grid.shape[:3])
    picks = np.arange(count)
    if count > _MOST:
        picks = np.sort(np.random.default_rng(0).choice(count, _MOST, replace=False))
    return np.asarray(grid[np.unravel_index(picks, grid.shape[:3])]).reshape(picks.size, -1)


def _measure(rows: Array, window: Shape) -> Blocks | None:
    level = rows.mean(axis=1)
    squares = (rows - level[:, None]) ** 2
    usable = squares.max(axis=1) < max(_SPIKE, 11 / rows.shape[1]) * squares.sum(axis=1)
    usable &= np.ptp(rows, axis=1) > 0
    for extreme in (rows.max(), rows.min()):
        piled = usable & (np.mean(rows == extreme, axis=1) > _CLIPPED)
        if piled.any() and usable.sum() - piled.sum() >= FEWEST:
            # Where photons are few, zeros pile up too, but the next value is a whole photon away.
            distances = np.abs(rows[piled] - extreme)
            gap = np.min(distances, where=distances != 0, initial=np.inf)
            if gap**2 < _WHOLE_PHOTON * np.median(squares[piled].mean(axis=1)):
                usable &= ~piled
    if usable.sum() < FEWEST:
        return None
    cosines, differences = (
        functools.reduce(np.kron, map(along, window)) for along in (_cosines, _differences)
    )
    kept = rows[usable]
    with serial_blas():
        power = np.square(kept @ cosines.T) @ _bands(window)
        finest = np.square(kept @ differences.T).mean(axis=1)
    return Blocks(window, level[usable], np.maximum(power, 1e-30), finest, level)


def _differences(side: int) -> Array:
    order = min(4, side - 1)
    return np.diff(np.eye(side), order, axis=0) / math.sqrt(math.comb(2 * order, order))


def _cosines(side: int) -> Array:
    return np.asarray(fft.dct(np.eye(side), norm="ortho", axis=0))


@functools.cache
def _bands(window: Shape) -> Array:
    """Coefficients by bands: the weights that average each band. Means and slopes are in none."""
    order = np.indices(window).sum(axis=0).ravel()
    band = np.digitize(order / sum(window), _BAND_EDGES[window])
    members = (band[:, None] == np.arange(4)) & (order > (sum(window) > 8))[:, None]
    return np.asarray(members / members.sum(axis=0))


@functools.lru_cache(256)
def _response(window: Shape, correlation: float) -> Array:
    taps, side = grain(correlation), window[0]
    lags = np.pad(np.correlate(taps, taps, "full")[taps.size - 1 :], (0, side))[:side]
    along = np.diag(_cosines(side) @ linalg.toeplitz(lags) @ _cosines(side).T)
    return np.asarray(functools.reduce(np.kron, [along] * len(window)) @ _bands(window))
