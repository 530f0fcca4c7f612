"""A detector's noise: its level, its growth with intensity, and its grain."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from solvers.result import Array

# A limit on the parameter that keeps it within what `grain` can reach.
MOST_CORRELATION = 0.85


@dataclass(frozen=True)
class Noise:
    """Noise whose variance at level y is sigma^2 + gain * max(y - offset, 0).

    Attributes:
        gain: What one photon adds to a sample. 0 for Gaussian noise.
        offset: The level of darkness, where the standard deviation is `sigma`.
        correlation: That of neighbours along Y or X. Planes are independent.
        is_rough: It stands in for errors that are no such noise, as those of compression.
    """

    sigma: float
    gain: float = 0.0
    offset: float = 0.0
    correlation: float = 0.0
    is_rough: bool = False

    def __post_init__(self) -> None:
        # A NumPy scalar would turn each float32 volume that it meets into float64.
        for name in ("sigma", "gain", "offset", "correlation"):
            object.__setattr__(self, name, float(getattr(self, name)))

    def scaled(self, factor: float) -> "Noise":
        """The noise of the data times `factor`."""
        return replace(
            self, sigma=self.sigma * factor, gain=self.gain * factor, offset=self.offset * factor
        )

    def variance(self, level: Array) -> Array:
        return self.sigma**2 + self.gain * np.maximum(level - self.offset, 0)

    def coarse_power(self, shape: tuple[int, ...]) -> float:
        """The noise's power at low frequencies over its variance. 1 for white noise."""
        return float(grain(self.correlation).sum() ** (2 * len(_grainy_axes(shape))))

    def spectrum(self, shape: tuple[int, ...]) -> Array:
        """The power at each frequency of a real FFT of `shape`, over the variance."""
        taps, power = grain(self.correlation), np.ones(shape)
        for axis in _grainy_axes(shape):
            along = np.abs(np.fft.fft(taps, shape[axis])) ** 2 * 0.9 + 0.1
            power *= np.expand_dims(along, [a for a in range(3) if a != axis])
        return power[..., : shape[2] // 2 + 1]

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """A volume of noise with this correlation, and variance 1."""
        volume = rng.standard_normal(shape, np.float32)
        for axis in _grainy_axes(shape):
            volume = ndimage.convolve1d(volume, grain(self.correlation), axis, mode="wrap")
        return volume

    def stabilise(self, volume: Array) -> Array:
        """Transform `volume` so that its noise has variance 1: Anscombe's root, or a division."""
        if not self.gain:
            return volume / self.sigma
        photons = (volume - self.offset) / self.gain
        dark = self._root_of_dark
        # Twice the root, less that of darkness, in a form that does not cancel for a small gain.
        photons = np.maximum(photons, -(dark**2))
        return 2 * photons / (np.sqrt(photons + dark**2) + dark)

    def restore(self, stabilised: Array) -> Array:
        """The level whose samples `stabilise` turns into these, on average.

        The mean of a root is below the root of the mean, by a quarter of a photon at high counts
        and by less in the dark (Makitalo and Foi, IEEE Trans. Image Processing, 2013).
        """
        if not self.gain:
            return stabilised * self.sigma
        dark = self._root_of_dark
        root = np.maximum(stabilised + 2 * dark, math.sqrt(1.5))
        rise = np.maximum(stabilised, math.sqrt(1.5) - 2 * dark)
        bias = 0.25 + (math.sqrt(1.5) * (0.25 + 0.625 / root**2) - 1.375 / root) / root
        level: Array = self.offset + self.gain * (rise * (rise / 4 + dark) + bias)
        return level

    @property
    def _root_of_dark(self) -> float:
        return math.sqrt(3 / 8 + (self.sigma / self.gain) ** 2)


@functools.lru_cache(256)
def grain(correlation: float) -> Array:
    """The filter, of norm 1, that gives white noise this correlation of neighbours.

    Up to 0.5 it mixes two samples, as the interpolation in drizzling or demosaicking does. Beyond,
    such mixing is repeated, which tends to a Gaussian.
    """
    if correlation < 1e-6:
        return np.ones(1)

    def taps(mixings: float) -> Array:
        whole, part = divmod(mixings, 1)
        raw = functools.reduce(np.convolve, [np.ones(2)] * int(whole), np.array([1, part]))
        return np.asarray(raw / np.linalg.norm(raw))

    return taps(optimize.brentq(lambda m: taps(m)[1:] @ taps(m)[:-1] - correlation, 0, 9))


def _grainy_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, n in enumerate(shape) if n > 1][-2:]
