"""Complex measurements of a real image, such as an interferometer's, as twice as many real ones."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from solvers.arrays import numeric
from solvers.compute.layout import Layout
from solvers.imaging.forward import unknown_shape
from solvers.methods.max_entropy.arguments import MaxEntropyArguments
from solvers.operators.matrix import as_matrix
from solvers.result import Array

# With both sides times this, each part has the noise that a complex sample has as a whole.
_ROOT = math.sqrt(2)


def in_real_parts(given: MaxEntropyArguments) -> MaxEntropyArguments:
    """The same problem, with the imaginary parts after the real ones."""
    if given.operator is None:
        return given
    matrix = as_matrix("operator", given.operator, allow_complex=True)
    data = numeric("data", given.data, allow_complex=True)
    if "c" not in (matrix.dtype.kind, data.dtype.kind):
        return given
    layout = Layout.of(data, given.channel_axis)
    unknown = unknown_shape(matrix.shape, layout.spatial_shape, given.shape)
    axis = min(set(range(data.ndim)) - set(layout.channel_axes))
    twice: dict[str, Any] = {
        name: np.concatenate(
            [np.broadcast_to(layout.align(name, numeric(name, array)), data.shape)] * 2, axis
        )
        for name, array in (("missing", given.missing), ("sigma_map", given.sigma_map))
        if array is not None
    }
    parts = np.where(np.isfinite(data), data, complex(np.nan, np.nan))
    samples = _ROOT * np.concatenate([parts.real, parts.imag], axis)
    return replace(given, data=samples, operator=_stacked(matrix), shape=unknown, **twice)


def _stacked(matrix: Any) -> Any:
    if not isinstance(matrix, LinearOperator):
        join = sparse.vstack if sparse.issparse(matrix) else np.vstack
        return _ROOT * join([matrix.real, matrix.imag])
    rows, columns = matrix.shape

    def forward(scene: Array) -> Array:
        return _ROOT * np.concatenate([(image := matrix @ scene).real, image.imag])

    def adjoint(parts: Array) -> Array:
        return np.asarray(_ROOT * (matrix.H @ (parts[:rows] + 1j * parts[rows:])).real)

    return LinearOperator((2 * rows, columns), forward, adjoint, dtype=float)
