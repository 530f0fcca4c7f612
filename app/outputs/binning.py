"""Makes a plane small enough to show, reading it a slab at a time."""

from typing import Any

import numpy as np

from solvers.compute import allowance
from worker.dataset import Array
from worker.lazy import SLAB, slabs

_SLAB_SAMPLES = 1 << 21


def binned(plane: Any, step: int, keeps_channels: bool = True) -> Array:
    """Rows by columns by channels in float64, each value the mean of a square of side `step`.

    A complex value counts as its magnitude. Unless it `keeps_channels`, they are averaged too.
    """
    steps = step, step, 1 if keeps_channels else plane.shape[2]
    shape = [-(-n // side) for n, side in zip(plane.shape, steps, strict=True)]
    allowance.keep(8 * np.prod(shape, dtype=float))
    allowance.borrow(3 * SLAB + 24 * _SLAB_SAMPLES)
    sums = np.zeros(shape)
    for box in slabs(plane, most=_SLAB_SAMPLES * plane.dtype.itemsize):
        piece, place = real(np.asarray(plane[box])), []
        for axis, (side, own) in enumerate(zip(box, steps, strict=True)):
            place.append(bins := slice(side.start // own, -(-side.stop // own)))
            if own > 1:
                starts = np.maximum(own * np.arange(bins.start, bins.stop) - side.start, 0)
                piece = np.add.reduceat(piece, starts, axis, np.float64)
        sums[tuple(place)] += piece
    for axis, (n, own) in enumerate(zip(plane.shape, steps, strict=True)):
        np.moveaxis(sums, axis, -1)[...] /= np.diff(np.arange(0, n, own), append=n)
    return sums


def real(values: Array) -> Array:
    if values.dtype == bool:
        return values.view(np.uint8)
    return np.abs(values) if values.dtype.kind == "c" else values
