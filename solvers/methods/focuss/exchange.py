"""Improves a support by exchanging columns.

Among nearly parallel columns the iteration often keeps a neighbour of the right one, and no small
step leads from one to the other.
"""

from collections.abc import Callable

import numpy as np

from solvers.methods.focuss.problem import SparseProblem
from solvers.result import Array

# Safeguards: on the number of exchanges, and on the share of the squared residual that each must
# remove, so that rounding causes none.
_MOST_EXCHANGES = 40
_LEAST_FALL = 1e-4
# A pursuit goes on while each round leaves at most this share of the residual, which fitting noise
# does not.
_PURSUIT_FALL = 0.7
# On lead fields, the iteration spread three fixed dipoles over at most this many single columns.
MOST_SEARCHED = 12


def exchange(problem: SparseProblem, support: Array) -> Array:
    """The support after each best exchange of one group for another, while that fits better.

    Only dense systems are searched.
    """
    columns, search = problem.system.columns, problem.search
    if columns is None or search is None or not (support.any() and problem.is_sparse(support)):
        return support
    if problem.group_size > 1:
        found = _marked(search.exchange(np.flatnonzero(support).tolist())[0], support)
        return min(support, found, key=lambda groups: _left(problem, groups))
    support = support.copy()
    for _ in range(_MOST_EXCHANGES):
        live = np.flatnonzero(support)
        falls = _falls(problem, columns, live)
        leaving, entering = np.unravel_index(np.argmax(falls), falls.shape)
        if falls[leaving, entering] <= _LEAST_FALL:
            break
        support[live[leaving]], support[entering] = False, True
    return support


def small_supports(
    problem: SparseProblem,
    support: Array,
    cost: Callable[[int, float], float],
    interrupt: Callable[[], bool],
) -> Array:
    """Of `support` and the best that a search finds among smaller ones, that of the least cost.

    `cost` takes the number of groups and the norm of the residual.
    """
    count = int(np.count_nonzero(support))
    if problem.search is None or (count > MOST_SEARCHED and problem.group_size == 1):
        return support
    least, last = cost(count, _left(problem, support)), np.inf
    for groups in problem.search.best_supports(count + 1 if count else MOST_SEARCHED, interrupt):
        if not problem.is_sparse(found := _marked(groups, support)):
            break
        own = cost(len(groups), _left(problem, found))
        if own < least:
            support, least = found, own
        if last <= min(own, least):
            break
        last = own
    return support


def pursue(problem: SparseProblem, support: Array, x: Array) -> Array | None:
    """An exact fit, if adding the groups that match the residual best leads to one."""
    left = np.inf
    if problem.nonnegative:
        return None
    while 0 < support.sum() * problem.group_size <= len(problem.y) / 2:
        x = problem.refit(support, x)
        if problem.fits_exactly(x):
            return x
        residual = problem.remainder(x)
        if (own := float(np.linalg.norm(residual))) > _PURSUIT_FALL * left:
            break
        matches = problem.matches(residual)
        left, best = own, np.argsort(-matches)[: max(int(support.sum()) // 2, 1)]
        support = problem.sizes(x) * problem.typical_norm > matches[best[-1]] / 2
        support[best] = True
    return None


def _marked(groups: list[int], like: Array) -> Array:
    return np.isin(np.arange(len(like)), groups)


def _left(problem: SparseProblem, support: Array) -> float:
    return problem.residual(problem.refit(support, problem.zeros()))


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
