"""The filters that measure roughness: finite differences, and a local cosine frame.

`steps` gives, for each axis, the finest sample spacing over that axis's own; it is 0 for an axis of
length 1, along which there are no differences.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import fft

from solvers.operators.filter_bank import Filter, Taps

_FRAME_SIZE = {0: 1, 1: 7, 2: 5, 3: 3}


def first_differences(steps: Sequence[float]) -> list[Filter]:
    """One forward difference per axis."""
    return [_along({axis: (-step, step)}) for axis, step in _live(steps)]


def second_differences(steps: Sequence[float]) -> list[Filter]:
    """The entries of the Hessian, scaled so that their squares add up to its Frobenius norm's."""
    pure = [_along({axis: (step**2, -2 * step**2, step**2)}) for axis, step in _live(steps)]
    mixed = [
        _along({a: (-s, s), b: (-math.sqrt(2) * t, math.sqrt(2) * t)})
        for (a, s), (b, t) in itertools.combinations(_live(steps), 2)
    ]
    return pure + mixed


def cosine_frame(steps: Sequence[float]) -> list[Filter]:
    """The orthonormal DCT of the window round each sample, without its mean.

    The window is 7 long in 1-D, 5x5 in 2-D and 3x3x3 in 3-D. Each filter shrinks with the spacing
    as a derivative in its direction would.
    """
    axes = [axis for axis, _ in _live(steps)]
    size = _FRAME_SIZE[len(axes)]
    cosines = fft.dct(np.eye(size), norm="ortho", axis=0)
    filters: list[Filter] = []
    for orders in list(itertools.product(range(size), repeat=len(axes)))[1:]:
        stretched = [order * steps[axis] for order, axis in zip(orders, axes, strict=True)]
        z, y, x = _along(dict(zip(axes, cosines[list(orders)].tolist(), strict=True)))
        shrink = math.hypot(*stretched) / math.hypot(*orders)
        filters.append((z, y, [shrink * tap for tap in x]))
    return filters


def _live(steps: Sequence[float]) -> list[tuple[int, float]]:
    return [(axis, step) for axis, step in enumerate(steps) if step]


def _along(taps: Mapping[int, Taps]) -> Filter:
    return taps.get(0, (1.0,)), taps.get(1, (1.0,)), taps.get(2, (1.0,))
