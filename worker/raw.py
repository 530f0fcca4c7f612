"""Boxes of an array that lies in a file, or in a blob, as plain samples in C order.

They are read and written by position. A memory map would count every page that has been touched
as the process's memory.
"""

import contextlib
import errno
import functools
import io
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, ParamSpec, TypeVar

import numpy as np
from numpy.lib import format as npy
from numpy.typing import DTypeLike

from worker.lazy import SLAB, Box, Lazy, Shape, shape_of, slabs

# One read may fetch this many bytes that lie between the wanted ones, which saves another.
_WASTE = 1 << 16
_P = ParamSpec("_P")
_T = TypeVar("_T")
_LONGEST_HEADER = 1 << 14


def raw_array(
    fetch: Callable[[int, int], Any], offset: int, shape: Sequence[int], dtype: DTypeLike
) -> Lazy:
    """The array at `offset`, where `fetch` gives the bytes from a start up to a stop."""
    return Lazy(shape, dtype, lambda box: _read(fetch, offset, tuple(shape), np.dtype(dtype), box))


def fetcher(file: BinaryIO) -> Callable[[int, int], bytes]:
    """Reads through a descriptor of its own, which lasts as long as it does."""

    def fetch(start: int, stop: int) -> bytes:
        return os.pread(descriptor, stop - start, start)

    if isinstance(file, io.BytesIO):
        content = file.getvalue()
        return lambda start, stop: content[start:stop]
    descriptor = os.dup(file.fileno())
    file.flush()
    weakref.finalize(fetch, os.close, descriptor)
    return fetch


def write_raw(
    file: BinaryIO, offset: int, array: Any, convert: Callable[[Any], Any] = np.asarray
) -> None:
    """Write each slab of `array` as `convert` gives it, and leave `file` at the end of them all."""
    file.flush()
    for box in slabs(array, most=SLAB // 2):
        piece = convert(np.asarray(array[box]))
        _write(file.fileno(), offset, array.shape, box, piece)
    file.seek(offset + array.size * piece.itemsize)


def despite_threads(read: Callable[_P, _T]) -> Callable[_P, _T]:
    """Repeat a read of NPY that Python itself has spoilt. It must start from the beginning.

    NumPy parses the header with `ast`, which in early releases of Python 3.11 raises a
    `SystemError` now and then, if another thread parses at the same time.
    """

    @functools.wraps(read)
    def repeated(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        for _ in range(3):
            with contextlib.suppress(SystemError):
                return read(*args, **kwargs)
        return read(*args, **kwargs)

    return repeated


@despite_threads
def lazy_npy(fetch: Callable[[int, int], Any]) -> Lazy:
    """The array in an NPY file."""
    head = io.BytesIO(fetch(0, _LONGEST_HEADER))
    is_first = npy.read_magic(head) == (1, 0)
    shape, by_columns, dtype = (
        npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    )(head)
    if by_columns:
        return raw_array(fetch, head.tell(), shape[::-1], dtype).transpose(range(len(shape))[::-1])
    return raw_array(fetch, head.tell(), shape, dtype)


def write_npy(file: Any, array: Any) -> None:
    if not isinstance(array, Lazy):
        np.save(file, array, allow_pickle=False)
        return
    header = {
        "shape": array.shape,
        "fortran_order": False,
        "descr": npy.dtype_to_descr(array.dtype),
    }
    npy.write_array_header_1_0(file, header)
    write_raw(file, file.tell(), array)


class Spool(Lazy):
    """An array in a nameless temporary file, which can also be written a box at a time."""

    def __init__(
        self, shape: Sequence[int], dtype: DTypeLike, descriptor: int | None = None
    ) -> None:
        """`descriptor` is that of a spool which another process has written."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if descriptor is None:
            if size > shutil.disk_usage(tempfile.gettempdir()).free:
                raise OSError(errno.ENOSPC, f"A temporary file of {size:,} bytes has no room.")
            with tempfile.TemporaryFile() as file:
                file.truncate(size)
                descriptor = os.dup(file.fileno())
        self.descriptor = own = descriptor

        def read(box: Box) -> Any:
            return _read(
                lambda a, b: os.pread(own, b - a, a), 0, tuple(shape), np.dtype(dtype), box
            )

        # Views hold this function, and not the spool.
        weakref.finalize(read, os.close, own)
        super().__init__(shape, dtype, read)

    def __setitem__(self, box: Box, piece: Any) -> None:
        sides = tuple(slice(*side.indices(n)[:2]) for side, n in zip(box, self.shape, strict=True))
        _write(self.descriptor, 0, self.shape, sides, np.asarray(piece, self.dtype))


def _runs(shape: Shape, box: Box, depth: int) -> Iterator[tuple[Shape, int]]:
    """Each index into the box along its first `depth` axes, and the flat place of its corner."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corner = sum(side.start * stride for side, stride in zip(box, strides, strict=True))
    for index in np.ndindex(shape_of(box)[:depth]):
        yield index, corner + sum(i * stride for i, stride in zip(index, strides, strict=False))


def _span(shape: Shape, box: Box, depth: int) -> int:
    """The samples from the first of such a run to its last."""
    sides = shape_of(box)
    return 1 + sum((sides[a] - 1) * math.prod(shape[a + 1 :]) for a in range(depth, len(shape)))


def _read(
    fetch: Callable[[int, int], Any], offset: int, shape: Shape, dtype: np.dtype[Any], box: Box
) -> Any:
    sides, width, depth = shape_of(box), dtype.itemsize, len(shape) - 1
    while depth:
        # Going up an axis joins so many runs into one.
        joined, count = _span(shape, box, depth - 1) * width, sides[depth - 1]
        waste = joined - count * _span(shape, box, depth) * width
        if waste > (count - 1) * _WASTE or (joined > SLAB and waste):
            break
        depth -= 1
    strides = [width * math.prod(shape[axis + 1 :]) for axis in range(depth, len(shape))]
    piece, size = np.empty(sides, dtype), _span(shape, box, depth) * width
    for index, first in _runs(shape, box, depth):
        if len(content := fetch(start := offset + first * width, start + size)) < size:
            raise EOFError("it ends before its last sample")
        piece[index] = np.ndarray(sides[depth:], dtype, content, strides=strides)
    return piece


def _write(descriptor: int, offset: int, shape: Shape, box: Box, piece: Any) -> None:
    depth = len(shape) - 1
    while depth and shape_of(box)[depth] == shape[depth]:
        depth -= 1
    piece = np.ascontiguousarray(piece)
    for index, first in _runs(shape, box, depth):
        left, place = piece[index].reshape(-1).view(np.uint8).data, offset + first * piece.itemsize
        while left:
            written = os.pwrite(descriptor, left, place)
            left, place = left[written:], place + written
