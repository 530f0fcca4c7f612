"""CSV and JSON, written with every digit that is needed to read the same numbers back."""

from typing import BinaryIO

import numpy as np
from pydantic_core import to_json

from app.formats.format import FormatError, Remarks, Writer
from worker.dataset import Array, Dataset


def write_csv(file: BinaryIO, dataset: Dataset) -> Remarks:
    """One line per row, under a header if the columns have names."""
    array = _real(dataset.array, "CSV")
    if array.ndim > 2:
        raise FormatError(
            f"CSV has two axes, and this has shape {array.shape}. Ask for npy or tif."
        )
    np.savetxt(
        file,
        array,
        fmt="%s",
        delimiter=",",
        header=",".join(dataset.meta.columns or ()),
        comments="",
    )
    return {}


def write_json(file: BinaryIO, dataset: Dataset) -> Remarks:
    """Nested lists, as a JSON submission takes them, with null for what is not finite."""
    file.write(to_json(_real(dataset.array, "JSON").tolist(), inf_nan_mode="null"))
    return {}


def _real(array: Array, name: str) -> Array:
    if array.dtype.kind == "c":
        raise FormatError(f"{name} has no complex numbers. Ask for npy.")
    return array.view(np.uint8) if array.dtype == bool else array


CSV_WRITER = Writer("text/csv", write_csv)
JSON_WRITER = Writer("application/json", write_json)
