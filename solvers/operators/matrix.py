"""An explicit forward model: a dense or sparse matrix, or a SciPy linear operator."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from solvers.arrays import numeric, size_in_bytes
from solvers.errors import InputError
from solvers.operators.interface import Operator
from solvers.result import Array, Shape

# Set by trial. Rough norms suffice, since they only scale the problem and its columns.
_POWER_STEPS = 4
_PROBES = 16
# An adjoint may be this far off. Rounding gives about 1e-6, and one wrong edge in a hundred 0.1.
_ADJOINT_ERROR = 0.01


def as_matrix(name: str, value: Any, *, allow_complex: bool = False) -> Any:
    """Check the input `name`, and return it as a 2-D array, a CSR array or a `LinearOperator`."""
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        entries = matrix.data
    elif hasattr(value, "matvec"):
        matrix = aslinearoperator(value)
        entries = np.zeros(1, matrix.dtype)
    else:
        matrix = entries = numeric(name, value, allow_complex=True)
    if matrix.ndim != 2 or 0 in matrix.shape:
        message = f"Input {name!r} must be a matrix, but has shape {matrix.shape}."
        raise InputError("bad_shape", message)
    if np.iscomplexobj(entries) and not allow_complex:
        raise InputError("bad_values", f"Input {name!r} is complex, and this method needs it real.")
    if not np.isfinite(entries).all():
        message = f"Input {name!r} holds NaN or infinity. Replace them, or remove those rows."
        raise InputError("bad_values", message)
    if not isinstance(matrix, LinearOperator) and not entries.any():
        raise InputError("bad_values", f"Input {name!r} is all zeros, so it measures nothing.")
    if isinstance(matrix, LinearOperator):
        _check_adjoint(name, matrix)
    return matrix


def _check_adjoint(name: str, matrix: LinearOperator) -> None:
    """The dot test. For random x and y, y'Ax - x'A'y is about as large as the error of Ax."""
    rng, remedy = np.random.default_rng(0), "`rmatvec` must apply the conjugate transpose"
    for _ in range(3):
        y, x = (rng.standard_normal(n) for n in matrix.shape)
        try:
            image, back = matrix.matvec(x), matrix.rmatvec(y)
        except (NotImplementedError, ValueError) as error:
            message = (
                f"Input {name!r} cannot be applied, or has no adjoint ({error}). Its {remedy}."
            )
            raise InputError("bad_operator", message) from None
        if abs(np.vdot(y, image) - np.vdot(back, x)) > _ADJOINT_ERROR * np.linalg.norm(image):
            message = (
                f"The adjoint of input {name!r} is wrong: for random x and y, y'(Ax) differs from "
                f"(A'y)'x. Its {remedy} of `matvec`, with the same scale and the same edges."
            )
            raise InputError("bad_operator", message)


def column_norms(matrix: Any, row_scales: Array | None = None) -> Array:
    """The norm of each column, with the rows scaled. For a `LinearOperator`, an estimate."""
    rows = np.ones(matrix.shape[0]) if row_scales is None else row_scales
    if isinstance(matrix, LinearOperator):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, rows.size))
        return np.sqrt(sum(np.abs(matrix.H @ (rows * probe)) ** 2 for probe in signs) / _PROBES)
    if sparse.issparse(matrix):
        return np.sqrt(abs(matrix).astype(float).power(2).T @ rows**2)
    parts = (matrix.real, matrix.imag) if np.iscomplexobj(matrix) else (matrix,)
    return np.sqrt(sum(np.einsum("ij,ij,i->j", p, p, rows**2, dtype=float) for p in parts))


class Matrix(Operator):
    """An m-by-n matrix that acts on the scene flattened in C order."""

    def __init__(self, matrix: Any, scene_shape: Shape, data_shape: Shape, dtype: str) -> None:
        super().__init__(scene_shape, data_shape)
        # A product of mixed types would convert the whole matrix every time.
        self._given, self._dtype = matrix, np.result_type(matrix.dtype, dtype)

    def forward(self, scene: Array, out: Array) -> Array:
        return self._apply(self._pair[0], scene, out)

    def adjoint(self, data: Array, out: Array) -> Array:
        return self._apply(self._pair[1], data, out)

    def column_energy(self, weights: Array | None, out: Array) -> Array:
        roots = np.ones(self._given.shape[0]) if weights is None else np.sqrt(weights.reshape(-1))
        out.reshape(-1)[:] = column_norms(self._pair[0], roots / self.norm) ** 2
        return out

    def dense(self) -> Array:
        """All its entries, in double precision."""
        given, (rows, columns) = self._given, self._given.shape
        if not isinstance(given, np.ndarray):
            given = given @ np.eye(columns) if columns < rows else (given.T @ np.eye(rows)).T
        return np.asarray(given, float) / self.norm

    def memory(self) -> float:
        return 2 * size_in_bytes(self._given)

    @functools.cached_property
    def norm(self) -> float:  # type: ignore[override]
        vector = np.random.default_rng(0).random(self._given.shape[1])
        norm = float(np.linalg.norm(vector))
        for matrix in self._pair * _POWER_STEPS:
            vector = np.asarray(matrix @ (vector / norm).astype(self._dtype), np.float64)
            norm = float(np.linalg.norm(vector))
            if not 0 < norm < np.inf:
                raise InputError("bad_values", "Input 'operator' gives only zeros, or overflows.")
        return norm

    @functools.cached_property
    def _pair(self) -> tuple[Any, Any]:
        """The matrix at the working precision, and its transpose."""
        free = isinstance(self._given, LinearOperator)
        matrix = self._given if free else self._given.astype(self._dtype, copy=False)
        return matrix, matrix.T

    def _apply(self, matrix: Any, vector: Array, out: Array) -> Array:
        product = matrix @ vector.reshape(-1).astype(self._dtype, copy=False)
        np.multiply(product, 1 / self.norm, out=out.reshape(-1), casting="same_kind")
        return out
