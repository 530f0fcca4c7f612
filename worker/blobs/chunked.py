"""Large arrays, as Zarr 3: a folder of compressed chunks, which are read and written apart.

An array's key is that of its `zarr.json`. The chunks of an output overlap, as the attribute
`pieces` says; see `solvers/splitting/blending.py`.
"""

import math
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from solvers.splitting import Pieces
from worker.lazy import Box, Lazy, Shape, slabs

if TYPE_CHECKING:
    from worker.blobs import Blobs

SUFFIX = ".zarr/zarr.json"
# A chunk of an input has about this many bytes, and at most this many planes.
_CHUNK_BYTES, _DEEPEST = 1 << 21, 16
# The part of a shard that can be read on its own is no smaller than this, to bound their number.
_LEAST_PIECE = 1 << 18


def create(blobs: "Blobs", key: str, pieces: Pieces, dtype: DTypeLike, axes: str = "") -> Any:
    """A new Zarr array with a chunk for each of the `pieces`, which must be written at one go.

    Where `axes` name planes, a large chunk is a shard, of which a few planes can be read alone.
    """
    import zarr

    chunks = pieces.block
    inner, width = list(chunks), np.dtype(dtype).itemsize
    for axis in (axis for axis, letter in enumerate(axes) if letter in "TZ"):
        plane = width * math.prod(inner) // inner[axis]
        enough = (n for n in range(1, inner[axis] + 1) if n * plane >= _LEAST_PIECE)
        inner[axis] = next((n for n in enough if inner[axis] % n == 0), inner[axis])
    return zarr.create_array(
        _store(blobs, key),
        shape=pieces.stored_shape,
        attributes={"pieces": asdict(pieces)},
        dtype=dtype,
        chunks=tuple(inner),
        shards=None if inner == list(chunks) else tuple(chunks),
        compressors=zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )


def write_piece(blobs: "Blobs", key: str, box: Box, piece: Any) -> None:
    """Store the core with its rim that covers `box`."""
    import zarr

    array = zarr.open_array(_store(blobs, key), zarr_format=3)
    array.with_config({"write_empty_chunks": True})[_pieces_of(array).place(box)] = piece


def read(blobs: "Blobs", key: str) -> Lazy:
    import zarr

    array = zarr.open_array(_store(blobs, key, is_complete=True), mode="r", zarr_format=3)
    pieces = _pieces_of(array)
    grain = list(map(min, pieces.core, array.chunks))
    return Lazy(pieces.shape, array.dtype, partial(pieces.read, array.__getitem__), grain)


def write(blobs: "Blobs", key: str, array: Any, axes: str) -> None:
    """Copy `array` a slab at a time, in chunks that suit both tiles and planes."""
    chunks = _chunks_for(array.shape, array.dtype.itemsize, axes)
    stored = create(blobs, key, Pieces(array.shape, tuple(chunks), (0,) * array.ndim), array.dtype)
    for box in slabs(array, chunks):
        stored[box] = np.asarray(array[box])


def _pieces_of(array: Any) -> Pieces:
    return Pieces(**{name: tuple(lengths) for name, lengths in array.attrs["pieces"].items()})


def _chunks_for(shape: Shape, width: int, axes: str) -> list[int]:
    chunks = [
        min(n, _DEEPEST if letter in "TZ" else n)
        for n, letter in zip(shape, axes.rjust(len(shape), "Y"), strict=True)
    ]
    while math.prod(chunks) * width > _CHUNK_BYTES:
        axis = int(np.argmax(chunks))
        chunks[axis] = 1 << (chunks[axis] - 1).bit_length() - 1
    return chunks


def _store(blobs: "Blobs", key: str, is_complete: bool = False) -> Any:
    """Zarr takes a chunk that is not there for zeros. In a complete array, that is an error."""
    from worker.zarr_store import FunctionStore

    folder = key.rpartition("/")[0]

    def get(name: str, start: int, stop: int | None) -> bytes | None:
        try:
            return blobs.get(f"{folder}/{name}", start, stop)
        except FileNotFoundError:
            if is_complete:
                raise
            return None

    def put(name: str, content: Any) -> None:
        blobs.put(f"{folder}/{name}", content)

    return FunctionStore(get, None if is_complete else put)
