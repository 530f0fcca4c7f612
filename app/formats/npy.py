"""NumPy's NPY: any shape and type, exactly, and no metadata."""

import io
import math
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from app.formats.format import FormatError, Reader, Remarks, Selection, Writer, begins
from worker.dataset import Dataset, Metadata
from worker.raw import despite_threads, fetcher, lazy_npy, write_npy


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and type of the array that follows."""
    first_version = npy.read_magic(file) == (1, 0)
    parse = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = parse(file)
    return shape, dtype


def refuse_pickles(dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise FormatError("it holds pickled objects, which are never loaded. Save plain numbers.")


@despite_threads
def read(file: BinaryIO, selection: Selection) -> Dataset:
    file.seek(0)
    shape, dtype = read_header(file)
    refuse_pickles(dtype)
    if selection.admit(shape, dtype, can_stream=True):
        if file.tell() + math.prod(shape) * dtype.itemsize > file.seek(0, io.SEEK_END):
            raise EOFError("it ends before its last sample")
        array: Any = lazy_npy(fetcher(file))
        return Dataset(array, Metadata(source_format="npy"))
    file.seek(0)
    return Dataset(npy.read_array(file, allow_pickle=False), Metadata(source_format="npy"))


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    write_npy(file, dataset.array)
    return {}


READER = Reader("NPY", begins(b"\x93NUMPY"), read)
WRITER = Writer("application/octet-stream", write, streams=True)
