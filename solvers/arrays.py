"""Turns what a caller passes into arrays, or says why it cannot."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator
from scipy import sparse

from solvers.errors import InputError
from solvers.result import Array

PlainArray = Annotated[Array, PlainValidator(np.asarray), PlainSerializer(np.ndarray.tolist)]
"""An array in a plan, which JSON holds as nested lists."""


def numeric(name: str, value: Any, *, allow_complex: bool = False) -> Array:
    """The input `name` as a non-empty array of numbers, not copied where that can be helped.

    The masked entries of a masked array become NaN.
    """
    if sparse.issparse(value):
        value = value.toarray()
    if np.ma.isMaskedArray(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError("bad_shape", f"The rows of input {name!r} differ in length.") from None
    if array.dtype.kind not in "buifc":
        raise InputError("bad_values", f"Input {name!r} must hold numbers, not {array.dtype}.")
    if array.dtype.kind == "c" and not allow_complex:
        message = (
            f"Input {name!r} is complex. If it is an image, send its magnitude, or each part on "
            "its own. If it holds Fourier samples (k-space), apply the inverse Fourier transform "
            "first; or, if samples are missing, send it to `focuss` with the sampling matrix as "
            "`operator`."
        )
        raise InputError("bad_values", message)
    if array.size == 0 or array.ndim == 0:
        message = f"Input {name!r} must be an array with samples, but has shape {array.shape}."
        raise InputError("bad_shape", message)
    return array


def size_in_bytes(value: Any) -> int:
    """Of an array, a sparse matrix or a list of them. Anything else counts for nothing."""
    if sparse.issparse(value):
        return int(value.nnz * (value.dtype.itemsize + 4) + 8 * sum(value.shape))
    if isinstance(value, list):
        return sum(map(size_in_bytes, value))
    return int(getattr(value, "nbytes", 0))


def binary_unit(magnitude: float) -> float:
    """A power of two near `magnitude`, or 1 for zero.

    Solvers divide their data by it. That is exact, and keeps squares within the range of float32
    whatever the data's units.
    """
    return 2.0 ** min(max(math.frexp(magnitude)[1], -1000), 1000) if magnitude > 0 else 1.0
