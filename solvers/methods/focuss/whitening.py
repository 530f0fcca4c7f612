"""Recombines the rows of a system so that its noise is white, and a common offset drops out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from solvers.arrays import numeric
from solvers.errors import InputError
from solvers.result import Array

# A share of the largest variance below this counts as none, which allows for a covariance that was
# saved with seven digits.
_NO_VARIANCE = 1e-6
# Correlations may miss symmetry, or be negative in some direction, by this much through rounding.
_ROUNDING = 1e-3


class RowNoise:
    """What the user has said of the noise in each row.

    Attributes:
        is_stated: Whether there is anything.
        usable: The rows whose noise is finite and above zero.
    """

    def __init__(
        self, sigma_map: ArrayLike | None, covariance: ArrayLike | None, rows: int
    ) -> None:
        self.is_stated = sigma_map is not None or covariance is not None
        self._sigmas, self._correlation = np.ones(rows), None
        if sigma_map is not None and covariance is not None:
            raise InputError(
                "conflict", "Give the input 'sigma_map' or 'noise_covariance', not both."
            )
        if sigma_map is not None:
            self._sigmas = _row_sigmas(numeric("sigma_map", sigma_map), rows)
        elif covariance is not None:
            matrix = numeric("noise_covariance", covariance, allow_complex=True)
            self._sigmas, self._correlation = _correlations(matrix, rows)
        self.usable = np.isfinite(self._sigmas) & (self._sigmas > 0)

    @property
    def is_complex(self) -> bool:
        return self._correlation is not None and self._correlation.dtype.kind == "c"

    @property
    def mixes_rows(self) -> bool:
        return self._correlation is not None

    def whitener(self, seen: Array, drop_offset: bool) -> Any:
        """The matrix that takes all rows to independent ones of equal noise, made of those `seen`.

        It is sparse if it only picks and scales, and dense only for correlated noise.
        """
        sigmas = self._sigmas[seen]
        picker = sparse.eye_array(len(seen), format="csr")[np.flatnonzero(seen)]
        if self._correlation is None:
            scaling = sparse.diags_array(1 / sigmas) @ picker
            return _across(1 / sigmas) @ aslinearoperator(scaling) if drop_offset else scaling
        usable = self.usable
        removed = _removed(self._correlation[np.ix_(usable, usable)], self._sigmas[usable])
        # What is ignored may have any variance, so giving it some changes nothing else.
        ignored, correlation = removed[seen[usable]], self._correlation[np.ix_(seen, seen)]
        variances, directions = np.linalg.eigh(correlation + ignored @ ignored.conj().T)
        mixing = (directions / np.sqrt(np.maximum(variances, _NO_VARIANCE))).conj().T
        if drop_offset:
            ignored = np.column_stack([ignored, 1 / sigmas / np.linalg.norm(1 / sigmas)])
        if ignored.size:
            span = mixing @ linalg.orth(ignored, _ROUNDING)
            mixing = np.linalg.qr(span, "complete")[0][:, span.shape[1] :].conj().T @ mixing
        return (mixing / sigmas) @ picker


def _across(vector: Array) -> LinearOperator:
    """Orthonormal rows that are orthogonal to a positive vector, by Householder's reflection."""
    normal, first = (
        vector / np.linalg.norm(vector),
        sparse.eye_array(len(vector) - 1, len(vector), k=1),
    )
    normal[0] += 1
    mirror = aslinearoperator(normal[1:, None] / normal[0]) @ aslinearoperator(normal[None])
    return aslinearoperator(first) - mirror


def _row_sigmas(sigmas: Array, rows: int) -> Array:
    if sigmas.size != rows or max(sigmas.shape) != rows:
        message = f"Input 'sigma_map' has shape {sigmas.shape}, but needs one value for each of"
        raise InputError("bad_shape", f"{message} the {rows} rows of 'operator'.")
    if (sigmas <= 0).any():
        message = (
            "Input 'sigma_map' must be above zero. Write NaN for a row that is to be left out."
        )
        raise InputError("bad_values", message)
    return sigmas.ravel().astype(float)


def _correlations(covariance: Array, rows: int) -> tuple[Array, Array]:
    """Each row's sigma, and their correlations, in which sensors of all units count alike."""
    if covariance.shape != (rows, rows):
        message = f"Input 'noise_covariance' has shape {covariance.shape}, but 'operator' has"
        raise InputError("bad_shape", f"{message} {rows} rows, so it must be {rows} by {rows}.")
    variances = covariance.diagonal().real.astype(float)
    if np.isfinite(covariance).all() and variances.min() >= 0 and variances.any():
        sigmas = np.sqrt(variances)
        scales = 1 / np.where(sigmas > 0, sigmas, np.inf)
        correlation = covariance * scales * scales[:, None]
        is_symmetric = np.abs(correlation - correlation.conj().T).max() < _ROUNDING
        if is_symmetric and np.linalg.eigvalsh(correlation)[0] > -_ROUNDING:
            return sigmas, correlation
    raise InputError(
        "bad_values",
        "Input 'noise_covariance' is no covariance: it must be finite, symmetric, not all zeros, "
        "and have no negative variance in any direction.",
    )


def _removed(correlation: Array, sigmas: Array) -> Array:
    """The patterns that were projected out of the data, as columns in units of each row's sigma.

    They are the directions without noise, such as the constant after an average reference. The data
    say nothing along them, so the operator must not be held to them either.
    """
    variances, directions = np.linalg.eigh(correlation)
    silent = directions[:, variances <= max(_NO_VARIANCE * variances[-1], -3 * variances[0])]
    projector, patterns = silent @ silent.conj().T, [silent[:, :0]]
    # Rounding would leak volts into rows of tesla, so each kind of sensor is taken by itself.
    count, labels = connected_components(np.abs(projector) > 10 * _NO_VARIANCE, directed=False)
    for rows in (np.flatnonzero(labels == label) for label in range(count)):
        shares, vectors = np.linalg.eigh(projector[np.ix_(rows, rows)])
        patterns.append(np.zeros((len(sigmas), np.count_nonzero(shares > 0.5)), vectors.dtype))
        patterns[-1][rows] = np.linalg.qr(vectors[:, shares > 0.5] / sigmas[rows, None] ** 2)[0]
    return np.hstack(patterns)
