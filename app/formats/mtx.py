"""Matrix Market: a dense or sparse matrix as text."""

import io
import re
from typing import BinaryIO

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from app.formats.format import FormatError, Reader, Remarks, Selection, Writer, describe
from app.formats.table.encoding import decode
from worker.dataset import Dataset, Metadata

# Fortran writes D before the exponent of a double.
_FORTRAN = bytes.maketrans(b"DdEAFINTY", b"eeeafinty")


def _matches(head: bytes) -> bool:
    return decode(head).lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket"))


def read(file: BinaryIO, selection: Selection) -> Dataset:
    text = decode(file.read()).strip().replace("\r\n", "\n").replace("\r", "\n").encode() + b"\n"
    rows, columns, entries, layout, field, _ = scipy_io.mminfo(io.BytesIO(text))
    dtype = np.complex128 if field == "complex" else np.float64
    selection.admit((rows, columns) if layout == "array" else (entries, 2), dtype)
    # The parser stops at the first character that it does not expect, and says nothing.
    start = text.find(b"\n", text.rfind(b"\n%") + 1)
    heading, body = text[:start], text[start:].translate(_FORTRAN)
    if b"," in body:
        raise FormatError("its numbers hold commas. Matrix Market has a decimal point.")
    if stray := re.search(rb"[^-+.0-9e\s]", re.sub(rb"nan|inf(inity)?", b"", body)):
        raise FormatError(f"it holds {stray[0].decode('latin-1')!r} where a number belongs.")
    if field == "integer" and re.search(rb"[.e]", body):
        heading = re.sub(rb"(?i)integer", b"real", heading, count=1)
    text = heading + body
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
WRITER = Writer("text/plain", write, holds_sparse=True, sample_bytes=16)
