"""The power spectra of tiles in a plane, under Hann's window."""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from solvers.noise.model import Noise
from solvers.operators import spectra
from solvers.result import Array, Shape

# For speed, no more tiles are read than hold so many samples.
_MOST_SAMPLES = 1 << 20


def tiles_of(volume: Array, shape: Shape, most: int = 0) -> Array:
    """Tiles from all planes that overlap by half, or a choice of them."""
    lines = (
        np.linspace(0, n - m, math.ceil(2 * n / m) - 1).astype(int)
        for n, m in zip(volume.shape[1:], shape, strict=True)
    )
    corners = np.reshape(np.meshgrid(np.arange(len(volume)), *lines), (3, -1))
    picks = np.random.default_rng(0).permutation(corners.shape[1])
    picks = picks[: most or max(_MOST_SAMPLES // math.prod(shape), 1)]
    return np.asarray(sliding_window_view(volume, shape, (1, 2))[*corners[:, picks]])


def powers(tiles: Array) -> Array:
    """A plane is taken off each tile first, since a gradient would leak into all frequencies."""
    window = spectra.taper(tiles.shape[1:])
    planes = np.array([window, *(np.indices(window.shape) * window)]).reshape(3, -1)
    tapered = (tiles * window).reshape(len(tiles), -1)
    tapered -= tapered @ np.linalg.pinv(planes) @ planes
    return np.asarray(np.abs(fft.rfft2(tapered.reshape(tiles.shape))) ** 2)


def frequencies(shape: Shape) -> tuple[Array, ...]:
    return np.ix_(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))


def grain(noise: Noise, shape: Shape) -> Array:
    """The power of such noise over its variance."""
    along = (np.abs(f).ravel() if f.size > 1 else None for f in frequencies(shape))
    return noise.spectrum.at(list(along))


def padded(shape: Shape) -> Shape:
    """The grid on which a spectrum must be known, to tell what a tile shows of it."""
    return tuple(2 * n if n > 1 else 1 for n in shape)


@functools.lru_cache(8)
def window_lags(shape: Shape) -> Array:
    """The window's autocorrelation on that grid, by which it mixes neighbouring frequencies."""
    grid = padded(shape)
    return np.asarray(fft.irfft2(np.abs(fft.rfft2(spectra.taper(shape), grid)) ** 2, grid))
