"""Picks the part of a volume that stands for the whole, where all of it would take too long."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage

from solvers.parallel import each
from solvers.result import Array, Shape

Box = tuple[slice, ...]
Preference = Literal["typical", "most_detailed", "most_directions", "brightest"]

# For speed: the boxes that are compared along each axis, and the side of an overview of edges.
_PLACES, _OVERVIEW = 5, 512
# A box may have this share of the samples of the most complete one.
_COMPLETE = 0.97


def pick_crop(data: Array, weights: Array | None, samples: int, prefer: Preference) -> Box:
    """A box of at most so many samples. Those of weight 0 are missing."""
    sides = crop_shape(data.shape, samples)
    if tuple(sides) == data.shape:
        return middle(data.shape, data.shape)
    if prefer == "brightest":
        return box_around(np.unravel_index(np.argmax(data), data.shape), sides, data.shape)
    if prefer == "most_directions":
        return box_around(_most_directions(data, weights, sides), sides, data.shape)
    firsts = (np.unique(np.linspace(0, n, _PLACES, dtype=int)) for n in data.shape - sides)
    boxes = [tuple(map(slice, corner, corner + sides)) for corner in itertools.product(*firsts)]

    def measure(box: Box) -> tuple[float, float]:
        seen = data[box] if weights is None else np.where(weights[box] > 0, data[box], np.nan)
        return detail(seen, int(np.argmax(sides)))

    details, shares = np.array(each(measure, boxes)).T
    ratios = np.log((details + 1e-30) / (details.mean() + 1e-30))
    distance = np.abs(ratios) if prefer == "typical" else -details
    return boxes[int(np.argmin(np.where(shares >= _COMPLETE * shares.max(), distance, np.inf)))]


def crop_shape(shape: Shape, samples: int) -> Array:
    """`shape` with its longest sides cut until it has at most so many samples."""
    sides = np.array(shape)
    while sides.prod() > samples:
        sides[np.argmax(sides)] = int(sides.max() * 0.97)
    return sides


def box_around(centre: Array | Sequence[np.intp], sides: Array | Shape, shape: Shape) -> Box:
    """The box within `shape` whose middle is nearest `centre`."""
    sides = np.minimum(sides, shape)
    first = np.clip(centre - sides / 2, 0, shape - sides).astype(int)
    return tuple(map(slice, first.tolist(), (first + sides).tolist()))


def middle(shape: Shape, sides: Shape) -> Box:
    return box_around(np.divide(shape, 2), sides, shape)


def detail(data: Array, axis: int) -> tuple[float, float]:
    """The mean square of differences three samples apart, and the share of them without NaN."""
    line = np.moveaxis(data, axis, 0)
    squares = (line[3:] - line[:-3]) ** 2
    count = int(np.count_nonzero(known := np.isfinite(squares)))
    return float(np.sum(squares, where=known)) / max(count, 1), count / max(known.size, 1)


def _most_directions(picture: Array, weights: Array | None, sides: Array) -> Array:
    """Edges of one direction show a blur only across it, so this measures the smaller eigenvalue
    of the structure tensor. Missing samples, such as clipped highlights, count against a place."""
    shorter, longer = sorted(map(int, picture.shape[-2:]))
    step: int = max(min(math.ceil(longer / _OVERVIEW), shorter // 2), 1)
    rows, columns = (n // step for n in picture.shape[-2:])

    def overview(values: Array) -> Array:
        whole = values[..., : rows * step, : columns * step]
        return whole.reshape(rows, step, columns, step).mean(axis=(1, 3), dtype=np.float32)

    def mean(values: Array) -> Array:
        return ndimage.uniform_filter(values, np.maximum(sides[-2:] // step, 3), mode="constant")

    down, right = np.gradient(ndimage.gaussian_filter(overview(picture), 1))
    yy, xx, xy = mean(down * down), mean(right * right), mean(down * right)
    known = np.ones_like(yy) if weights is None else overview(weights > 0)
    richness = (yy + xx - np.hypot(yy - xx, 2 * xy)) * mean(known) ** 8
    place = np.unravel_index(np.argmax(richness), (*picture.shape[:-2], rows, columns))
    return (np.array(place) + 0.5) * step
