"""A search for the best support of a given size, one group at a time.

It serves matrices whose neighbouring columns are nearly parallel, as in a lead field. There the
iteration explains two sources by four in the wrong places, and no single exchange mends that.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from solvers.result import Array

MOST_SOURCES = 5
"""Larger supports are not searched, since starts at random hardly ever find them."""

# Starts end when this many have reached the best support, or after the most. Both were set on lead
# fields of 64 electrodes, where more starts placed no more dipoles.
_AGREEING, _MOST_STARTS = 4, 60
# Safeguards: on the rounds of exchanges, on the share of the squared residual that each must
# remove, and on the share of a direction that has to lie outside the span of the others.
_MOST_ROUNDS = 20
_LEAST_FALL = 1e-4
_LEAST_ROOM = 1e-10


class GroupSearch:
    """Finds the groups of columns whose span leaves the least of `y`.

    `columns` is the matrix, transposed.
    """

    def __init__(self, columns: Array, group_size: int, y: Array) -> None:
        self._columns, self._size, self._y = columns, group_size, y
        self._best: list[list[int]] = [[]]

    def best_supports(self, most: int, interrupt: Callable[[], bool]) -> Iterator[list[int]]:
        """The best support found of each size from 1 to `most`."""
        count = len(self._columns) // self._size
        for size in range(1, min(most, MOST_SOURCES, count) + 1):
            if size == len(self._best):
                self._best.append(self._from_many_starts(size, count, interrupt))
            yield self._best[size]

    def exchange(self, support: Sequence[int]) -> tuple[list[int], float]:
        """Replace each group by the best in its place until none changes; and what is then left."""
        groups, left, unchanged = list(support), np.inf, 0
        for step in range(_MOST_ROUNDS * len(groups)):
            place = step % len(groups)
            squares = self._left_with_each(groups[:place] + groups[place + 1 :])
            best = int(np.argmin(squares))
            if squares[best] < (1 - _LEAST_FALL) * squares[groups[place]]:
                groups[place], unchanged = best, 0
            left, unchanged = float(squares[groups[place]]), unchanged + 1
            if unchanged == len(groups):
                break
        return sorted(groups), left

    def _from_many_starts(self, size: int, count: int, interrupt: Callable[[], bool]) -> list[int]:
        smaller, random = self._best[size - 1], np.random.default_rng(size)
        best, least = self.exchange([*smaller, int(np.argmin(self._left_with_each(smaller)))])
        agreeing = 0
        for start in range(_MOST_STARTS * (size > 1)):
            if agreeing == _AGREEING or interrupt():
                break
            groups = random.choice(count, size, replace=False).tolist()
            if start % 2:
                # Every other start keeps the best support but for two groups.
                groups = [*groups[:2], *random.permutation(best)[2:].tolist()]
            found, left = self.exchange(groups) if len(set(groups)) == size else (best, np.inf)
            agreeing += left < np.inf and found == best and not start % 2
            if left < (1 - _LEAST_FALL) * least:
                best, least, agreeing = found, left, 0
        return best

    def _left_with_each(self, others: list[int]) -> Array:
        """For each group, the squared residual of least squares on it and the `others`."""
        directions, size = self._directions, self._size
        span, values, _ = np.linalg.svd(
            directions[:, others].reshape(-1, len(self._y)).T, full_matrices=False
        )
        span = span[:, values**2 > _LEAST_ROOM]
        residual = self._y - span @ (span.conj().T @ self._y)
        both = np.hstack([span, residual]).conj().T @ directions.reshape(-1, len(self._y)).T
        overlap, fits = np.split(both.reshape(len(both), size, -1), [span.shape[1]])
        # This is the Gram matrix of what each group has outside the span, eliminated row by row.
        gram = np.eye(size)[..., None] - np.einsum("kin,kjn->ijn", overlap.conj(), overlap)
        total = float(np.sum(np.abs(residual) ** 2))
        left = np.full(directions.shape[1], total)
        for i in range(size):
            room = np.where(gram[i, i].real > _LEAST_ROOM, gram[i, i].real, np.inf)
            left -= np.sum(np.abs(fits[:, i]) ** 2, axis=0) / room
            shares = gram[i, i + 1 :] / room
            fits[:, i + 1 :] -= fits[:, i, None] * shares
            gram[i + 1 :, i + 1 :] -= gram[i + 1 :, i, None] * shares
        left[others] = np.inf
        return np.maximum(left, 1e-14 * total)

    @functools.cached_property
    def _directions(self) -> Array:
        """A basis of each group's span, as members by groups by rows, with zeros to fill it up."""
        groups = self._columns.reshape(-1, self._size, len(self._y))
        directions = groups.transpose(1, 0, 2).copy()
        floor = _LEAST_ROOM**0.5 * np.linalg.norm(directions, axis=2).max(axis=0)[:, None]
        for i, own in enumerate(directions):
            for earlier in directions[:i]:
                own -= earlier * np.vecdot(earlier, own)[:, None]
            norms = np.linalg.norm(own, axis=1, keepdims=True)
            own /= np.where(norms > floor, norms, np.inf)
        return directions
