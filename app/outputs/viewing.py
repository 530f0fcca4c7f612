"""What an interactive viewer needs of an array: an overview, and its values plane by plane."""

import math
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from app.documents.problems import Problem
from app.outputs.binning import binned, real
from solvers.compute import allowance
from worker.dataset import AXES, Array, Dataset, spatial_axes
from worker.lazy import SLAB, Box, Lazy, slabs

# The overview reads about this many samples of each channel, and of at most so many channels.
_SAMPLES, _MOST_CHANNELS = 1 << 21, 32
_MOST_VALUES = 1 << 23
_CROPS = 4
# The samples themselves, those that are finite as doubles, and the copy that is sorted.
_BYTES_PER_SAMPLE = 32
_RGB = ("Red", "Green", "Blue"), ("#ff0000", "#00ff00", "#0000ff")
_PALETTE = ("#00ff00", "#ff00ff", "#00bfff", "#ffbf00", "#ff4040", "#ffffff")


class ChannelView(BaseModel):
    """A channel, and the values that should be black and white throughout the stack."""

    name: str
    colour: str
    low: float
    high: float


class Overview(BaseModel):
    """An array as times, channels, planes, rows and columns. An alpha channel is left out."""

    sizes: dict[str, int]
    is_colour: bool
    channels: list[ChannelView]
    richest_plane: int = Field(description="The plane along Z with the most signal.")
    voxel_size: dict[str, float]
    unit: str | None


class Cut(BaseModel):
    """Part of a plane. `xz` is the side view through row `y`; `max` is the projection along Z."""

    view: Literal["xy", "max", "xz"] = "xy"
    t: int = Field(0, ge=0)
    z: int = Field(0, ge=0)
    y: int = Field(0, ge=0)
    channel: list[int] = Field([0], max_length=8)
    top: int = Field(0, ge=0)
    left: int = Field(0, ge=0)
    bottom: int | None = Field(None, ge=1)
    right: int | None = Field(None, ge=1)
    step: int = Field(
        1, ge=1, le=4096, description="Each value is the mean of a square of this side."
    )
    exact: bool = Field(False, description="Asks for float64 in place of float32.")


def overview(dataset: Dataset, is_components: bool) -> Overview:
    stack, meta = _as_stack(dataset), dataset.meta
    count = stack.shape[1]
    is_colour = meta.colour and count == 3
    numbered = [f"{'Component' if is_components else 'Channel'} {n + 1}" for n in range(count)]
    names = _RGB[0] if is_colour else _fitting(meta.channel_names, count) or numbered
    colours = _RGB[1] if is_colour else _fitting(meta.channel_colours, count) or _PALETTE
    times = _thinned(stack)
    if is_colour or count > _MOST_CHANNELS:
        whole = _window(times)
        windows = [(0.0, 255.0) if is_colour and meta.source_dtype == "uint8" else whole] * count
    else:
        windows = [_window(times[:, index]) for index in range(count)]
    planes = np.nan_to_num(real(times[0]), posinf=0, neginf=0)
    return Overview(
        sizes=dict(zip(AXES, stack.shape, strict=True)),
        is_colour=is_colour,
        channels=[
            ChannelView(name=name, colour=colours[index % len(colours)], low=low, high=high)
            for index, (name, (low, high)) in enumerate(zip(names, windows, strict=True))
        ],
        richest_plane=int(np.argmax(planes.std(axis=(2, 3), dtype=float).sum(axis=0))),
        voxel_size={} if meta.is_for_print else meta.voxel_size,
        unit=meta.unit,
    )


def cut_out(dataset: Dataset, cut: Cut) -> Array:
    """Channels by rows by columns. An index past the end means the last."""
    stack = _as_stack(dataset)
    t, z, y = np.minimum((cut.t, cut.z, cut.y), np.take(stack.shape, (0, 2, 3)) - 1).tolist()
    rows, columns, planes = slice(cut.top, cut.bottom), slice(cut.left, cut.right), []
    for channel in np.clip(cut.channel, 0, stack.shape[1] - 1).tolist():
        volume = stack[t, channel]
        part = volume[rows, y, columns][None] if cut.view == "xz" else volume[:, rows, columns]
        part = part[z : z + 1] if cut.view == "xy" else part
        if not 0 < part[0].size * len(cut.channel) <= _MOST_VALUES * cut.step**2:
            detail = (
                "The part that you asked for is empty or too large. Change it, or raise `step`."
            )
            raise Problem("invalid_request", detail)
        planes.append(binned(_projected(part)[..., None], cut.step)[..., 0])
    allowance.borrow(8 * sum(plane.size for plane in planes))
    with np.errstate(over="ignore"):
        return np.array(planes, "<f8" if cut.exact else "<f4")


def _as_stack(dataset: Dataset) -> Array:
    """A view with the axes TCZYX."""
    array, _ = dataset.split_alpha()
    axes = dataset.meta.axes or spatial_axes(array.ndim)
    if not (axes and isinstance(array, np.ndarray | Lazy)):
        raise Problem("unsuitable_format", "This array is no image. Download it instead.")
    ordered = array.transpose([axes.index(axis) for axis in AXES if axis in axes])
    return np.expand_dims(ordered, [index for index, axis in enumerate(AXES) if axis not in axes])


def _window(values: Array) -> tuple[float, float]:
    """A range that a few hot pixels cannot ruin, unless those few are all there is to see."""
    finite = (values := real(values))[np.isfinite(values)].astype(float)
    if not finite.size:
        return 0.0, 1.0
    low, high = np.percentile(finite, [0.1, 99.999])
    low, high = (low, high) if low < high else (finite.min(), finite.max())
    return float(low), float(high if low < high else low + (abs(low) or 1))


def _projected(volume: Any) -> Any:
    """The largest value along the first axis, read a slab at a time."""

    def read(box: Box) -> Array:
        part = volume[:, *box]
        largest = np.full(part.shape[1:], np.nan)
        for own in slabs(part):
            piece = np.fmax.reduce(real(np.asarray(part[own])), axis=0)
            np.fmax(largest[own[1:]], piece, out=largest[own[1:]])
        return largest

    return Lazy(volume.shape[1:], float, read, getattr(volume, "grain", (1, 1, 1))[1:])


def _thinned(stack: Any) -> Array:
    """A few time points and channels, and about `_SAMPLES` of each, with every plane."""
    times = range(0, len(stack), math.ceil(len(stack) / 4))
    channels = range(0, stack.shape[1], math.ceil(stack.shape[1] / _MOST_CHANNELS))
    samples = math.prod(stack.shape[2:]) * len(channels)
    share = max(samples / _SAMPLES / min(len(channels), 4), 1)
    allowance.borrow(
        4 * SLAB * isinstance(stack, Lazy) + _BYTES_PER_SAMPLE * len(times) * samples / share
    )
    if not isinstance(stack, Lazy):
        stride = math.ceil(math.sqrt(share))
        return stack[:: times.step, :: channels.step, :, ::stride, ::stride]
    # A stride would read every chunk, so this takes a lattice of crops.
    spans = []
    for n in stack.shape[3:]:
        side = math.ceil(n / (share if 1 in stack.shape[3:] else math.sqrt(share)) / _CROPS)
        firsts = np.unique(
            ((np.arange(_CROPS) + 0.5) * n / _CROPS - side / 2).clip(0, n - side).astype(int)
        )
        spans.append([slice(first, first + side) for first in firsts.tolist()])
    return np.array(
        [
            [
                np.block([[np.asarray(stack[t, c, :, y, x]) for x in spans[1]] for y in spans[0]])
                for c in channels
            ]
            for t in times
        ]
    )


def _fitting(labels: tuple[str, ...] | None, count: int) -> tuple[str, ...] | None:
    return labels if labels and len(labels) == count else None
