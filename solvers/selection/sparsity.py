"""Tests a PSF by the edges that it restores.

Spectra say nothing of phase, so a wrong kernel can have the right ones. But the right kernel
gathers a picture's gradient into few pixels, and a wrong one scatters it as ghosts and ringing. The
measure is the gradient's l1 norm over its l2 norm (Krishnan, Tay and Fergus, CVPR 2011).
"""

import math

import numpy as np
from scipy import fft

from solvers.compute.crops import pick_crop
from solvers.estimation.psf.canvas import Canvas, gradient
from solvers.operators.spectra import complex_otf
from solvers.result import Array

# The trial restorations use total variation with this weight, and this much more for the noise.
_WEIGHT, _NOISE_WEIGHT = 1e-3, 2.0
_PENALTIES = (0.004, 0.008, 0.015, 0.03, 0.06, 0.1)
# The gradient is read after a blur of this sigma, so that the finest noise has no say.
_SMOOTHING, _BORDER, _SIDE = 0.5, 8, 448


class EdgeTest:
    """Holds the richest window of a picture, whose samples that are not `seen` are filled in."""

    def __init__(self, picture: Array, seen: Array, sigma: float) -> None:
        box = pick_crop(picture, seen, _SIDE**2, "most_directions")
        self._picture, self._seen, self._sigma = picture[box].astype(np.float32), seen[box], sigma
        self._unblurred = self._scatter(np.ones((1, 1)))

    def gain(self, kernel: Array) -> float:
        """By what logarithm the gradient is sparser once `kernel` is undone."""
        return self._unblurred - self._scatter(kernel)

    def _scatter(self, kernel: Array) -> float:
        canvas = Canvas(self._picture, self._seen, self._sigma, max(kernel.shape))
        weight = _WEIGHT + _NOISE_WEIGHT * canvas.variance

        def shrink(squares: Array, penalty: float) -> Array:
            return np.maximum(1 - weight / penalty / np.sqrt(squares + 1e-12), 0)

        spectrum = canvas.restore(complex_otf(kernel, canvas.shape), _PENALTIES, shrink)
        spectrum *= np.exp(-canvas.roughness * _SMOOTHING**2 / 2)
        inner = tuple(slice(_BORDER, n - _BORDER) for n in self._picture.shape)
        sizes = np.hypot(*gradient(fft.irfft2(spectrum, canvas.shape)))[inner] + 1e-9
        return math.log(sizes.mean() / np.sqrt(np.mean(sizes**2)))
