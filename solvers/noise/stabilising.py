"""Makes noise that follows the intensity even, so that a denoiser can take its variance for 1.

With s(y) the standard deviation at level y, the integral f of 1 / s does that. But f bends the
noise too, which biases the result and turns dark samples into specks. So f is applied to a smooth
guess p alone, and the data y become f(p) + (y - p) / s(p), which is undone exactly. Only speckle,
which is skewed just so that f straightens it, goes through f itself.
"""

import math

import numpy as np
from scipy import ndimage, special

from solvers.noise.model import Noise
from solvers.result import Array, Shape

# The side of the box that is applied twice for the guess: in a signal, an image and a stack.
_SIDES = {0: 1, 1: 5, 2: 5, 3: 3}
# However dark it is, the variance counts as that of this many photons.
_LEAST_PHOTONS = 0.1
_STEPS = 512
# Weights scale only the detail that is finer than this Gaussian, or they would show as a pattern.
_LEVEL_WIDTH = 4.0


class Stabiliser:
    """The transform for one `volume`, which has no gaps.

    With `weights`, the variance of each sample is that of `noise` over its weight.
    """

    def __init__(self, noise: Noise, volume: Array, weights: Array | None = None) -> None:
        self._noise, self._volume, self._is_speckle = noise, volume, noise.is_speckle
        self._gains = None if weights is None else np.sqrt(np.where(weights > 0, weights, 1))

    def forward(self) -> Array:
        even = self._forward()
        if self._gains is None:
            return even
        self._level = ndimage.gaussian_filter(even, _LEVEL_WIDTH, axes=(1, 2))
        return np.asarray(self._level + (even - self._level) * self._gains)

    def _forward(self) -> Array:
        if self._noise.is_even:
            return self._volume / self._noise.sigma
        if self._is_speckle:
            return _apply(self._volume, *self._speckle_tables()[:2])
        guess, transformed, size = self._tangent()
        return np.asarray(transformed + (self._volume - guess) / size)

    def back(self, stabilised: Array) -> Array:
        """The levels for an estimate of what `forward` would give without noise."""
        if self._gains is not None:
            stabilised = self._level + (stabilised - self._level) / self._gains
        if self._noise.is_even:
            return stabilised * self._noise.sigma
        if self._is_speckle:
            levels, _, means = self._speckle_tables()
            return _apply(stabilised, means, levels)
        guess, transformed, size = self._tangent()
        # A sample has a say in its own guess, which lowers the mean by half that share of a photon.
        bias = self._noise.gain / 2 / math.prod(_sides(guess.shape))
        return np.asarray(guess + (stabilised - transformed) * size + bias)

    def _tangent(self) -> tuple[Array, Array, Array]:
        noise, guess = self._noise, smooth_guess(self._volume)
        size = self._size(guess)
        if noise.curve:
            return guess, _apply(guess, *self._integral(guess.min(), guess.max())), size
        # The integral of a line's inverse root, in a form that does not cancel for a small gain.
        dark = float(self._size(np.array(noise.offset)))
        return guess, 2 * (guess - noise.offset) / (size + dark), size

    def _size(self, level: Array) -> Array:
        return np.sqrt(self._noise.variance(level) + _LEAST_PHOTONS * self._noise.gain**2)

    def _integral(self, low: float, high: float) -> tuple[Array, Array]:
        """Levels that cover this range, and f at each. It is 0 at the curve's first level."""
        first, second = (level for level, _ in self._noise.curve[:2])
        step = min(second - first, float(self._size(np.array(first))))
        start, stop = (
            math.asinh(min(low - first, 0) / step),
            math.asinh(max(high - first, step) / step),
        )
        levels = first + step * np.sinh(np.linspace(start, stop, _STEPS))
        steps = np.diff(levels) / self._size((levels[1:] + levels[:-1]) / 2)
        integral = np.append(0, np.cumsum(steps))
        return levels, integral - np.interp(first, levels, integral)

    def _speckle_tables(self) -> tuple[Array, Array, Array]:
        """Levels, f at each, and its mean over the gamma distribution of samples at that level."""
        low, high = min(self._volume.min(), 0), max(self._volume.max(), self._noise.curve[-1][0])
        levels, integral = self._integral(float(low), 8 * float(high))
        knots = np.transpose(self._noise.curve)[0]
        looks = max(float(np.median(knots**2 / self._noise.variance(knots))), 0.5)
        draws = special.gammaincinv(looks, (np.arange(200) + 0.5) / 200)
        samples = np.interp(np.outer(levels, draws / draws.mean()), levels, integral)
        # The logarithm of few looks varies more than its slope says.
        spread = math.sqrt(looks * special.polygamma(1, looks))
        return levels, integral / spread, samples.mean(axis=1) / spread


def smooth_guess(volume: Array) -> Array:
    """The level at which each sample's variance is read. Its own noise has little say in it."""
    sides = _sides(volume.shape)
    return np.asarray(ndimage.uniform_filter(ndimage.uniform_filter(volume, sides), sides))


def _sides(shape: Shape) -> list[int]:
    return [min(n, _SIDES[sum(m > 1 for m in shape)]) for n in shape]


def _apply(values: Array, inputs: Array, outputs: Array) -> Array:
    return np.interp(values, inputs, outputs).astype(values.dtype)
