"""Checks an image solver's inputs against each other, and hands them out a channel at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import binary_unit, numeric
from solvers.channel import Channel
from solvers.errors import InputError
from solvers.imaging.forward import ForwardArguments, ForwardModel
from solvers.imaging.noise import NoiseArguments
from solvers.layout import ChannelAxis, Layout
from solvers.noise.model import Noise
from solvers.parallel import blocks
from solvers.result import Array
from solvers.stages import PlainArray
from solvers.tuning.noise import GivenNoise, settle_noise
from solvers.tuning.screening import find_faults

# The checks look at about this many samples at a time, which affects only speed and memory.
_SLAB = 1 << 21


@dataclass(frozen=True)
class Calibration:
    """What the plan stage has learned of how one channel was measured, in the user's units.

    Attributes:
        faulty: The flat indices of the samples that were found faulty, and count as missing.
    """

    noise: Noise
    chosen: dict[str, Any] = field(default_factory=dict)
    faulty: PlainArray = field(default_factory=lambda: np.empty(0))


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
        screen: bool | Sequence[bool | None] | None = None,
        screen_by_default: bool = False,
        channel_axis: ChannelAxis = None,
        dtype: str = "float32",
    ) -> None:
        samples = numeric("data", data)
        self.layout = layout = Layout.of(samples, channel_axis)
        self.dtype, self._data = dtype, layout.volumes(samples)
        self.forward = ForwardModel(forward or ForwardArguments(), layout, dtype)
        self.noises = (noise or NoiseArguments()).per_channel(layout)
        self._screens, self._screen_by_default = (
            layout.per_channel("screen", screen),
            screen_by_default,
        )
        self._marked = None if missing is None else layout.volumes(layout.align_mask(missing))
        self._deviations: list[Array] | None = None
        if sigma_map is not None:
            if any(noise.sigma is not None or noise.family == "poisson" for noise in self.noises):
                message = "Input 'sigma_map' excludes 'sigma', 'gain' and poisson noise."
                raise InputError("conflict", message)
            self._deviations = layout.volumes(
                layout.align("sigma_map", numeric("sigma_map", sigma_map))
            )
        self.missing_samples = sum(map(self._count_missing, range(layout.channels)))

    def scene_input(self, name: str, value: ArrayLike) -> list[Array]:
        """Check an input that is shaped like the result, and return its channels."""
        array = numeric(name, value)
        if not (np.isfinite(array.min()) and np.isfinite(array.max())):
            raise InputError("bad_values", f"Input {name!r} holds NaN or infinity.")
        layout = self.forward.result_layout
        return layout.volumes(layout.align(name, array))

    def sizes(self) -> tuple[float, int, int]:
        """The bytes of the result, operator and weights together; of one scene; of one frame."""
        operators = map(self.forward.operator, range(self.layout.channels))
        memory, scene = np.max([(o.memory(), math.prod(o.scene_shape)) for o in operators], axis=0)
        width = np.dtype(self.dtype).itemsize
        frame = width * math.prod(self.layout.spatial_shape)
        weighted = bool(self.missing_samples or self._deviations)
        fixed = (
            width * math.prod(self.forward.result_layout.shape)
            + memory
            + frame * (0.25 + 3 * weighted)
        )
        return float(fixed), width * int(scene), frame

    def calibrate(
        self, index: int, given: GivenNoise | None = None, screen: bool | None = None
    ) -> Calibration:
        """Find the faulty samples and the noise of channel `index`.

        `given` replaces what the user said of the noise, and `screen` replaces `screen_by_default`.
        """
        given, asked = given or self.noises[index], self._screens[index]
        by_default = (
            self._screen_by_default if screen is None else screen
        ) and not self._deviations
        found = Calibration(Noise(0))
        if self.forward.operator(index).blurs and (by_default if asked is None else asked):
            faulty = np.flatnonzero(find_faults(self._convert(index, found)))
            found = Calibration(
                Noise(0), {"screen": True} if faulty.size and not asked else {}, faulty
            )
        if self._deviations:
            channel = self._convert(index, found)
            sigma = channel.noise.sigma * channel.data_unit
            return replace(found, noise=Noise(sigma, correlation=given.correlation or 0.0))
        if given.family == "gaussian" and given.sigma is not None and given.correlation is not None:
            chosen = {"noise": "gaussian"} if given.noise == "auto" else {}
            return Calibration(
                Noise(given.sigma, 0, 0, given.correlation), chosen | found.chosen, found.faulty
            )
        noise, chosen = settle_noise(self._convert(index, found), given)
        return Calibration(noise, chosen | found.chosen, found.faulty)

    def channel(self, index: int, calibration: Calibration | None = None) -> Channel:
        """Channel `index` in working units. Without a `calibration`, it is calibrated first."""
        calibration = calibration or self.calibrate(index)
        channel = self._convert(index, calibration)
        if background := self.noises[index].background:
            seen = True if channel.weights is None else channel.weights > 0
            np.subtract(channel.data, background / channel.data_unit, out=channel.data, where=seen)
        return replace(
            channel,
            noise=calibration.noise.scaled(1 / channel.data_unit),
            chosen=calibration.chosen,
            screened=calibration.faulty.size,
        )

    def _convert(self, index: int, calibration: Calibration) -> Channel:
        """The channel with its background still in it, and no noise but that of `sigma_map`."""
        raw, absent, weights, sigma = self._data[index], self._absent(index), None, 0.0
        raw = np.where(absent, 0, raw) if absent.any() else raw
        unit = binary_unit(
            max(float(raw.max()), -float(raw.min()), abs(self.noises[index].background or 0))
        )
        data = np.multiply(raw, np.float64(1 / unit), out=np.empty(raw.shape, self.dtype))
        faulty = calibration.faulty.astype(np.intp)
        data.flat[faulty], absent.flat[faulty] = 0, True
        if self._deviations:
            deviations = np.where(absent, np.inf, self._deviations[index].astype(np.float64))
            sigma = math.sqrt(np.mean(deviations[~absent] ** 2))
            weights = ((sigma / deviations) ** 2).astype(self.dtype, order="C")
        elif absent.any():
            weights = (~absent).astype(self.dtype, order="C")
        return Channel(data, weights, Noise(sigma / unit), self.forward.operator(index), unit)

    def _absent(self, index: int, slab: tuple[slice, ...] = ()) -> Array:
        absent = ~np.isfinite(self._data[index][slab])
        if self._marked:
            absent |= self._marked[index][slab] != 0
        if self._deviations:
            absent |= ~np.isfinite(self._deviations[index][slab])
        return absent

    def _count_missing(self, index: int) -> int:
        count = 0
        for slab in _slabs(self._data[index]):
            absent = self._absent(index, slab)
            count += int(np.count_nonzero(absent))
            if self._deviations and ((self._deviations[index][slab] <= 0) & ~absent).any():
                message = "Input 'sigma_map' must be positive wherever a sample is not missing."
                raise InputError("bad_values", message)
        if count == self._data[index].size:
            where = f" in channel {index}" if self.layout.channels > 1 else ""
            raise InputError(
                "all_missing",
                f"Every sample of 'data' is missing{where}. In 'missing', non-zero marks the "
                "samples to ignore; NaN and infinity in the data count as missing too.",
            )
        return count


def _slabs(volume: Array) -> Iterator[tuple[slice, ...]]:
    axis = int(np.argmax(volume.shape))
    for part in blocks(volume.shape[axis], _SLAB * volume.shape[axis] // volume.size):
        yield (*[slice(None)] * axis, part)
