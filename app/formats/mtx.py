"""Matrix Market: a dense or sparse matrix as text."""

import io
from typing import BinaryIO

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from app.formats.format import FormatError, Reader, Remarks, Selection, Writer, describe
from app.formats.table.encoding import decode
from worker.dataset import Dataset, Metadata


def _matches(head: bytes) -> bool:
    return decode(head).lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket"))


def read(file: BinaryIO, selection: Selection) -> Dataset:
    text = decode(file.read()).strip().replace("\r\n", "\n").replace("\r", "\n").encode() + b"\n"
    rows, columns, entries, layout, field, _ = scipy_io.mminfo(io.BytesIO(text))
    dtype = np.complex128 if field == "complex" else np.float64
    selection.admit((rows, columns) if layout == "array" else (entries, 2), dtype)
    # The parser would take "1,5" for 1.
    if b"," in text[text.find(b"\n", text.rfind(b"\n%") + 1) :]:
        raise FormatError("its numbers hold commas. Matrix Market has a decimal point.")
    matrix = scipy_io.mmread(io.BytesIO(text), spmatrix=False)
    array = selection.checked_sparse(matrix) if sparse.issparse(matrix) else matrix
    return Dataset(array, Metadata(source_format="mtx"))


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    matrix = dataset.array
    if matrix.ndim > 2 or 0 in matrix.shape:
        raise FormatError(f"It has shape {matrix.shape}, and is no matrix. Ask for npy or tif.")
    matrix = matrix.astype(np.result_type(matrix.dtype, float)).reshape(matrix.shape[0], -1)
    scipy_io.mmwrite(file, matrix, describe(dataset.meta), symmetry="general")
    return {}


READER = Reader("Matrix Market", _matches, read)
WRITER = Writer("text/plain", write, holds_sparse=True)
