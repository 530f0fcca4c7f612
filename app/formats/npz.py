"""NumPy's NPZ: an archive of named arrays, or one sparse matrix as SciPy saves it."""

import zipfile
from typing import BinaryIO

import numpy as np
from scipy import sparse

from app.formats import npy
from app.formats.format import FormatError, Reader, Remarks, Selection, Writer
from worker.dataset import Array, Dataset, Metadata

_SPARSE_MEMBERS = {"format", "shape", "data"}


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with zipfile.ZipFile(file) as archive:
        members = {name[:-4]: name for name in archive.namelist() if name.endswith(".npy")}
        headers = {}
        for key, member in members.items():
            with archive.open(member) as stream:
                headers[key] = npy.read_header(stream)
        is_sparse = selection.key is None and headers.keys() >= _SPARSE_MEMBERS
        shapes = {key: shape for key, (shape, _) in headers.items()}
        wanted = list(headers) if is_sparse else [_choose(shapes, selection.key)]
        for key in wanted:
            selection.admit(*headers[key])
    file.seek(0)
    if is_sparse:
        return Dataset(_read_sparse(file, selection), Metadata(source_format="npz"))
    with np.load(file, allow_pickle=False) as arrays:
        return Dataset(arrays[wanted[0]], Metadata(source_format="npz"))


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    if sparse.issparse(dataset.array):
        sparse.save_npz(file, dataset.array)
    else:
        np.savez_compressed(file, dataset.array)
    return {}


def _choose(shapes: dict[str, tuple[int, ...]], key: str | int | None) -> str:
    if key is None and len(shapes) == 1:
        key = 0
    if isinstance(key, int) and 0 <= key < len(shapes):
        return list(shapes)[key]
    if isinstance(key, str) and key in shapes:
        return key
    listing = ", ".join(f"{name!r:.40} {shape}" for name, shape in list(shapes.items())[:20])
    if not listing:
        raise FormatError("the archive holds no NumPy array.")
    message = f"the read option 'key' must name one of its arrays: {listing}."
    raise FormatError(message, code="invalid_read_option")


def _read_sparse(file: BinaryIO, selection: Selection) -> Array:
    matrix = sparse.load_npz(file)
    # Solvers keep dense vectors as long as either side.
    selection.admit([sum(matrix.shape)], np.float64)
    if hasattr(matrix, "check_format"):
        # SciPy's compiled code trusts the indices, and crashes on one out of range.
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise FormatError("its sparse matrix has row pointers that run backwards.")
    return sparse.csr_array(matrix)


READER = Reader("NPZ", (b"PK\x03\x04",), read, keyed=True)
WRITER = Writer("application/zip", write, holds_sparse=True)
