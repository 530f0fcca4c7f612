"""The least or the greatest value round each sample of a plane, faster than SciPy finds it."""

import numpy as np

from solvers.result import Array


def highest(planes: Array, side: int) -> Array:
    """As `scipy.ndimage.maximum_filter` over squares of odd `side` in the last two axes."""
    return _over_squares(np.maximum, planes, side)


def lowest(planes: Array, side: int) -> Array:
    return _over_squares(np.minimum, planes, side)


def _over_squares(pick: np.ufunc, planes: Array, side: int) -> Array:
    """Each pass joins two windows into one that is up to twice as long."""
    planes = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(side // 2,) * 2] * 2, "edge")
    covered = 1
    while step := min(covered, side - covered):
        planes = pick(planes[..., step:, :], planes[..., :-step, :])
        planes, covered = pick(planes[..., step:], planes[..., :-step]), covered + step
    return planes
