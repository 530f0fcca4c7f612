"""The linear algebra of a step: by Cholesky for dense matrices, else by conjugate gradients.

A `System` is a matrix A. Vectors come as the columns of 2-D arrays, and `live` picks columns of A.
"""

import functools
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from solvers.optimizers.conjugate_gradient import conjugate_gradient
from solvers.result import Array

# These are all numerical safeguards. The jitter, a share of the trace, keeps a Gram matrix
# factorisable, and refinement removes its effect.
_JITTER = 1e-14
_REFINEMENTS = 2
# A weight above this share of the trace leaves nine digits without any of that.
_WELL_DAMPED = 1e-7
_NEGLIGIBLE, _POWER_STEPS = 1e-10, 8
_MOST_GRADIENT_STEPS = 500
# For speed only: up to here, a matrix that is not dense gives its spectrum in about a second.
_SPECTRUM_SIDE, _SPECTRUM_ENTRIES = 1500, 1 << 23
# Columns are alike if their directions agree to the seven digits of float32.
_ALIKE = 2e-6


class Dense:
    """Factorises the smaller of the two Gram matrices of the scaled live columns.

    Attributes:
        norms: Those of A's columns.
        direct: Whether solves are exact whatever their conditioning.
        columns: The matrix, transposed; or None for a system that does not hold it densely.
    """

    direct = True

    def __init__(self, matrix: Array, norms: Array) -> None:
        self.shape, self.norms = (len(matrix), len(norms)), norms
        self.columns = self._reduced = np.ascontiguousarray(matrix.T)
        self._range: Array | None = None
        # Data outside the range would be blown up by a nearly singular factor, so they are cut off.
        if len(matrix) > len(norms) or _is_singular(matrix @ matrix.conj().T):
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
            rank = np.count_nonzero(values > 1e-12 * values[0])
            self._range = left[:, :rank].conj().T
            self._reduced = np.ascontiguousarray(right[:rank].T * values[:rank])

    @functools.cached_property
    def spectrum(self) -> tuple[Array, Array] | None:
        """The eigenvalues of AA' in A's range, and the matrix that turns data onto its axes."""
        if self._range is None:
            powers, axes = np.linalg.eigh(self.columns.T @ self.columns.conj())
            return powers, axes.conj().T
        return np.linalg.norm(self._reduced, axis=0) ** 2, self._range

    def times(self, live: Array, x: Array) -> Array:
        """The live columns times `x`."""
        return self.columns[live].T @ x

    def adjoint(self, y: Array) -> Array:
        return (self.columns @ y.conj()).conj()

    def solve(
        self, live: Array, scaling: Array, weight: float, y: Array, guess: Array, accuracy: float
    ) -> Array:
        """Minimise |Ax - y|^2 + weight sum |x|^2 / scaling; at weight 0, in the limit."""
        roots = np.sqrt(scaling)[:, None]
        scaled = (self._reduced[live] * roots).T
        adjoint = scaled.conj().T if np.iscomplexobj(scaled) else scaled.T
        y = y if self._range is None else self._range @ y
        if len(live) > len(y):
            return roots * (adjoint @ _solve_gram(scaled @ adjoint, weight, y))
        return roots * _solve_gram(adjoint @ scaled, weight, adjoint @ y)

    def nonnegative(self, live: Array, scaling: Array, weight: float, y: Array, x: Array) -> Array:
        """As `solve`, for x >= 0, by Lawson and Hanson's method."""
        stacked = np.vstack([self.columns[live].T, np.diag(np.sqrt(weight / scaling))])
        targets = np.pad(y, [(0, len(live)), (0, 0)]).T
        most = 50 * len(live)
        return np.transpose([optimize.nnls(stacked, t, maxiter=most)[0] for t in targets])


def _is_singular(gram: Array) -> bool:
    """Whether the least eigenvalue is negligible beside the largest, without finding them all."""
    vector = gram[:, np.argmax(gram.diagonal().real)]
    for _ in range(_POWER_STEPS):
        vector = gram @ (vector / np.abs(vector).max())
    try:
        np.linalg.cholesky(gram - _NEGLIGIBLE * np.abs(vector).max() * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return True
    return False


def _solve_gram(gram: Array, weight: float, right: Array) -> Array:
    diagonal = gram.diagonal().real + weight
    if weight > _WELL_DAMPED * diagonal.sum():
        np.fill_diagonal(gram, diagonal)
        # The transpose is in LAPACK's order, and is the conjugate of a Gram matrix.
        factorise_and_solve = linalg.get_lapack_funcs("posv", (gram, right))
        return factorise_and_solve(gram.T, right.conj(), overwrite_a=True)[1].conj()
    # Equilibrating makes the jitter as small for a faint row as for a bright one.
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
    shifted = gram * scales * scales.T
    np.fill_diagonal(shifted, 1 + _JITTER * len(gram))
    factor = np.linalg.cholesky(shifted).conj().T, False
    solution = np.zeros(right.shape, np.result_type(gram, right))
    for _ in range(_REFINEMENTS):
        gap = scales * (right - gram @ solution - weight * solution)
        solution += scales * linalg.cho_solve(factor, gap, check_finite=False)
    return solution


class Iterative:
    """As `Dense`, from products alone. The matrix is sparse or a `LinearOperator`."""

    direct, columns = False, None

    def __init__(self, matrix: Any, norms: Array) -> None:
        self.shape, self.norms = matrix.shape, norms
        self._matrix = matrix.tocsc() if sparse.issparse(matrix) else matrix

    @functools.cached_property
    def spectrum(self) -> tuple[Array, Array] | None:
        rows, columns = self.shape
        if not has_spectrum(self.shape):
            return None
        held = (
            self._matrix @ np.eye(columns)
            if columns < rows
            else self.adjoint(np.eye(rows)).conj().T
        )
        return Dense(held, self.norms).spectrum

    def times(self, live: Array, x: Array) -> Array:
        return self._part(live) @ x if live.size else np.zeros((self.shape[0], x.shape[1]))

    def adjoint(self, y: Array) -> Array:
        return _adjoint_of(self._matrix) @ y

    def solve(
        self, live: Array, scaling: Array, weight: float, y: Array, guess: Array, accuracy: float
    ) -> Array:
        part = self._part(live)
        if not weight and len(live) > len(y):
            roots = np.sqrt(scaling / scaling.max())
            scaled = aslinearoperator(part) @ aslinearoperator(sparse.diags_array(roots))
            limits = {"atol": 1e-13, "btol": 1e-13, "conlim": 0, "iter_lim": 10 * len(y)}
            return np.transpose([roots * lsqr(scaled, column, **limits)[0] for column in y.T])
        # In x itself, the diagonal takes up the whole range of the scaling.
        adjoint = _adjoint_of(part)
        stiffness = (weight / scaling)[:, None]
        inverse = 1 / (self.norms[live, None] ** 2 + stiffness)
        x = guess.copy()
        slope = np.ascontiguousarray(adjoint @ (y - part @ x) - stiffness * x)

        def apply(direction: Array, _: float) -> tuple[Array, float]:
            product = np.ascontiguousarray(adjoint @ (part @ direction) + stiffness * direction)
            return product, np.vdot(direction, product).real

        floor, most = 1e-14 * float(np.linalg.norm(y)), _MOST_GRADIENT_STEPS
        conjugate_gradient(
            apply, lambda r: inverse * r, x, slope, most=most, reduction=accuracy, floor=floor
        )
        return x

    def nonnegative(self, live: Array, scaling: Array, weight: float, y: Array, x: Array) -> Array:
        """Only clips `x`, the solution that may have either sign."""
        return x.clip(0)

    def _part(self, live: Array) -> Any:
        if len(live) == self.shape[1]:
            return self._matrix
        if sparse.issparse(self._matrix):
            return self._matrix[:, live]
        return self._matrix @ aslinearoperator(selection(live, self.shape[1]).T)


def has_spectrum(shape: tuple[int, ...]) -> bool:
    return min(shape) <= _SPECTRUM_SIDE and shape[0] * shape[1] <= _SPECTRUM_ENTRIES


def _adjoint_of(matrix: Any) -> Any:
    return matrix.H if isinstance(matrix, LinearOperator) else matrix.T.conj(copy=False)


System = Dense | Iterative


def selection(indices: Array, length: int) -> Any:
    """The sparse matrix that picks `indices` from a vector."""
    return sparse.eye_array(length, format="csr")[indices]


def originals(matrix: Any, norms: Array, keeps_sign: bool) -> Array:
    """For each column, the longest of those that are proportional to it, or the first such."""
    probes = np.random.default_rng(0).normal(size=(matrix.shape[0], 8))
    keys = np.asarray(matrix.T @ probes)
    keys = keys * (1 if keeps_sign else np.exp(-1j * np.angle(keys[:, :1])))
    keys = keys / np.linalg.norm(keys, axis=1, keepdims=True).clip(1e-300)
    order = np.argsort(keys[:, 1].real, kind="stable")
    is_new = np.linalg.norm(np.diff(keys[order], axis=0, prepend=2), axis=1) > _ALIKE
    families = np.empty(len(order), int)
    families[order] = np.cumsum(is_new) - 1
    ranked = np.lexsort([-norms.astype(np.float32), families])
    return ranked[np.flatnonzero(is_new)][families]


def system_for(matrix: Any, norms: Array, scales: Array) -> System:
    """The matrix, whose columns have `norms`, with those columns multiplied by `scales`."""
    if isinstance(matrix, np.ndarray):
        return Dense(matrix * scales, norms * scales)
    diagonal = sparse.diags_array(scales)
    scaled = matrix @ (diagonal if sparse.issparse(matrix) else aslinearoperator(diagonal))
    return Iterative(scaled, norms * scales)
