"""One channel of an image job, in the units that the algorithms work in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from solvers.arrays import binary_unit
from solvers.compute.filling import fill_missing
from solvers.noise import encoding
from solvers.noise.model import Noise
from solvers.noise.stabilising import smooth_guess
from solvers.operators.interface import Operator
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.result import Array

FLOOR_GAP = 0.25
"""How many standard deviations a floor lies below the background.

A scene that stays above it can then follow the noise down as well as up, and gains no flux.
"""
# No sample counts as having less than this share of the mean variance, which keeps descents short.
_LEAST_VARIANCE = 0.05
# The safeguards against rounding assume that the largest sample is at least about this.
_LEAST_PEAK = 1 / 16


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
        variation: If the scene stays above a background, how far that departs from the level
            `noise.offset`. It has been taken off the data.
        white: If the samples were sRGB, the level of white. The data are then linear light.
        haze: Light from beyond the operator's margins, which is part of the data.
        noise_left: The share of the noise's variance that related planes have left in it.
    """

    data: Array
    weights: Array | None
    noise: Noise
    operator: Operator
    data_unit: float
    chosen: Mapping[str, Any] = field(default_factory=dict)
    screened: int = 0
    variation: Array | None = None
    white: float | None = None
    noise_left: float = 1.0
    haze: Array | None = None

    @property
    def scene_unit(self) -> float:
        """What 1 in the working scene is worth to the user."""
        return self.data_unit / self.operator.norm

    @property
    def is_image(self) -> bool:
        """Whether the data look like the scene, so that they can be cropped and smoothed."""
        return isinstance(self.operator, ShiftInvariant)

    @property
    def is_signal(self) -> bool:
        return max(self.data.shape) == self.data.size

    @property
    def blur(self) -> ShiftInvariant:
        """The operator of a channel that `is_image`."""
        assert isinstance(self.operator, ShiftInvariant)
        return self.operator

    @property
    def psf(self) -> Array:
        return self.blur.psf

    @property
    def is_blurred(self) -> bool:
        """Whether a PSF limits how sharp the data can be."""
        return self.is_image and self.operator.spreads

    @property
    def mixes_planes(self) -> bool:
        """Whether a PSF blurs along all three axes, so that no small crop can be restored alone."""
        return self.is_image and min(self.psf.shape) > 1

    @property
    def seen(self) -> Array:
        """The samples that are not missing, flat."""
        return self.data.ravel() if self.weights is None else self.data[self.weights > 0]

    @property
    def mask(self) -> Array:
        """True for the samples that are not missing."""
        return np.ones(self.data.shape, bool) if self.weights is None else self.weights > 0

    def image_of(self, scene: Array) -> Array:
        """The data that a scene gives."""
        if self.haze is None:
            return self.operator.forward(scene, np.empty_like(self.data))
        # The floor goes on beyond the margins.
        floor = self.noise.offset
        return np.asarray(
            self.operator.forward(scene - floor, np.empty_like(self.data)) + floor + self.haze
        )

    def without(self, faulty: Array) -> "Channel":
        """The channel with the samples at these flat indices missing too."""
        if not faulty.size:
            return self
        data = self.data.copy()
        weights = np.ones_like(self.data) if self.weights is None else self.weights.copy()
        data.flat[faulty] = weights.flat[faulty] = 0
        return replace(self, data=data, weights=weights, screened=self.screened + faulty.size)

    def unsaturated(self) -> "Channel":
        """The channel without the samples that tie for the highest value, if those are a few."""
        highest = np.flatnonzero(self.data == self.data.max())
        return self.without(highest) if 1 < highest.size < 0.1 * self.data.size else self

    def rescaled(self) -> "Channel":
        """The channel with data of order 1 again, if the sample that set its unit is screened."""
        unit = binary_unit(max(float(self.data.max()), -float(self.data.min())))
        if not self.screened or unit > _LEAST_PEAK:
            return self
        data = np.multiply(self.data, np.float64(1 / unit), out=np.empty_like(self.data))
        noise = self.noise.scaled(1 / unit)
        return replace(self, data=data, noise=noise, data_unit=self.data_unit * unit)

    def evened(self) -> "Channel":
        """The same problem with the noise's curve in the weights."""
        if not self.noise.curve:
            return self
        variances = self.noise.factor(smooth_guess(fill_missing(self.data, self.mask))) ** 2
        mean = float(variances.mean(dtype=float))
        weights = mean / np.maximum(variances, _LEAST_VARIANCE * mean)
        noise = replace(self.noise.lessened(mean), curve=())
        weights *= 1 if self.weights is None else self.weights
        return replace(self, weights=weights, noise=noise)

    def with_psf(self, psf: Array) -> "Channel":
        return replace(self, operator=self.blur.with_psf(psf))

    def cropped(self, box: tuple[slice, ...]) -> "Channel":
        data, weights = self.data[box].copy(), self.weights
        operator = self.blur.cropped(data.shape)
        weights = None if weights is None else weights[box].copy()
        variation = None if self.variation is None else self.variation[:, *box[1:]]
        return replace(self, data=data, weights=weights, operator=operator, variation=variation)

    def decoded(self, white: float) -> "Channel":
        """The light that gave these sRGB samples, on the same scale up to the user's `white`."""
        white /= self.data_unit
        # The curve makes noise that is even in the samples grow about as photon noise does. The
        # two are matched at the photographer's middle grey.
        typical = encoding.to_samples(np.array(0.18))
        variance = float(self.noise.variance(white * typical))
        gain = variance * encoding.slope(typical) ** 2 / (white * encoding.to_light(typical))
        noise = replace(
            self.noise,
            sigma=2 * math.sqrt(variance) * float(encoding.slope(np.array(0.0))),
            gain=float(gain),
            offset=0,
            curve=(),
        )
        return replace(
            self, data=white * encoding.to_light(self.data / white), noise=noise, white=white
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
            scaled = self.white * encoding.to_light(scaled / self.white)
        if self.variation is not None:
            scaled -= self.variation / self.operator.response
        return self.extend(scaled)

    def to_frame(self, scene: Array) -> Array:
        """The inverse of `to_scene`, which overwrites `scene`."""
        frame = scene[self.operator.frame]
        if self.variation is not None:
            frame += self.variation / self.operator.response
        if self.white:
            frame[...] = self.white * encoding.to_samples(frame / self.white)
        # An overflow is reported as a result that is not finite.
        with np.errstate(over="ignore"):
            return np.multiply(frame, np.float64(self.scene_unit), out=frame)
