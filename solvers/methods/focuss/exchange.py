"""Improves a support by exchanging columns.

Among nearly parallel columns the iteration often keeps a neighbour of the right one, and no small
step leads from one to the other.
"""

import numpy as np

from solvers.methods.focuss.problem import SparseProblem
from solvers.result import Array

# Safeguards: on the number of exchanges, and on the share of the squared residual that each must
# remove, so that rounding causes none.
_MOST_EXCHANGES = 40
_LEAST_FALL = 1e-4


def exchange(problem: SparseProblem, support: Array) -> Array:
    """The support after each best exchange of one column for another, while that fits better.

    Only dense systems without groups are searched.
    """
    columns = problem.system.columns
    if columns is None or problem.group_size > 1 or not problem.is_sparse(support):
        return support
    support = support.copy()
    for _ in range(_MOST_EXCHANGES if support.any() else 0):
        live = np.flatnonzero(support)
        falls = _falls(problem, columns, live)
        leaving, entering = np.unravel_index(np.argmax(falls), falls.shape)
        if falls[leaving, entering] <= _LEAST_FALL:
            break
        support[live[leaving]], support[entering] = False, True
    return support


def _falls(problem: SparseProblem, columns: Array, live: Array) -> Array:
    """The share by which the squared residual falls, for each column out and each column in."""
    basis, triangle = np.linalg.qr(columns[live].T)
    inside, fitted = basis.conj().T @ columns.T, basis.conj().T @ problem.y
    residual = problem.y - basis @ fitted
    # Taking a column out frees the direction of the span that is orthogonal to all the others.
    freed = np.linalg.pinv(triangle)
    freed /= np.maximum(np.linalg.norm(freed, axis=1, keepdims=True), np.finfo(float).tiny)
    overlap, lost, correlations = freed @ inside, freed @ fitted, columns.conj() @ residual
    loss = _squares(lost, 1)[:, None]
    regained = _squares(correlations, 1) + np.abs(overlap) ** 2 * loss
    regained += 2 * (overlap.conj() * (lost @ correlations.conj().T)).real
    energies = problem.system.norms**2
    room = energies - _squares(inside, 0) + np.abs(overlap) ** 2
    allowed = room > 1e-10 * energies
    allowed[:, live] = False
    if problem.nonnegative:
        allowed &= correlations.sum(axis=1) + overlap * lost.sum(axis=1)[:, None] > 0
    falls = np.where(allowed, regained / np.where(allowed, room, 1) - loss, 0)
    return falls / max(_squares(residual, 1).sum(), 1e-12 * _squares(problem.y, 1).sum())


def _squares(array: Array, axis: int) -> Array:
    return np.sum(np.abs(array) ** 2, axis=axis)
