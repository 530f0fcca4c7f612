"""Continues values and slopes into gaps, as a thin plate does that is clamped to their rims."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from solvers.result import Array, Shape

# The side of a block, by its number of axes. Blocks overlap by a quarter, and a gap that is
# narrower than that is solved exactly. Far inside wider ones, the first guess stays.
_SIDES = {1: 512, 2: 160, 3: 32}
_MOST_STEPS, _ACCURACY = 400, 1e-4


def bend(volume: Array, seen: Array, tension: float, interrupt: Callable[[], object]) -> None:
    """Move the unseen samples, in place, to where the second differences have the least squares.

    The squares of the first differences count `tension` times, which keeps slopes from going far.
    """
    side = _SIDES[max(sum(n > 1 for n in volume.shape), 1)]
    starts = [sorted({*range(0, n - side, side * 3 // 4), max(n - side, 0)}) for n in volume.shape]
    for corner in itertools.product(*starts):
        box = tuple(slice(start, start + side) for start in corner)
        if seen[box].all() or not seen[box].any() or interrupt():
            continue
        block, free = volume[box], np.zeros_like(seen[box])
        # The block's own rim is clamped too, unless it is the frame's.
        inner = tuple(
            slice(2 * (start > 0), side - 2 * (start + side < n))
            for start, n in zip(corner, volume.shape, strict=True)
        )
        free[inner] = ~seen[box][inner]
        rows = _stiffness(block.shape, tension)[places := np.flatnonzero(free)]
        pull = -(rows @ block.ravel().astype(float))
        block[free] += cg(rows[:, places], pull, rtol=_ACCURACY, maxiter=_MOST_STEPS)[0]


@functools.lru_cache(2)
def _stiffness(shape: Shape, tension: float) -> Any:
    def squared(*axes: int) -> Any:
        """D'D, for the difference along each of these axes in turn."""
        factors = (np.diff(np.eye(n), axes.count(axis), 0) for axis, n in enumerate(shape))
        return functools.reduce(sparse.kron, (sparse.csr_array(d.T @ d) for d in factors))

    axes = range(len(shape))
    bending = sum(itertools.starmap(squared, itertools.product(axes, axes)))
    return sparse.csr_array(bending + tension * sum(map(squared, axes)))
