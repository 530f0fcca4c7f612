"""NumPy's NPZ: an archive of named arrays, or one sparse matrix as SciPy saves it."""

import zipfile
from typing import BinaryIO

import numpy as np
from scipy import sparse

from app.formats import npy
from app.formats.format import Reader, Remarks, Selection, Writer, begins, describe
from worker.dataset import Dataset, Metadata
from worker.raw import despite_threads

_SPARSE_MEMBERS = {"format", "shape", "data"}


@despite_threads
def read(file: BinaryIO, selection: Selection) -> Dataset:
    file.seek(0)
    headers, meta = {}, Metadata(source_format="npz")
    with zipfile.ZipFile(file) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    headers[member[:-4]] = npy.read_header(stream)
    file.seek(0)
    if selection.key is None and headers.keys() >= _SPARSE_MEMBERS:
        for header in headers.values():
            selection.admit(*header)
        return Dataset(selection.checked_sparse(sparse.load_npz(file)), meta)
    shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
    if not shapes:
        for _, dtype in headers.values():
            npy.refuse_pickles(dtype)
    name = selection.choose(shapes)
    selection.admit(*headers[name])
    with np.load(file, allow_pickle=False) as arrays:
        return Dataset(arrays[name], meta)


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    if sparse.issparse(dataset.array):
        sparse.save_npz(file, dataset.array)
    else:
        np.savez(file, dataset.array)
    # A further member would be taken for an array, so the text is the archive's comment.
    with zipfile.ZipFile(file, "a") as archive:
        archive.comment = describe(dataset.meta, 65_000).encode()
    return {}


READER = Reader("NPZ", begins(b"PK\x03\x04"), read, keyed=True)
WRITER = Writer("application/zip", write, holds_sparse=True)
