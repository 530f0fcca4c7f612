"""Which channels of a job are restored together."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from solvers.compute.crops import Box, pick_crop
from solvers.compute.filling import fill_missing
from solvers.compute.layout import Layout
from solvers.estimation.planes.kinship import families
from solvers.parallel import serial_blas
from solvers.result import Array

Together = bool | Literal["auto"] | None

MOST_FRAMES, MOST_BANDS = 32, 256
"""A longer series is cut into equal runs, which bounds the memory and keeps the time linear."""
MANY_BANDS = 8
"""So many predict each other well enough to show their noise."""
# A sample counts for at most this many times the range of the others.
_FARTHEST = 10
# The crop from which a run is judged has so many samples in each plane, and in all.
_SAMPLE, _WHOLE_SAMPLE = 1 << 16, 1 << 21


class Relations:
    """`absent` gives a channel's missing samples, and the roles are those of `Layout.role`.

    Attributes:
        axis: The role of the axis along which planes are shared, if any. It is never the colours'.
    """

    def __init__(
        self,
        asked: Together,
        volumes: Sequence[Array],
        absent: Callable[[int], Array],
        layout: Layout,
        colour: int | None,
        time: int | None,
    ) -> None:
        self.asked, self.layout, self._volumes, self._absent = asked, layout, volumes, absent
        lengths, self.time = layout.channel_shape, time
        self.colour = colour if colour not in (None, time) and lengths[colour or 0] == 3 else None
        self.axis = max(
            (role for role in range(len(lengths)) if role != self.colour and asked),
            key=lambda role: (
                max(lengths[role], MANY_BANDS - 0.5) if role == time else lengths[role]
            ),
            default=None,
        )
        self._families: dict[tuple[int, ...], list[list[int]]] = {}

    @property
    def is_series(self) -> bool:
        return self.axis is not None and self.axis == self.time

    @property
    def longest(self) -> int:
        """The most planes that are shared at once."""
        return len(self._run(0, self.axis))

    @property
    def shared_axis(self) -> tuple[int, int] | None:
        """The data's axis along which planes are shared, and the longest run that it may have."""
        if self.axis is None:
            return None
        return self.layout.channel_axes[self.axis], MOST_FRAMES if self.is_series else MOST_BANDS

    @property
    def is_lapse(self) -> bool:
        """Whether the frames of a time-lapse of pictures share their patches."""
        is_shared = self.is_series or (self.asked is None and self.time is not None)
        return is_shared and len(self.layout.spatial_shape) == 2

    @property
    def largest_bundle(self) -> int:
        """The most colours and frames that share their patches, whatever the data are like."""
        frames = len(self._run(0, self.time if self.is_lapse else None))
        return frames * (1 if self.colour is None or self.asked is False else 3)

    @property
    def joins_colours(self) -> bool:
        is_wanted = self._is_related if self.asked == "auto" else self.asked is not False
        return self.colour is not None and is_wanted

    @property
    def chosen(self) -> dict[str, bool]:
        is_open = self.asked == "auto" and (self.layout.channels > 1 or self.is_series)
        return {"together": self._is_related} if is_open else {}

    @functools.cached_property
    def _is_related(self) -> bool:
        roles, indices = (self.colour, self.axis), range(self.layout.channels)
        runs = (self._run(index, role) for role in roles for index in indices)
        return self.is_series or any(len(f) > 1 for run in runs for f in self._families_in(run))

    def family(self, index: int) -> list[int]:
        """The channels that channel `index` is shared with, itself among them.

        The frames of a series are presumed to be related. Bands have to show that they are.
        """
        run = self._run(index, self.axis)
        return run if self.is_series else next(f for f in self._families_in(run) if index in f)

    def neighbourhood(self, index: int) -> int | None:
        """The first of the planes that are so like this one that one search serves them all."""
        if self.is_series:
            return self.layout.along(index, self.axis)[0]
        family = self.family(index)
        return (
            family[family.index(index) // MANY_BANDS * MANY_BANDS]
            if len(family) >= MANY_BANDS
            else None
        )

    def bundles(self, with_bands: bool = False) -> list[Array]:
        """The channels that share their patches, each bundle as colours by time points.

        If it is `with_bands`, a family that is no time-lapse of pictures takes the colours' place.
        """
        bundles, done = [], set[int]()
        for index in (index for index in range(self.layout.channels) if index not in done):
            if self.joins_colours:
                planes = self.layout.along(index, self.colour)
            else:
                planes = self.family(index) if with_bands and not self.is_lapse else [index]
            time = self.time if self.is_lapse else None
            bundles.append(np.array([self._run(plane, time) for plane in planes]))
            done.update(bundles[-1].ravel().tolist())
        return bundles

    def read(self, indices: Sequence[int], box: Box = ()) -> tuple[Array, Array]:
        """These planes with 0 in their gaps, and where they were seen.

        Samples far beyond the range of a plane are clipped, since they would drown the rest.
        """
        seen = np.array([~self._absent(index)[box] for index in indices])
        planes = np.zeros(seen.shape)
        for plane, mask, index in zip(planes, seen, indices, strict=True):
            if (samples := self._volumes[index][box][mask].astype(float)).size:
                low, high = np.quantile(samples[:: samples.size >> 16 | 1], [0.001, 0.999])
                reach = _FARTHEST * (high - low) or math.inf
                plane[mask] = samples.clip(low - reach, high + reach)
        return planes, seen

    def crop(self, indices: Sequence[int]) -> Box:
        """The place with the most detail in the middle one of these planes."""
        [plane], [seen] = self.read([indices[len(indices) // 2]])
        size = min(_SAMPLE, _WHOLE_SAMPLE // len(indices))
        return pick_crop(plane / (np.abs(plane).max() or 1), seen, size, "most_detailed")

    def _run(self, index: int, role: int | None) -> list[int]:
        line = self.layout.along(index, role)
        count = math.ceil(len(line) / (MOST_FRAMES if role == self.time else MOST_BANDS))
        return next(run.tolist() for run in np.array_split(line, count) if index in run)

    def _families_in(self, run: list[int]) -> list[list[int]]:
        if len(run) == 1:
            return [run]
        if (key := tuple(run)) not in self._families:
            planes, seen = self.read(run, self.crop(run))
            for plane, mask in zip(planes, seen, strict=True):
                plane[...] = (
                    fill_missing(plane, mask) / (np.abs(plane).max() or 1) if mask.any() else 0
                )
            with serial_blas():
                self._families[key] = [[run[i] for i in own] for own in families(planes)]
        return self._families[key]
