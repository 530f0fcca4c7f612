"""How soft an image is, from its mean power in rings of frequency.

The logarithm of a ring's power strays by Student's t from that of

    contrast * frequency^-slope * (the transfer function of a round blur)^2 + noise.

For each width of the blur, the contrast, the slope and two corrections to the noise are integrated
out by Laplace's method. Rings know no direction, so stripes and lattices mislead them little. The
sharpest direction and the sharpest part of the frame dominate the finest rings, so a blur that is
oval or uneven reads as its narrowest part.

The numbers were set on the development recordings of the wild trial, and on 20 other pictures.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from solvers.estimation.psf import periodograms
from solvers.noise.model import Noise
from solvers.psf.models import FWHM_PER_SIGMA
from solvers.result import Array, Shape

HALO = 2.5
"""The `beta` of the Moffat profile that stands for a blur with a halo."""

# The side of a tile: at first, and for each blur that is too wide for the one before.
_SIDES, _RINGS = (96, 192, 384), 24
# The prior of the unknowns: the log contrast, the slope, and the log factors on fine and on coarse
# noise.
_MEANS, _SPREADS = np.array([0, 2.6, 0, 0]), np.array([30, 0.8, 0.3, 1.0])
# The share by which a real scene's rings stray from any power law, and the degrees of freedom of t.
_SLACK, _TAILS, _STEPS = 0.25, 30, 12
# The log likelihood ratio that a halo needs. One scene in twenty reached it under a Gaussian.
_HALO_PRICE = 4.0


class Softness(NamedTuple):
    """The blur and the scene's own softness together, which no spectrum tells apart.

    Attributes:
        width: The sigma of the Gaussian that they are like, in samples.
        error: Its standard error, as a share of it.
        slope: That of the scene's spectrum.
        misfit: The root mean square by which the logarithms of the rings stray from the fit.
    """

    width: float
    error: float
    slope: float
    misfit: float
    has_halo: bool


def read_softness(volume: Array, noise: Noise) -> Softness:
    """Within the planes of a volume that has no gaps."""
    for side in _SIDES:
        rings = _Rings(volume, noise, shape := tuple(min(n, side) for n in volume.shape[1:]))
        widths = np.linspace(0, max(shape) / 12, 65)
        logs, slopes, misfits = rings.likelihoods(widths, None)
        if np.argmax(logs) < len(widths) / 2 or side >= max(volume.shape[1:]):
            break
    odds = special.logsumexp(rings.likelihoods(widths, HALO)[0]) - special.logsumexp(logs)
    fine = np.linspace(0, widths[-1], 512)
    shares = np.cumsum(special.softmax(np.interp(fine, widths, logs)))
    low, width = np.interp([0.16, 0.5], shares, fine) + 1e-9
    best, has_halo = np.argmax(logs), bool(odds > _HALO_PRICE)
    return Softness(width, 1 - low / width, slopes[best], misfits[best], has_halo)


class _Rings:
    def __init__(self, volume: Array, noise: Noise, shape: Shape) -> None:
        members, self._radii, self._response = _geometry(shape)
        tiles = periodograms.tiles_of(volume, shape)
        counts = members.sum(axis=(1, 2))
        power = periodograms.powers(tiles).mean(axis=0)
        self._power = np.tensordot(members, power) / counts + 1e-30
        grain = np.tensordot(members, periodograms.grain(noise, shape)) / counts
        self._noise = np.mean(noise.variance(tiles)) * grain + 1e-12 * self._power.max()
        # Tiles overlap, and the window ties each frequency to its neighbours.
        counts = counts * max(min(volume.size, tiles.size / 2) / math.prod(shape), 1)
        self._precision = 1 / (2 / counts + _SLACK**2)

    def likelihoods(self, widths: Array, beta: float | None) -> tuple[Array, Array, Array]:
        """The log likelihood of each width, and the slope and the misfit that go with it."""
        passed = _transfer(np.outer(widths, self._radii), beta) ** 2
        log_radii = np.log(self._radii + self._radii[1] / 2)
        fineness = self._response @ (2 * self._radii) ** 2
        x = np.tile(_MEANS, (len(widths), 1))
        for _ in range(_STEPS):
            spectra = passed * np.exp(-x[:, 1:2] * log_radii)
            scene, bent = spectra @ self._response.T, (spectra * log_radii) @ self._response.T
            tilt = bent[:, :1] / scene[:, :1] - bent / scene
            scene *= np.exp(x[:, :1]) * self._power[0] / scene[:, :1]
            noise = self._noise * np.exp(x[:, 2:3] * fineness + x[:, 3:] * (1 - fineness))
            terms = np.stack([scene, scene * tilt, noise * fineness, noise * (1 - fineness)], 1)
            terms /= (scene + noise)[:, None]
            errors = np.log(self._power / (scene + noise))
            squares = self._precision * errors**2
            weighted = terms * (self._precision * (_TAILS + 1) / (_TAILS + squares))[:, None]
            information = weighted @ terms.swapaxes(1, 2) + np.diag(_SPREADS**-2)
            gradient = weighted @ errors[..., None] - ((x - _MEANS) / _SPREADS**2)[..., None]
            x += np.linalg.solve(information, gradient)[..., 0].clip(-1, 1)
        cost = (_TAILS + 1) * np.log1p(squares / _TAILS).sum(axis=1)
        cost += np.sum(((x - _MEANS) / _SPREADS) ** 2, axis=1) + np.linalg.slogdet(information)[1]
        return -cost / 2, x[:, 1], np.sqrt(np.mean(errors**2, axis=1))


def _transfer(cycles: Array, beta: float | None) -> Array:
    """At so many `cycles` per sigma: that of a Gaussian, or else of a Moffat profile."""
    if beta is None:
        return np.asarray(np.exp(-2 * (np.pi * cycles) ** 2))
    x = np.pi * FWHM_PER_SIGMA / math.sqrt(2 ** (1 / beta) - 1) * cycles + 1e-9
    return np.asarray(2 * (x / 2) ** (beta - 1) * special.kv(beta - 1, x) / math.gamma(beta - 1))


@functools.lru_cache(4)
def _geometry(shape: Shape) -> tuple[Array, Array, Array]:
    """Each ring's frequencies; finer radii; and the weights by which the window mixes those in."""
    side, radius = max(shape), np.hypot(*periodograms.frequencies(shape))
    edges = np.unique(np.rint(np.geomspace(2, side / 2 + 1, _RINGS)))
    members = np.digitize(np.rint(radius * side), edges) == np.arange(1, len(edges))[:, None, None]
    padded, response = periodograms.padded(shape), []
    steps = np.rint(np.hypot(*np.ix_(*map(fft.fftfreq, padded))) * 4 * side).astype(int).ravel()
    for ring in members:
        lags = np.tile(fft.irfft2(ring, shape), np.floor_divide(padded, shape))
        weights = np.maximum(fft.fft2(lags * periodograms.window_lags(shape)).real, 0)
        response.append(np.bincount(steps, weights.ravel()) / weights.sum())
    return members, np.arange(steps.max() + 1) / (4 * side), np.array(response)
