"""Recombines the rows of a system so that its noise is white, and a common offset drops out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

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

        It is sparse if it only picks and scales.
        """
        sigmas = self._sigmas[seen]
        picker = sparse.eye_array(len(seen), format="csr")[np.flatnonzero(seen)]
        if self._correlation is None and not drop_offset:
            return sparse.diags_array(1 / sigmas) @ picker
        if self._correlation is None:
            mixing = np.diag(1 / sigmas)
        else:
            mixing = _decorrelator(self._correlation[np.ix_(seen, seen)], sigmas)
        offset = mixing.sum(axis=1)
        if drop_offset and np.linalg.norm(offset) > _ROUNDING * np.linalg.norm(1 / sigmas):
            mixing = linalg.null_space(offset[None].conj()).conj().T @ mixing
        return mixing @ picker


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


def _decorrelator(correlation: Array, sigmas: Array) -> Array:
    """The whitener on the covariance's range.

    A direction without noise was projected out of the data, by an average reference for one. So the
    same orthogonal projection comes first here, and then reaches the operator too.
    """
    variances, directions = np.linalg.eigh(correlation)
    kept = variances > max(_NO_VARIANCE * variances[-1], -3 * variances[0])
    mixing = (directions[:, kept] / np.sqrt(variances[kept])).conj().T / sigmas
    removed = directions[:, ~kept] @ directions[:, ~kept].conj().T
    # Rounding would leak volts into rows of tesla, so each kind of sensor is projected by itself.
    count, labels = connected_components(np.abs(removed) > 10 * _NO_VARIANCE, directed=False)
    for rows in (np.flatnonzero(labels == label) for label in range(count)):
        shares, vectors = np.linalg.eigh(removed[np.ix_(rows, rows)])
        null = np.linalg.qr(vectors[:, shares > 0.5] / sigmas[rows, None])[0]
        mixing[:, rows] -= mixing[:, rows] @ null @ null.conj().T
    return mixing
