"""One channel of an image job, in the units that the algorithms work in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from solvers.noise.model import Noise
from solvers.operators.interface import Operator
from solvers.result import Array


@dataclass(frozen=True)
class Channel:
    """One channel's problem, in working units, where the data and the operator are of order 1.

    Attributes:
        data: The samples less the background, over `data_unit`, with 0 for the missing ones.
        weights: Under `sigma_map`, the mean variance over each sample's own; and 0 for a missing
            one. None when that would be 1 everywhere.
        noise: Under `sigma_map`, its sigma is the root of that mean variance.
        chosen: The parameters of the noise that came from the data, in the user's units.
        screened: How many samples were found faulty, and count as missing.
    """

    data: Array
    weights: Array | None
    noise: Noise
    operator: Operator
    data_unit: float
    chosen: Mapping[str, Any] = field(default_factory=dict)
    screened: int = 0

    @property
    def scene_unit(self) -> float:
        """What 1 in the working scene is worth to the user."""
        return self.data_unit / self.operator.norm

    @property
    def seen(self) -> Array:
        """The samples that are not missing, flat."""
        return self.data.ravel() if self.weights is None else self.data[self.weights > 0]

    @property
    def mask(self) -> Array:
        """True for the samples that are not missing."""
        return np.ones(self.data.shape, bool) if self.weights is None else self.weights > 0

    def extend(self, frame: Array) -> Array:
        """Continue a volume of the result's shape to the edges of the scene."""
        margins = [
            (part.start, n - part.stop)
            for part, n in zip(self.operator.frame, self.operator.scene_shape, strict=True)
        ]
        return np.pad(frame, margins, "edge")

    def to_scene(self, frame: Array) -> Array:
        """Bring a volume in the result's shape and units to those of the working scene."""
        scaled = np.empty(frame.shape, self.data.dtype)
        return self.extend(np.multiply(frame, np.float64(1 / self.scene_unit), out=scaled))

    def to_frame(self, scene: Array) -> Array:
        """The inverse of `to_scene`, which overwrites `scene`."""
        frame = scene[self.operator.frame]
        # An overflow is reported as a result that is not finite.
        with np.errstate(over="ignore"):
            return np.multiply(frame, np.float64(self.scene_unit), out=frame)
