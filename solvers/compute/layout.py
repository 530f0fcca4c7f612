"""Which axes of an array are channels, and how to take it apart into volumes and rebuild it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from solvers.arrays import numeric
from solvers.errors import InputError
from solvers.result import Array, Shape

ChannelAxis = int | tuple[int, ...] | None
Row = TypeVar("Row", bound=Any)


class Window(NamedTuple):
    """Where a volume begins within a larger one, and the shape of that one."""

    corner: Shape
    whole: Shape


@dataclass(frozen=True)
class Layout:
    """The shape of the data, and its channel axes. Channels are numbered in C order."""

    shape: Shape
    channel_axes: tuple[int, ...]

    @classmethod
    def of(cls, data: Array, channel_axis: ChannelAxis) -> "Layout":
        """Check `channel_axis` against `data`."""
        given = () if channel_axis is None else np.atleast_1d(channel_axis).tolist()
        axes = {axis % data.ndim for axis in given if -data.ndim <= axis < data.ndim}
        if len(axes) != len(given):
            message = f"channel_axis {channel_axis} does not fit data of shape {data.shape}."
            raise InputError("bad_shape", message)
        if not 1 <= data.ndim - len(axes) <= 3:
            raise InputError(
                "bad_shape",
                f"Input 'data' has shape {data.shape}, with {data.ndim - len(axes)} spatial axes; "
                "it must have 1 to 3. Say which axes are channels or time.",
            )
        return cls(data.shape, tuple(sorted(axes)))

    @property
    def spatial_shape(self) -> Shape:
        return tuple(n for axis, n in enumerate(self.shape) if axis not in self.channel_axes)

    @property
    def channel_shape(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.channel_axes)

    @property
    def channels(self) -> int:
        return math.prod(self.channel_shape)

    def role(self, name: str, axis: int | None) -> int | None:
        """The place among the channel axes of the one that the argument `name` points to."""
        if axis is None:
            return None
        if abs(axis + 0.5) > len(self.shape) or axis % len(self.shape) not in self.channel_axes:
            message = f"{name} {axis} must be one of the axes that channel_axis names."
            raise InputError("bad_shape", message)
        return self.channel_axes.index(axis % len(self.shape))

    def colour_role(
        self, axis: int | Literal["auto"] | None, time_axis: int | None = None
    ) -> int | None:
        """As `role`. `auto` follows the custom that a picture's colours are its last axis."""
        if axis == "auto":
            is_picture = len(self.spatial_shape) == 2 and self.shape[-1] == 3
            is_picture &= time_axis not in (-1, len(self.shape) - 1)
            axis = -1 if is_picture and len(self.shape) - 1 in self.channel_axes else None
        return self.role("colour_axis", axis)

    def along(self, index: int, role: int | None) -> list[int]:
        """The channels that differ from channel `index` only along that one of the channel axes."""
        if role is None:
            return [index]
        place: list[Any] = list(np.unravel_index(index, self.channel_shape))
        place[role] = np.arange(self.channel_shape[role])
        return list(np.ravel_multi_index(place, self.channel_shape).tolist())

    def with_spatial_shape(self, shape: Shape) -> "Layout":
        """The layout of other images with the same channels."""
        if len(shape) == len(self.spatial_shape):
            lengths = iter(shape)
            full = [
                n if a in self.channel_axes else next(lengths) for a, n in enumerate(self.shape)
            ]
            return Layout(tuple(full), self.channel_axes)
        count = len(self.channel_axes)
        if 0 in self.channel_axes:
            return Layout(self.channel_shape + shape, tuple(range(count)))
        return Layout(shape + self.channel_shape, tuple(range(len(shape), len(shape) + count)))

    def volumes(self, array: Array) -> list[Array]:
        """A 3-D view of each channel of `array`, which has all of this layout's axes."""
        front = np.moveaxis(array, self.channel_axes, range(len(self.channel_axes)))
        spatial = front.shape[len(self.channel_axes) :]
        if front.shape != self.channel_shape + spatial:
            front = np.broadcast_to(front, self.channel_shape + spatial)
        return [front[i].reshape(volume_shape(spatial)) for i in np.ndindex(self.channel_shape)]

    def assemble(self, volumes: Array) -> Array:
        """The inverse of `volumes`, for a stack of one for each channel, or one for all."""
        channels = self.channel_shape if len(volumes) > 1 else (1,) * len(self.channel_axes)
        front = volumes.reshape(*channels, *volumes.shape[-len(self.spatial_shape) :])
        return np.moveaxis(front, range(len(channels)), self.channel_axes).copy()

    def align(self, name: str, array: Array) -> Array:
        """View the input `name`, given for one channel or for all, in the data's shape."""
        aligned = array
        if _without_ones(array.shape) == _without_ones(self.spatial_shape):
            aligned = np.expand_dims(array.reshape(self.spatial_shape), self.channel_axes)
        if aligned.ndim != len(self.shape) or any(
            n != full and not (n == 1 and axis in self.channel_axes)
            for axis, (n, full) in enumerate(zip(aligned.shape, self.shape, strict=True))
        ):
            wanted = " or ".join(map(str, dict.fromkeys([self.shape, self.spatial_shape])))
            message = f"Input {name!r} has shape {array.shape}, but must have shape {wanted}."
            raise InputError("bad_shape", message)
        return np.broadcast_to(aligned, self.shape)

    def align_mask(self, missing: Any) -> Array:
        """The input `missing` in the data's shape. A colour picture marks whole pixels."""
        mask = numeric("missing", missing)
        coloured = mask.shape in ((*self.spatial_shape, 3), (*self.spatial_shape, 4))
        if coloured and mask.shape != self.shape:
            mask = np.asarray(mask[..., :3].any(axis=-1))
        return self.align("missing", mask)

    def per_channel(self, name: str, value: Any) -> list[Any]:
        """The parameter `name`, given once or for each channel, for each channel."""
        if isinstance(value, str) or not isinstance(value, Sequence):
            return [value] * self.channels
        if len(value) != self.channels:
            raise InputError(
                "invalid_parameter",
                f"Parameter {name!r} has {len(value)} values, but the data have {self.channels} "
                "channel(s). Give one value, or one for each channel.",
            )
        return list(value)

    def split(self, row: type[Row], arguments: object) -> list[Row]:
        """As `pick`, for each channel."""
        columns = [self.per_channel(name, getattr(arguments, name)) for name in row._fields]
        return [row(*values) for values in zip(*columns, strict=True)]


def pick(row: type[Row], arguments: object) -> Row:
    """The named tuple `row` of those `arguments` that have its fields' names."""
    return row(*(getattr(arguments, name) for name in row._fields))


def merge(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """One table from those of each channel: a lone channel's, or else lists with None for gaps."""
    if len(tables) == 1:
        return dict(tables[0])
    names = dict.fromkeys(name for table in tables for name in table)
    return {name: [table.get(name) for table in tables] for name in names}


def volume_shape(shape: Sequence[int]) -> Shape:
    """`shape` with leading ones that bring it to three axes."""
    return (1,) * (3 - len(shape)) + tuple(shape)


def _without_ones(shape: Shape) -> Shape:
    return tuple(n for n in shape if n != 1)
