"""How a decoder's answer gets back to the API without being copied.

It is pickled into a file whose arrays the API then maps. A spool stays in its own file.
"""

import io
import mmap
import pickle
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

from worker.raw import Spool

_ALIGNMENT = 64
# Python's objects take up to this many times the bytes of their pickle.
_UNPICKLED = 40


class _Pickler(pickle.Pickler):
    spools: list[Spool]

    def persistent_id(self, member: object) -> int | None:
        if not isinstance(member, Spool):
            return None
        self.spools.append(member)
        return len(self.spools) - 1


class _Unpickler(pickle.Unpickler):
    spools: list[Spool]

    def persistent_load(self, index: int) -> Spool:
        return self.spools[index]


def dump(value: object, file: BinaryIO) -> list[Spool]:
    """Write `value`, and return its spools, whose descriptors have to follow it."""
    buffers: list[pickle.PickleBuffer] = []
    pickler = _Pickler(skeleton := io.BytesIO(), protocol=5, buffer_callback=buffers.append)
    pickler.spools = spools = list[Spool]()
    pickler.dump(value)
    pieces = [skeleton.getbuffer(), *(buffer.raw() for buffer in buffers)]
    file.seek(0)
    pickle.dump(([piece.nbytes for piece in pieces], [(s.shape, s.dtype) for s in spools]), file)
    for piece in pieces:
        file.write(bytes(-file.tell() % _ALIGNMENT))
        file.write(piece)
    file.flush()
    return spools


def load(file: Any, descriptors: Sequence[int]) -> tuple[Callable[[], Any], int]:
    """The function that gives the value, and the memory that it will take."""
    memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    sizes, layouts = pickle.load(memory)
    spools = [
        Spool(shape, dtype, d) for (shape, dtype), d in zip(layouts, descriptors, strict=True)
    ]
    pieces, end = [], memory.tell()
    for size in sizes:
        start = end + -end % _ALIGNMENT
        end = start + size
        pieces.append(memoryview(memory)[start:end])

    def value() -> Any:
        unpickler = _Unpickler(io.BytesIO(pieces[0]), buffers=pieces[1:])
        unpickler.spools = spools
        return unpickler.load()

    return value, _UNPICKLED * sizes[0] + sum(sizes)
