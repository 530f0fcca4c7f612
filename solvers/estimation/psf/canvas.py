"""Quick deconvolution of a picture by half-quadratic splitting, for judging and finding kernels."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import fft

from solvers.operators import spectra
from solvers.result import Array

SPREAD = 0.22
"""The standard deviation that a picture is scaled to, which is usual for one from 0 to 1."""

Shrink = Callable[[Array, float], Array]
"""Given the squared gradient and the penalty, returns the share of the gradient that is kept."""


class Canvas:
    """A picture on a periodic canvas, whose unknown samples follow the latest estimate.

    Attributes:
        variance: That of the noise, once the picture is scaled to `SPREAD`.
        roughness: The power of the gradient at each frequency.
    """

    def __init__(self, picture: Array, seen: Array, sigma: float, margin: int) -> None:
        unit = float(picture.std()) / SPREAD or 1.0
        self.picture = _wrapped((picture - picture.mean()) / unit, margin + 8).astype(np.float32)
        self.shape, self.variance = self.picture.shape, (sigma / unit) ** 2
        self.seen = np.zeros(self.shape, bool)
        self.seen[: len(seen), : seen.shape[1]] = seen
        self.roughness = spectra.roughness((1, *self.shape))[0].astype(np.float32)

    def restore(self, blur: Array, penalties: Iterable[float], shrink: Shrink) -> Array:
        """The spectrum of the scene under the transfer function `blur`.

        Each step shrinks the gradient, and then finds the scene that fits both it and the picture.
        """
        passed, spectrum = np.abs(blur) ** 2, fft.rfft2(self.picture)
        matched = blur.conj() * spectrum
        for step, penalty in enumerate(penalties):
            down, right = gradient(fft.irfft2(spectrum, self.shape))
            kept = shrink(down * down + right * right, penalty)
            down *= kept
            right *= kept
            edges = fft.rfft2(np.roll(down, 1, 0) - down + np.roll(right, 1, 1) - right)
            spectrum = (matched + penalty * edges) / (passed + penalty * self.roughness)
            if step in (0, 2):
                expected = fft.irfft2(spectrum * blur, self.shape)
                self.picture = np.where(self.seen, self.picture, expected)
                matched = blur.conj() * fft.rfft2(self.picture)
        return np.asarray(spectrum)


def gradient(scene: Array) -> tuple[Array, Array]:
    return np.roll(scene, -1, 0) - scene, np.roll(scene, -1, 1) - scene


def _wrapped(picture: Array, margin: int) -> Array:
    """`picture` and at least this `margin`, in which each edge fades into its opposite."""
    for _ in range(2):
        added = fft.next_fast_len(len(picture) + margin, True) - len(picture)
        share = np.sin(np.pi / 2 * (np.arange(added)[:, None] + 0.5) / added) ** 2
        picture = np.concatenate([picture, picture[-1] * (1 - share) + picture[0] * share]).T
    return np.ascontiguousarray(picture)
