"""One channel of an image job, in the units that the algorithms work in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from solvers.noise import transfer
from solvers.noise.model import Noise
from solvers.operators.interface import Operator
from solvers.result import Array

FLOOR_GAP = 0.25
"""How many standard deviations a floor lies below the background.

A scene that stays above it can then follow the noise down as well as up, and gains no flux.
"""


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
        relief: If the scene stays above a floor, how far that departs from the level
            `noise.offset`. It has been taken off the data.
        white: If the samples were sRGB, the level of white. The data are then linear light.
    """

    data: Array
    weights: Array | None
    noise: Noise
    operator: Operator
    data_unit: float
    chosen: Mapping[str, Any] = field(default_factory=dict)
    screened: int = 0
    relief: Array | None = None
    white: float | None = None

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

    def without(self, faulty: Array) -> "Channel":
        """The channel with the samples at these flat indices missing too."""
        if not faulty.size:
            return self
        data, weights = (
            self.data.copy(),
            np.ones_like(self.data) if self.weights is None else self.weights.copy(),
        )
        data.flat[faulty] = weights.flat[faulty] = 0
        return replace(self, data=data, weights=weights, screened=self.screened + faulty.size)

    def cropped(self, box: tuple[slice, ...]) -> "Channel":
        data, weights = self.data[box].copy(), self.weights
        operator = self.operator.cropped(data.shape)
        weights = None if weights is None else weights[box].copy()
        relief = None if self.relief is None else self.relief[:, *box[1:]]
        return replace(self, data=data, weights=weights, operator=operator, relief=relief)

    def decoded(self, white: float) -> "Channel":
        """The light that gave these sRGB samples, on the same scale up to the user's `white`."""
        white /= self.data_unit
        # The curve makes noise that is even in the samples grow about as photon noise does.
        typical = np.array(max(float(self.seen.mean()) / white, 0.2))
        variance = float(self.noise.variance(white * typical))
        gain = variance * transfer.slope(typical) ** 2 / (white * transfer.to_light(typical))
        noise = replace(
            self.noise,
            sigma=2 * math.sqrt(variance) * float(transfer.slope(np.array(0.0))),
            gain=float(gain),
            offset=0,
        )
        return replace(
            self, data=white * transfer.to_light(self.data / white), noise=noise, white=white
        )

    def extend(self, frame: Array) -> Array:
        """Continue a volume of the result's shape to the edges of the scene."""
        margins = [
            (part.start, n - part.stop)
            for part, n in zip(self.operator.frame, self.operator.scene_shape, strict=True)
        ]
        return np.pad(frame, margins, "edge")

    def to_scene(self, frame: Array) -> Array:
        """Bring a volume in the result's shape and units to those of the working scene."""
        scaled = np.multiply(
            frame, np.float64(1 / self.scene_unit), out=np.empty(frame.shape, self.data.dtype)
        )
        if self.white:
            scaled = self.white * transfer.to_light(scaled / self.white)
        if self.relief is not None:
            scaled -= self.relief / self.operator.response
        return self.extend(scaled)

    def to_frame(self, scene: Array) -> Array:
        """The inverse of `to_scene`, which overwrites `scene`."""
        frame = scene[self.operator.frame]
        if self.relief is not None:
            frame += self.relief / self.operator.response
        if self.white:
            frame[...] = self.white * transfer.to_samples(frame / self.white)
        # An overflow is reported as a result that is not finite.
        with np.errstate(over="ignore"):
            return np.multiply(frame, np.float64(self.scene_unit), out=frame)
