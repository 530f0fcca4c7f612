"""What every forward model can be asked."""

import functools
from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from scipy import fft

from solvers.operators import spectra
from solvers.result import Array, Shape

Boundary = Literal["unknown", "zero", "reflect", "periodic"]

# A safeguard on memory: two samples further apart than this along an axis count as unrelated.
_REACH = 48


class Operator(ABC):
    """A linear map H from a scene to data, scaled so that its norm is near 1.

    Creating one allocates nothing large, so that the check stage can ask it for its `memory`.

    Attributes:
        scene_shape: The shape of the unknown.
        data_shape: The shape of what is measured.
        frame: The part of the scene that the user gets back.
        norm: The user's operator is `norm` times this one.
        psf: The footprint of one point among its neighbours, in the user's scale. It is a single
            sample where the operator does not mix neighbours.
        gives_image: Whether the data look like the scene, so that they can be cropped and smoothed.
    """

    norm = 1.0
    psf: Array = np.ones((1, 1, 1))
    gives_image = True

    def __init__(self, scene_shape: Shape, data_shape: Shape) -> None:
        self.scene_shape, self.data_shape = scene_shape, data_shape
        self.frame = tuple(slice(0, n) for n in scene_shape)

    @abstractmethod
    def forward(self, scene: Array, out: Array) -> Array:
        """Write H `scene` to `out`, and return it."""

    @abstractmethod
    def adjoint(self, data: Array, out: Array) -> Array:
        """Write H' `data` to `out`, and return it."""

    @abstractmethod
    def column_energy(self, weights: Array | None, out: Array) -> Array:
        """Write an estimate of the diagonal of H' diag(`weights`) H to `out`, and return it."""

    def memory(self) -> float:
        """The most bytes that it holds or needs while it is applied."""
        return 0

    def cropped(self, shape: Shape) -> "Operator":
        """The operator for a crop of the data. Only one that `gives_image` has any."""
        raise NotImplementedError

    def with_psf(self, psf: Array) -> "Operator":
        """The same measurement through another PSF. Only one that `blurs` has any."""
        raise NotImplementedError

    def image_buffer(self, scene: Array) -> Array:
        """Zeros to hold H `scene`, or `scene` itself if that is its own image."""
        return np.zeros(self.data_shape, scene.dtype)

    def transfer(self, shape: Shape) -> Array:
        """The share of each frequency's amplitude that it passes, for a real FFT of `shape`."""
        return spectra.transfer(self.psf, shape)

    @functools.cached_property
    def autocorrelation(self) -> Array:
        """How alike the images of two points are, by their offset, which wraps round."""
        box = (slice(max(n // 2 - _REACH, 0), n // 2 + _REACH) for n in self.psf.shape)
        core = self.psf[tuple(box)]
        shape = [2 * n + 1 for n in core.shape]
        products = fft.irfftn(np.abs(fft.rfftn(core, shape)) ** 2, shape)
        return products / max(products[0, 0, 0], np.finfo(float).tiny)

    @property
    def blurs(self) -> bool:
        """Whether it mixes neighbours, and so limits how sharp the data can be."""
        return self.psf.size > 1

    @property
    def mixes_planes(self) -> bool:
        """Whether it blurs along all three axes, so that no small crop can be restored alone."""
        return min(self.psf.shape) > 1

    @property
    def spreads(self) -> bool:
        """Whether one point of the scene reaches several samples of the data."""
        return self.blurs or not self.gives_image

    @property
    def noise_passed(self) -> float:
        """The share of white noise's power that its blur would let through."""
        return float(np.sum((self.psf / np.abs(self.psf).sum()) ** 2))

    @property
    def response(self) -> float:
        """What it makes of a flat scene of 1, or 0 where that is nothing like a flat image."""
        response = float(self.psf.sum() / np.abs(self.psf).sum())
        return response if self.gives_image and abs(response) >= 0.1 else 0.0
