"""What only a blur that is the same everywhere can be asked. Its data look like its scene."""

import functools
from abc import abstractmethod

import numpy as np
from scipy import fft

from solvers.operators import spectra
from solvers.operators.interface import Operator
from solvers.result import Array, Shape

# A safeguard on memory: two samples further apart than this along an axis count as unrelated.
_REACH = 48


class ShiftInvariant(Operator):
    """An operator that gives each point the footprint `psf`, which is in the user's scale."""

    def __init__(self, psf: Array, scene_shape: Shape, data_shape: Shape) -> None:
        super().__init__(scene_shape, data_shape)
        self.psf, self.norm, self.spreads = psf, float(np.abs(psf).sum()), psf.size > 1
        response = float(psf.sum()) / self.norm
        self.response = response if abs(response) >= 0.1 else 0.0

    @abstractmethod
    def cropped(self, shape: Shape) -> "ShiftInvariant":
        """The operator for a crop of the data."""

    def with_psf(self, psf: Array) -> "ShiftInvariant":
        """The same measurement through another PSF. One that has no blur stays as it is."""
        return self

    def with_margins(self, margins: Shape) -> "ShiftInvariant":
        """The same, for a scene that reaches no further than this beyond the frame."""
        return self

    def otf(self, shape: Shape) -> Array:
        return spectra.otf(self.psf, shape)

    @property
    def noise_passed(self) -> float:
        return float(np.sum((self.psf / self.norm) ** 2))

    @functools.cached_property
    def autocorrelation(self) -> Array:
        """How alike the images of two points are, by their offset, which wraps round."""
        box = (slice(max(n // 2 - _REACH, 0), n // 2 + _REACH) for n in self.psf.shape)
        core = self.psf[tuple(box)]
        shape = [2 * n + 1 for n in core.shape]
        products = fft.irfftn(np.abs(fft.rfftn(core, shape)) ** 2, shape)
        return products / max(products[0, 0, 0], np.finfo(float).tiny)
