"""CSV and JSON, written with every digit that is needed to read the same numbers back."""

from typing import BinaryIO

import numpy as np
from pydantic_core import to_json

from app.formats.format import FormatError, Remarks, Writer
from worker.dataset import Array, Dataset


def write_csv(file: BinaryIO, dataset: Dataset) -> Remarks:
    """One line per row, under a header if the columns have names."""
    array = _plain(dataset.array)
    if array.ndim > 2:
        raise FormatError(
            f"CSV has two axes, and this has shape {array.shape}. Ask for npy or tif."
        )
    np.savetxt(
        file,
        np.char.strip(array.astype(str), "()") if array.dtype.kind == "c" else array,
        fmt="%s",
        delimiter=",",
        header=",".join(dataset.meta.columns or ()),
        comments="",
    )
    return {}


def write_json(file: BinaryIO, dataset: Dataset) -> Remarks:
    """Nested lists, as a JSON submission takes them, with null for what is not finite."""
    array = _plain(dataset.array)
    parts = (
        {"real": array.real.tolist(), "imag": array.imag.tolist()}
        if array.dtype.kind == "c"
        else None
    )
    file.write(to_json(parts or array.tolist(), inf_nan_mode="null"))
    return {}


def _plain(array: Array) -> Array:
    return array.view(np.uint8) if array.dtype == bool else array


CSV_WRITER = Writer("text/csv", write_csv)
JSON_WRITER = Writer("application/json", write_json)
