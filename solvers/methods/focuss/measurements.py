"""Checks the measurements against the matrix, and hands them out a support at a time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from solvers.arrays import numeric
from solvers.compute.layout import Layout
from solvers.errors import InputError
from solvers.methods.focuss.arguments import FocussArguments
from solvers.methods.focuss.systems import System, originals, system_for
from solvers.methods.focuss.whitening import RowNoise
from solvers.operators.matrix import as_matrix, column_norms
from solvers.result import Array, Notice
from solvers.stages.division import Role, Roles, cannot_split


def measurement_roles(arguments: Mapping[str, Any]) -> Roles:
    shape, rows = arguments["data"].shape, arguments["operator"].shape[0]
    if arguments.get("joint"):
        raise cannot_split("with `joint`, all measurements share one support")
    if len(shape) != 2 or 1 in shape:
        raise cannot_split("it has only one measurement")
    if shape[0] != rows:
        raise cannot_split("its measurements are not the columns of `data`. Transpose it")
    return Role.WHOLE, Role.MEASUREMENT


class Whitened(NamedTuple):
    """The rows that a measurement has, recombined so that their noise is white.

    Attributes:
        scales: What each column was multiplied by. It is 0 for one that repeats another.
        originals: For each column, the one that stands for it.
    """

    whitener: Any
    system: System
    scales: Array
    originals: Array


class Measurements:
    """The data as columns, and the matrix that gave them.

    Attributes:
        result_shape: A vector for a vector; else a column for each measurement.
        parts: The columns of `y` that share a support.
    """

    def __init__(self, given: FocussArguments) -> None:
        self.matrix = as_matrix("operator", given.operator, allow_complex=True)
        samples = numeric("data", given.data, allow_complex=True)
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
        self.noise = RowNoise(given.sigma_map, given.noise_covariance, rows)
        is_complex = "c" in (samples.dtype.kind, self.matrix.dtype.kind) or self.noise.is_complex
        self.dtype = np.dtype(complex if is_complex else float)
        self.result_shape = (self.unknowns, *samples.shape[1:])
        count = self.y.shape[1]
        self.parts = [slice(0, count)] if given.joint else [slice(i, i + 1) for i in range(count)]
        if not all(self._seen(part).any() for part in self.parts):
            message = "A measurement has no sample left: NaN and infinity count as missing."
            raise InputError("all_missing", message)
        self.references = Layout((len(self.parts), 1), (0,)).per_channel(
            "reference", given.reference
        )
        if any(
            reference == "average" and self._seen(part).sum() < 2
            for reference, part in zip(self.references, self.parts, strict=True)
        ):
            message = "A measurement has only one sample, and an average reference leaves none."
            raise InputError("all_missing", message)
        self._given = given
        self._last: dict[bool, tuple[bytes, Whitened]] = {}

    def system(self, index: int, drop_offset: bool) -> tuple[Whitened, Array]:
        """The whitened rows that a part has, and their data."""
        seen = self._seen(part := self.parts[index])
        if drop_offset not in self._last or self._last[drop_offset][0] != seen.tobytes():
            self._last[drop_offset] = seen.tobytes(), self._whitened(seen, drop_offset)
        rows = self._last[drop_offset][1]
        return rows, rows.whitener @ np.where(seen[:, None], self.y[:, part], 0).astype(self.dtype)

    def _whitened(self, seen: Array, drop_offset: bool) -> Whitened:
        matrix, whitener, given = self.matrix, self.noise.whitener(seen, drop_offset), self._given
        if drop_offset or self.noise.is_stated or not seen.all():
            stays = isinstance(matrix, np.ndarray) or all(map(sparse.issparse, (matrix, whitener)))
            matrix = (
                whitener @ matrix
                if stays
                else aslinearoperator(whitener) @ aslinearoperator(matrix)
            )
        norms = column_norms(matrix)
        if drop_offset:
            # Of a constant column, only rounding is left.
            kept = norms / column_norms(self.matrix).clip(1e-300)
            norms *= kept > 1e-9 * kept.max()
        if not norms.any():
            raise InputError("bad_values", "Input 'operator' is zero wherever there are data.")
        scales, own = (
            1 / np.where(given.normalize_columns & (norms > 0), norms, 1),
            np.arange(len(norms)),
        )
        first = (
            originals(matrix, norms * scales, given.nonnegative) if given.group_size == 1 else own
        )
        scales *= (first == own) & (norms > 0)
        return Whitened(whitener, system_for(matrix, norms, scales), scales, first)

    def _seen(self, part: slice) -> Array:
        return np.asarray(np.isfinite(self.y[:, part]).all(axis=1) & self.noise.usable)
