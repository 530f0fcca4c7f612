"""Checks an image solver's inputs against each other, and hands them out a channel at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import binary_unit, numeric
from solvers.errors import InputError
from solvers.imaging.arguments import ChannelAxis, Screen
from solvers.imaging.forward import ForwardArguments, ForwardModel
from solvers.imaging.layout import Layout
from solvers.imaging.noise import NoiseArguments
from solvers.imaging.screening import find_faults
from solvers.noise.model import Noise
from solvers.operators.interface import Operator
from solvers.operators.matrix import Matrix
from solvers.result import Array


@dataclass(frozen=True)
class Channel:
    """One channel's problem, in working units, where the data and the operator are of order 1.

    Attributes:
        data: The samples less the background, over `data_unit`, with 0 for the missing ones.
        weights: Under `sigma_map`, the mean variance over each sample's own; and 0 for a missing
            one. None when that would be 1 everywhere.
        noise: Under `sigma_map`, its sigma is the root of that mean variance.
        psf: The PSF, if the operator is a convolution.
        chosen: The parameters of the noise that came from the data, in the user's units.
        screened: How many samples were found faulty, and count as missing.
    """

    data: Array
    weights: Array | None
    noise: Noise
    operator: Operator
    psf: Array | None
    data_unit: float
    chosen: Mapping[str, Any]
    screened: int = 0

    @property
    def response(self) -> float:
        """What the operator makes of a flat scene of 1; or 0, where that is no flat image."""
        if self.psf is None:
            return float(not self.explicit)
        response = float(self.psf.sum()) / self.operator.gain
        return response if abs(response) >= 0.1 else 0.0

    @property
    def scene_unit(self) -> float:
        """What 1 in the working scene is worth to the user."""
        return self.data_unit / self.operator.gain

    @property
    def explicit(self) -> bool:
        """Whether the forward model is an explicit operator, so that the data are no image."""
        return isinstance(self.operator, Matrix)

    @property
    def seen(self) -> Array:
        """The samples that are not missing, flat."""
        return self.data.ravel() if self.weights is None else self.data[self.weights > 0]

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

    def write_frame(self, scene: Array, out: Array) -> None:
        """The inverse of `to_scene`."""
        # An overflow is reported as a result that is not finite.
        with np.errstate(over="ignore"):
            np.multiply(scene[self.operator.frame], np.float64(self.scene_unit), out=out)


class Observation:
    """What was measured, and how. Raises `InputError` for whatever does not fit together.

    Attributes:
        layout: That of the data.
        missing_samples: How many samples are missing, over all channels.
    """

    def __init__(
        self,
        data: ArrayLike,
        forward: ForwardArguments | None = None,
        noise: NoiseArguments | None = None,
        *,
        missing: ArrayLike | None = None,
        sigma_map: ArrayLike | None = None,
        screen: Screen = None,
        screen_by_default: bool = False,
        channel_axis: ChannelAxis = None,
        dtype: str = "float32",
    ) -> None:
        samples = numeric("data", data)
        self.layout, self.dtype = Layout.of(samples, channel_axis), dtype
        self._data = self.layout.volumes(samples)
        self.forward = ForwardModel(forward or ForwardArguments(), self.layout, dtype)
        self.noises = (noise or NoiseArguments()).per_channel(self.layout)
        self._settled: dict[int, tuple[Noise, dict[str, Any]]] = {}
        self._screens = self.layout.per_channel("screen", screen)
        self._screen_by_default = screen_by_default and sigma_map is None

        absent = ~np.isfinite(samples)
        if missing is not None:
            absent |= read_mask(missing, self.layout)
        self._deviations: list[Array] | None = None
        if sigma_map is not None:
            if any(noise.sigma is not None or noise.kind == "poisson" for noise in self.noises):
                message = "Input 'sigma_map' excludes 'sigma', 'gain' and poisson noise."
                raise InputError("conflict", message)
            deviations = self.layout.align("sigma_map", numeric("sigma_map", sigma_map))
            absent |= ~np.isfinite(deviations)
            if ((deviations <= 0) & ~absent).any():
                message = "Input 'sigma_map' must be positive wherever a sample is not missing."
                raise InputError("bad_values", message)
            self._deviations = self.layout.volumes(deviations)
        self._absent = self.layout.volumes(absent)
        self.missing_samples = int(np.count_nonzero(absent))
        _require_samples(self._absent)

    def scene_input(self, name: str, value: ArrayLike) -> list[Array]:
        """Check an input that is shaped like the result, and return its channels."""
        array = numeric(name, value)
        if not np.isfinite(array).all():
            raise InputError("bad_values", f"Input {name!r} holds NaN or infinity.")
        layout = self.forward.result_layout
        return layout.volumes(layout.align(name, array))

    def channel(self, index: int) -> Channel:
        """Convert channel `index` to working units, and settle its noise."""
        raw, absent, given = self._data[index], self._absent[index], self.noises[index]
        weights = None
        if absent.any():
            raw, weights = np.where(absent, 0, raw), (~absent).astype(self.dtype, order="C")
        background = given.background or 0.0
        unit = binary_unit(max(float(raw.max()), -float(raw.min()), abs(background)))
        data = np.multiply(raw, np.float64(1 / unit), out=np.empty(raw.shape, self.dtype))

        operator, psf = self.forward.channel(index)
        faulty, wish = 0, self._screens[index]
        if psf is not None and (self._screen_by_default if wish is None else wish):
            faults = find_faults(data, ~absent, psf)
            if faulty := int(np.count_nonzero(faults)):
                data[faults], absent = 0, absent | faults
                weights = (~absent).astype(self.dtype, order="C")
        if self._deviations is not None:
            deviations = np.where(absent, np.inf, self._deviations[index].astype(np.float64))
            sigma = math.sqrt(np.mean(deviations[~absent] ** 2))
            weights = ((sigma / deviations) ** 2).astype(self.dtype, order="C")
            self._settled[index] = Noise(sigma / unit, correlation=given.correlation or 0.0), {}
        elif index not in self._settled:
            self._settled[index] = given.settle(data, weights, psf, unit, not self.forward.explicit)
        if background:
            np.subtract(data, background / unit, out=data, where=~absent)
        noise, chosen = self._settled[index]
        if faulty and wish is None:
            chosen = chosen | {"screen": True}
        return Channel(data, weights, noise, operator, psf, unit, chosen, faulty)


def read_mask(missing: ArrayLike, layout: Layout) -> Array:
    """The input `missing` as booleans in the data's shape. A colour picture marks whole pixels."""
    mask: Any = numeric("missing", missing) != 0
    coloured = mask.shape in ((*layout.spatial_shape, 3), (*layout.spatial_shape, 4))
    if coloured and mask.shape != layout.shape:
        mask = mask[..., :3].any(axis=-1)
    return layout.align("missing", mask)


def _require_samples(absent: Sequence[Array]) -> None:
    for index, volume in enumerate(absent):
        if volume.all():
            where = f" in channel {index}" if len(absent) > 1 else ""
            raise InputError(
                "all_missing",
                f"Every sample of 'data' is missing{where}. In 'missing', non-zero marks the "
                "samples to ignore; NaN and infinity in the data count as missing too.",
            )
