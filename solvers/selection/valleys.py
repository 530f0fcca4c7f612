"""Tests a PSF by the valleys that it predicts in a picture's spectrum.

A scene may have more power at any scale and in any direction, so only what such smooth changes
leave unexplained counts as evidence. Shake and defocus carve valleys that cross most directions.
Stripes and long edges give a few ridges through the origin, and a lattice gives peaks. A kernel
that is fitted to those predicts valleys that the data do not have.

The numbers were set on 206 scenes with a round blur or none, and 90 shaken pictures.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from solvers.estimation.psf import periodograms
from solvers.noise.model import Noise
from solvers.noise.spectrum import hats
from solvers.operators import spectra
from solvers.result import Array

_LEAST_SIDE, _SIDE_IN_KERNELS = 48, 3
# The scene's freedom, as knots along the radius and round the half circle; and the sectors judged.
_RADII, _DIRECTIONS, _SECTORS = 6, 12, 6
# Frequencies are used up to the first figure, and up to so many cycles across the kernel, beyond
# which a kernel that was estimated is too rough. Their ring must have this multiple of the noise.
_FINEST, _CYCLES, _CLEAR, _FEWEST = 0.35, 6, 2.0, 60
# Compression, and a kernel that is a little off, leave valleys only this share as deep.
_DEPTHS = (1.0, 0.6, 0.35)
_STEPS = 6


class Valleys(NamedTuple):
    """The share of the log spectrum's irregular variance that a PSF explains.

    Attributes:
        usual: That in the median direction.
        variance: That irregular variance itself.
    """

    overall: float = 0.0
    usual: float = 0.0
    variance: float = 0.0


def find_valleys(picture: Array, noise: Noise, psf: Array) -> Valleys:
    """`picture` and `psf` are volumes of one plane."""
    side = min(max(_LEAST_SIDE, _SIDE_IN_KERNELS * max(psf.shape)), min(picture.shape[1:]) * 2 // 3)
    power, grain = _mean_spectrum(picture, noise, side)
    along_y, along_x = periodograms.frequencies((side, side))
    radius, turn = np.hypot(along_y, along_x), np.arctan2(along_y, along_x) / np.pi % 1
    rings = np.rint(radius * side).astype(int)
    clear = np.bincount(rings.ravel(), (power / grain).ravel()) / np.bincount(rings.ravel())
    used = (radius > 2 / side) & (radius < min(_FINEST, _CYCLES / max(psf.shape)))
    used &= (clear[rings] > _CLEAR) & ((along_x > 0) | (along_y > 0))
    if used.sum() < _FEWEST:
        return Valleys()

    power, grain, smooth = power[used], grain[used], _smooth_shapes(radius[used], turn[used])
    sharp, blurred = (_expected(own, side)[used] for own in (np.ones((1, 1, 1)), psf))
    before = _squared_errors(power, grain, sharp, smooth)
    after = min((_squared_errors(power, grain, blurred**d, smooth) for d in _DEPTHS), key=np.sum)
    sectors = (turn[used] * _SECTORS).astype(int)
    left, whole = (np.bincount(sectors, own, _SECTORS) + 1e-9 for own in (after, before))
    usual = np.quantile(1 - left / whole, 0.5, method="lower")
    return Valleys(1 - left.sum() / whole.sum(), float(usual), before.mean())


def _mean_spectrum(picture: Array, noise: Noise, side: int) -> tuple[Array, Array]:
    """That of the data and that of the noise. The tiles with detail all count alike."""
    tiles = periodograms.tiles_of(picture, shape := (side, side))
    powers = periodograms.powers(tiles)
    detail = np.tensordot(powers, np.hypot(*periodograms.frequencies(shape)) ** 2) + 1e-30
    weights = (detail >= np.quantile(detail, 0.3)) / detail
    power = np.tensordot(weights, powers, 1) + 1e-30
    grain = weights @ noise.variance(tiles.mean(axis=(1, 2))) * periodograms.grain(noise, shape)
    return power, grain + 1e-7 * power.max()


def _expected(psf: Array, side: int) -> Array:
    """What a tile shows of a usual scene under this blur."""
    grid = periodograms.padded((side, side))
    scene = (np.hypot(*periodograms.frequencies(grid)) + 0.5 / side) ** -2.3
    lags = fft.irfft2(spectra.otf(psf, (1, *grid))[0] ** 2 * scene)
    seen = fft.rfft2(lags * periodograms.window_lags((side, side))).real
    return np.asarray(seen[::2, ::2].clip(1e-12))


def _smooth_shapes(radius: Array, turn: Array) -> Array:
    """Columns that give any smooth profile along the radius and round it, and any oval blur."""
    radius, turn = (radius - radius.min()) / np.ptp(radius), turn[:, None]
    apart = (turn - np.arange(_DIRECTIONS) / _DIRECTIONS + 0.5) % 1 - 0.5
    around = np.maximum(1 - _DIRECTIONS * np.abs(apart), 0)
    oval = radius[:, None] ** 2 * np.cos(2 * np.pi * turn - [0, np.pi / 2])
    return np.hstack([hats(radius**0.5, np.linspace(0, 1, _RADII)), around, oval])


def _squared_errors(power: Array, grain: Array, expected: Array, smooth: Array) -> Array:
    """In the logarithm, once the `smooth` shapes and the noise's level have been fitted."""
    light = np.maximum(power - grain, grain / 3)
    x = np.append(np.linalg.lstsq(smooth, np.log(light / expected), rcond=None)[0], 0)
    for _ in range(_STEPS):
        light, dark = expected * np.exp(smooth @ x[:-1]), grain * np.exp(x[-1])
        errors = np.log(power / (light + dark))
        terms = np.column_stack([smooth * light[:, None], dark]) / (light + dark)[:, None]
        x += np.linalg.solve(terms.T @ terms + np.eye(x.size) / 10, terms.T @ errors).clip(-1, 1)
    return np.asarray(errors**2)
