"""Checks an image solver's inputs against each other, and hands them out a channel at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import binary_unit, numeric
from solvers.channel import Channel
from solvers.compute import allowance
from solvers.compute.layout import ChannelAxis, Layout, Window
from solvers.errors import InputError
from solvers.estimation.inspection import Reader
from solvers.estimation.noise.settling import GivenNoise
from solvers.imaging.forward import ForwardArguments, ForwardModel
from solvers.imaging.noise import NoiseArguments, Survey
from solvers.imaging.relations import Relations, Together
from solvers.imaging.sharing import Sharing, with_shared
from solvers.noise.model import Noise
from solvers.parallel import blocks
from solvers.result import Array
from solvers.selection.calibration import Calibration, Estimable, calibrate, calibrated, localised

__all__ = ["Calibration", "Estimable", "Observation"]

# The checks look at about this many samples at a time, which affects only speed and memory.
_SLAB = 1 << 21


class Observation:
    """What was measured, and how. Raises `InputError` for whatever does not fit together.

    Attributes:
        samples: The data as they were sent.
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
        screen: Any = None,
        screen_by_default: bool = False,
        channel_axis: ChannelAxis = None,
        dtype: str = "float32",
        colour_axis: int | Literal["auto"] | None = None,
        time_axis: int | None = None,
        together: Together = None,
    ) -> None:
        samples = numeric("data", data)
        self.layout = layout = Layout.of(samples, channel_axis)
        # Each channel has its views and settings, and an operator has indices along each axis.
        allowance.keep(2000 * layout.channels + 64 * max(layout.spatial_shape))
        self.dtype, self._data, self.samples = dtype, layout.volumes(samples), samples
        self.forward = ForwardModel(forward or ForwardArguments(), layout, dtype)
        self.noises = (noise or NoiseArguments()).per_channel(layout)
        self._screens = layout.per_channel("screen", screen)
        self._screen_by_default = screen_by_default
        self._marked = None if missing is None else layout.volumes(layout.align_mask(missing))
        self._deviations: list[Array] | None = None
        if sigma_map is not None:
            if any(noise.sigma is not None or noise.family == "poisson" for noise in self.noises):
                message = "Input 'sigma_map' excludes 'sigma', 'gain' and poisson noise."
                raise InputError("conflict", message)
            self._deviations = layout.volumes(
                layout.align("sigma_map", numeric("sigma_map", sigma_map))
            )
        # No bound method: the survey would close a cycle, which keeps the data after their job.
        self._absent = partial(_absent, self._data, self._marked, self._deviations)
        self.missing_samples = sum(map(self._count_missing, range(layout.channels)))
        roles = layout.colour_role(colour_axis, time_axis), layout.role("time_axis", time_axis)
        if together is True and (self._deviations or (forward and forward.operator is not None)):
            raise InputError(
                "conflict", "Parameter 'together' excludes 'sigma_map' and 'operator'."
            )
        if self._deviations or (forward and forward.operator is not None):
            together = together and None
        self.relations = Relations(together, self._data, self._absent, layout, *roles)
        self.survey = Survey(self._data, self._absent, self.relations)
        self.sharing = Sharing(self.relations, self.survey, self._data)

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
        result = width * math.prod(self.forward.result_layout.shape)
        result *= 1 + self.forward.may_have_points
        fixed = result + memory + frame * (0.25 + 3 * weighted)
        fixed += self.sharing.memory()
        return float(fixed), width * int(scene), frame

    def calibrate(
        self,
        index: int,
        given: GivenNoise | None = None,
        latitude: Estimable | None = None,
        psf: Array | None = None,
        pulse: Callable[[], object] = lambda: None,
    ) -> Calibration:
        """Learn how channel `index` was measured.

        `given` replaces what was said of its noise, and `psf` is one that was found for it.
        `pulse` is called after each long step.
        """
        given, asked = given or self.noises[index], self._screens[index]
        latitude = latitude or Estimable(screen="auto" if self._screen_by_default else False)
        if asked is not None or self._deviations:
            latitude = latitude._replace(screen=asked or False)
        raw = self._raw(index) if psf is None else self._raw(index).with_psf(psf)
        axes = len(self.layout.spatial_shape)
        found = calibrate(raw, given, self._measure(index, raw), latitude, axes, pulse)
        chosen = self.forward.chosen[index] | found.chosen
        return replace(found, psf=psf if found.psf is None else found.psf, chosen=chosen)

    def volume(self, index: int) -> Array:
        """Channel `index` as it was sent."""
        return self._data[index]

    def localise(self, index: int, shared: Calibration, window: Window | None) -> Calibration:
        """The calibration of a sample of the job, for channel `index` of this tile."""
        raw = self._raw(index)
        blurred = raw if shared.psf is None else raw.with_psf(shared.psf)
        return localised(raw, shared, self._measure(index, blurred), window)

    def _measure(self, index: int, raw: Channel) -> Reader:
        return partial(self.survey.measure, index, raw.psf if raw.is_blurred else None)

    def mean(self, indices: Sequence[int]) -> Channel:
        """The mean of these channels as they were sent, which lacks what any of them lacks."""
        first = self._raw(indices[0])
        data, seen = first.data, first.mask
        for other in map(self._raw, indices[1:]):
            data += other.data * (other.data_unit / first.data_unit)
            seen &= other.mask
        if not seen.any():
            return self._raw(indices[0])
        weights = None if seen.all() else seen.astype(data.dtype)
        return replace(first, data=data * seen / len(indices), weights=weights)

    def channel(
        self, index: int, calibration: Calibration | None = None, alone: bool = False
    ) -> Channel:
        """Channel `index` in working units. Without a `calibration`, it is calibrated first.

        Unless it is wanted `alone`, related planes have taken out some of its noise.
        """
        calibration, raw = calibration or self.calibrate(index), self._raw(index)
        if shared := None if alone else self.sharing.of(index):
            raw = with_shared(raw, shared, calibration)
            calibration = replace(calibration, noise=calibration.noise.lessened(raw.noise_left))
        return calibrated(raw, calibration, self.noises[index].background or 0.0)

    def _raw(self, index: int) -> Channel:
        """The channel with its background still in it, and no noise but that of `sigma_map`."""
        raw, absent, weights, sigma = self._data[index], self._absent(index), None, 0.0
        raw = np.where(absent, 0, raw) if absent.any() else raw
        background = self.noises[index].background
        unit = binary_unit(max(float(raw.max()), -float(raw.min()), abs(background or 0)))
        data = np.multiply(raw, np.float64(1 / unit), out=np.empty(raw.shape, self.dtype))
        if self._deviations:
            deviations = np.where(absent, np.inf, self._deviations[index].astype(np.float64))
            sigma = math.sqrt(np.mean(deviations[~absent] ** 2))
            weights = ((sigma / deviations) ** 2).astype(self.dtype, order="C")
        elif absent.any():
            weights = (~absent).astype(self.dtype, order="C")
        return Channel(data, weights, Noise(sigma / unit), self.forward.operator(index), unit)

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


def _absent(
    data: list[Array],
    marked: list[Array] | None,
    deviations: list[Array] | None,
    index: int,
    slab: tuple[slice, ...] = (),
) -> Array:
    absent = ~np.isfinite(data[index][slab])
    if marked:
        absent |= marked[index][slab] != 0
    if deviations:
        absent |= ~np.isfinite(deviations[index][slab])
    return absent


def _slabs(volume: Array) -> Iterator[tuple[slice, ...]]:
    axis = int(np.argmax(volume.shape))
    for part in blocks(volume.shape[axis], _SLAB * volume.shape[axis] // volume.size):
        yield (*[slice(None)] * axis, part)
