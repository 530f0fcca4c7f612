"""NumPy's NPY: any shape and type, exactly, and no metadata."""

from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from app.formats.format import FormatError, Reader, Remarks, Selection, Writer
from worker.dataset import Dataset, Metadata


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and type of the array that follows."""
    first_version = npy.read_magic(file) == (1, 0)
    parse = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = parse(file)
    if dtype.hasobject:
        raise FormatError("it holds pickled objects, which are never loaded. Save plain numbers.")
    return shape, dtype


def read(file: BinaryIO, selection: Selection) -> Dataset:
    selection.admit(*read_header(file))
    file.seek(0)
    return Dataset(npy.read_array(file, allow_pickle=False), Metadata(source_format="npy"))


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    np.save(file, dataset.array, allow_pickle=False)
    return {}


READER = Reader("NPY", (b"\x93NUMPY",), read)
WRITER = Writer("application/octet-stream", write)
