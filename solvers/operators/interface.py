"""What every forward model can be asked."""

import functools
from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from solvers.operators import spectra
from solvers.result import Array, Shape

Boundary = Literal["unknown", "zero", "reflect", "periodic"]


class Operator(ABC):
    """A linear map H from a scene to data, scaled so that its norm is near 1.

    Creating one allocates nothing large, so that the check stage can ask it for its `memory`.

    Attributes:
        scene_shape: The shape of the unknown.
        data_shape: The shape of what is measured.
        frame: The part of the scene that the user gets back.
        norm: The user's operator is `norm` times this one.
        spreads: Whether one point of the scene reaches several samples of the data.
        response: What it makes of a flat scene of 1, or 0 where that is nothing like a flat image.
    """

    norm, spreads, response = 1.0, True, 0.0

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

    def image_buffer(self, scene: Array) -> Array:
        """Zeros to hold H `scene`, or `scene` itself if that is its own image."""
        return np.zeros(self.data_shape, scene.dtype)

    def otf(self, shape: Shape) -> Array:
        """The share of each frequency's amplitude that it passes, for a real FFT of `shape`.

        Unless a subclass knows better, this is measured at the middle of the scene.
        """
        power = spectra.otf(self._echo, shape)
        return np.sqrt(power / max(power.max(), np.finfo(power.dtype).tiny))

    @property
    def noise_passed(self) -> float:
        """The share of white noise's power that it lets through."""
        return float(self._echo.max())

    @functools.cached_property
    def _echo(self) -> Array:
        """H'H applied to a point."""
        point = np.zeros(self.scene_shape)
        point[tuple(n // 2 for n in point.shape)] = 1
        return self.adjoint(self.forward(point, np.empty(self.data_shape)), point)
