"""An array that is too large to hold, and is read a box at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Shape = tuple[int, ...]
Box = tuple[slice, ...]

LARGE = 1 << 27
"""An array of more bytes than this is read lazily, where that is possible."""
SLAB = 1 << 25
"""The bytes that are read at a time."""


class Lazy:
    """Has NumPy's slicing and `transpose`, which read nothing. `numpy.asarray` reads it.

    Attributes:
        grain: The shape of the boxes that cost least to read.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: DTypeLike,
        read: Callable[[Box], Any],
        grain: Sequence[int] | None = None,
    ) -> None:
        """`read` gets a slice with a start and a stop, and no step, for every axis."""
        self.shape, self.dtype, self._read = tuple(map(int, shape)), np.dtype(dtype), read
        self.grain = tuple(map(int, grain or (1,) * len(self.shape)))
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes, self.itemsize = self.size * self.dtype.itemsize, self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if 0 < self.nbytes <= SLAB:
            return np.asarray(
                self._read(tuple(slice(0, n) for n in self.shape)), dtype or self.dtype
            )
        array = np.empty(self.shape, dtype or self.dtype)
        for box in slabs(self):
            array[box] = self._read(box)
        return array

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Only functions that read nothing work, so that none reads it whole by mistake."""
        if function not in (np.shape, np.ndim, np.size, np.transpose, np.moveaxis, np.expand_dims):
            return NotImplemented
        if function is np.expand_dims:
            added = np.atleast_1d(args[1]).tolist()
            return self[
                tuple(None if a in added else slice(None) for a in range(self.ndim + len(added)))
            ]
        return function.__wrapped__(*args, **kwargs)

    def __getitem__(self, key: Any) -> "Lazy":
        """Integers, slices without a step, None and one ellipsis."""
        key = list(key) if isinstance(key, tuple) else [key]
        rest = [slice(None)] * (self.ndim - sum(k is not None and k is not ... for k in key))
        at = next((place for place, k in enumerate(key) if k is ...), len(key))
        key[at : at + 1] = rest
        axes = iter(range(self.ndim))
        # For each entry of the key: the axis that it takes, and the indices that it keeps.
        picks = [
            (None, range(1)) if k is None else (a := next(axes), range(self.shape[a])[k])
            for k in key
        ]
        kept = [(axis, span) for axis, span in picks if isinstance(span, range)]
        if any(span.step != 1 for _, span in kept):
            raise IndexError("A lazy array takes no steps.")

        def read(box: Box) -> Any:
            sides, own = iter(box), []
            for axis, span in picks:
                part = span[next(sides)] if isinstance(span, range) else range(span, span + 1)
                own += [slice(part.start, part.stop)] * (axis is not None)
            return np.reshape(self._read(tuple(own)), shape_of(box))

        grain = [1 if axis is None else self.grain[axis] for axis, _ in kept]
        return Lazy([len(span) for _, span in kept], self.dtype, read, grain)

    def transpose(self, order: Sequence[int]) -> "Lazy":
        def read(box: Box) -> Any:
            return np.transpose(self._read(tuple(box[a] for a in np.argsort(order))), order)

        shape, grain = ([values[axis] for axis in order] for values in (self.shape, self.grain))
        return Lazy(shape, self.dtype, read, grain)

    def astype(self, dtype: DTypeLike, **_: object) -> "Lazy":
        return self if dtype == self.dtype else mapped(np.asarray, dtype, self)


def mapped(function: Callable[..., Any], dtype: DTypeLike, array: Any, *others: Any) -> Any:
    """`function(array, *others)`, which works sample by sample.

    If `array` is lazy, so is the result, and it then has this `dtype`.
    """
    if not isinstance(array, Lazy):
        return function(array, *others)

    def read(box: Box) -> Any:
        pieces = (
            np.broadcast_to(other, array.shape)[box] if np.ndim(other) else other
            for other in others
        )
        return np.asarray(function(np.asarray(array[box]), *pieces), dtype)

    return Lazy(array.shape, dtype, read, array.grain)


def slabs(array: Any, grain: Sequence[int] | None = None, most: int = SLAB) -> Iterator[Box]:
    """Boxes of about `most` bytes that cover `array` in C order, each made of whole grains."""
    grain = grain or getattr(array, "grain", (1,) * array.ndim)
    sides = [max(min(n, side), 1) for n, side in zip(array.shape, grain, strict=True)]
    for axis in reversed(range(array.ndim)):
        count = max(most // (math.prod(sides) * array.dtype.itemsize), 1)
        sides[axis] = max(min(sides[axis] * count, array.shape[axis]), 1)
    lines = (
        [slice(start, min(start + side, n)) for start in range(0, n, side)]
        for n, side in zip(array.shape, sides, strict=True)
    )
    return itertools.product(*lines)


def shape_of(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)
