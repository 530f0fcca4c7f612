"""A picture of a dictionary: its atoms side by side."""

import math

import numpy as np

from worker.dataset import Dataset, Metadata

_COLOURS = 3


def mosaic(dictionary: Dataset) -> Dataset:
    """Each column as a tile on a scale of its own: in colour or square where its length allows."""
    length, count = dictionary.array.shape
    depth = _COLOURS if _COLOURS * math.isqrt(length // _COLOURS) ** 2 == length else 1
    side = math.isqrt(length // depth)
    height = side if depth * side**2 == length else 1
    atoms = dictionary.array.T.reshape(count, depth, height, -1).astype(float)
    peaks = np.abs(atoms).max(axis=(1, 2, 3), keepdims=True)
    levels = np.rint(127.5 + 127.5 * atoms / np.where(peaks > 0, peaks, 1)).astype(np.uint8)
    across = math.ceil(math.sqrt(count))
    tiles = np.pad(levels, [(0, -count % across), (0, 0), (1, 0), (1, 0)])
    grid = tiles.reshape(-1, across, *tiles.shape[1:]).transpose(0, 3, 1, 4, 2)
    picture = grid.reshape(len(grid) * (height + 1), -1, depth)
    picture = np.pad(picture, [(0, 1), (0, 1), (0, 0)]).repeat(3, axis=0).repeat(3, axis=1)
    if depth == 1:
        return Dataset(picture[..., 0], Metadata(axes="YX", source_dtype="uint8"))
    return Dataset(picture, Metadata(axes="YXC", colour=True, source_dtype="uint8"))
