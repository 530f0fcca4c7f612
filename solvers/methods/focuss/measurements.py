"""Checks the measurements against the matrix, and hands them out a support at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from solvers.arrays import numeric
from solvers.division import Role, Roles, cannot_split
from solvers.errors import InputError
from solvers.methods.focuss.systems import System, selection, system_for
from solvers.operators.matrix import as_matrix, column_norms
from solvers.result import Array, Notice


def measurement_roles(arguments: Mapping[str, Any]) -> Roles:
    shape, rows = arguments["data"].shape, arguments["operator"].shape[0]
    if arguments.get("joint"):
        raise cannot_split("with `joint`, all measurements share one support")
    if len(shape) != 2 or 1 in shape:
        raise cannot_split("it has only one measurement")
    if shape[0] != rows:
        raise cannot_split("its measurements are not the columns of `data`. Transpose it")
    return Role.WHOLE, Role.MEASUREMENT


class Measurements:
    """The data as columns, and the matrix that gave them.

    Attributes:
        result_shape: A vector for a vector; else a column for each measurement.
        parts: The columns of `y` that share a support.
    """

    def __init__(self, data: ArrayLike, operator: Any, joint: bool) -> None:
        self.matrix = as_matrix("operator", operator, allow_complex=True)
        samples = numeric("data", data, allow_complex=True)
        rows, self.unknowns = self.matrix.shape
        shapes = f"Input 'data' has shape {samples.shape} and 'operator' {self.matrix.shape}."
        if samples.ndim > 2 or rows not in samples.shape:
            remedy = f"The data must be a vector of {rows} samples, or such vectors as columns."
            raise InputError("bad_shape", f"{shapes} {remedy}")
        self.notices: list[Notice] = []
        if len(samples) != rows:
            samples = samples.T
            message = f"{shapes} Each row of the data was read as one measurement."
            self.notices.append(Notice("data_transposed", message))
        self.y = samples.reshape(rows, -1)
        is_complex = "c" in (samples.dtype.kind, self.matrix.dtype.kind)
        self.dtype = np.dtype(complex if is_complex else float)
        self.result_shape = (self.unknowns, *samples.shape[1:])
        count = self.y.shape[1]
        self.parts = [slice(0, count)] if joint else [slice(i, i + 1) for i in range(count)]
        if not all(self._seen(part).any() for part in self.parts):
            message = "A measurement has no sample left: NaN and infinity count as missing."
            raise InputError("all_missing", message)
        self._last: tuple[Array, System, Array] | None = None

    def system(self, index: int, normalize: bool) -> tuple[System, Array, Array]:
        """The rows that a part has: their system, its columns' scales, and their data."""
        seen = self._seen(part := self.parts[index])
        if self._last is None or not np.array_equal(seen, self._last[0]):
            matrix = self.matrix
            if not seen.all():
                picker = selection(np.flatnonzero(seen), len(seen))
                free = isinstance(matrix, LinearOperator)
                matrix = (aslinearoperator(picker) if free else picker) @ matrix
            norms = column_norms(matrix)
            if not norms.any():
                raise InputError("bad_values", "Input 'operator' is zero wherever there are data.")
            scales = 1 / np.where(normalize & (norms > 0), norms, 1)
            self._last = seen, system_for(matrix, norms, scales), scales
        return self._last[1], self._last[2], self.y[seen, part].astype(self.dtype)

    def _seen(self, part: slice) -> Array:
        return np.asarray(np.isfinite(self.y[:, part]).all(axis=1))
