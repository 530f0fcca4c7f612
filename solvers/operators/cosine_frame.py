"""The filters of a local cosine frame.

`steps` gives, for each axis, the finest sample spacing over that axis's own; it is 0 for an axis of
length 1, along which nothing is filtered.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import fft

from solvers.operators.filter_bank import Filter, Taps

_FRAME_SIZE = {0: 1, 1: 7, 2: 5, 3: 3}


@functools.lru_cache(maxsize=16)
def cosine_frame(steps: tuple[float, ...]) -> Sequence[Filter]:
    """The orthonormal DCT of the window round each sample, without its mean.

    The window is 7 long in 1-D, 5x5 in 2-D and 3x3x3 in 3-D. Each filter shrinks with the spacing
    as a derivative in its direction would.
    """
    axes = [axis for axis, step in enumerate(steps) if step]
    size = _FRAME_SIZE[len(axes)]
    cosines = fft.dct(np.eye(size), norm="ortho", axis=0)
    filters: list[Filter] = []
    for orders in list(itertools.product(range(size), repeat=len(axes)))[1:]:
        stretched = [order * steps[axis] for order, axis in zip(orders, axes, strict=True)]
        z, y, x = _along(dict(zip(axes, cosines[list(orders)].tolist(), strict=True)))
        shrink = math.hypot(*stretched) / math.hypot(*orders)
        filters.append((z, y, [shrink * tap for tap in x]))
    return filters


def _along(taps: Mapping[int, Taps]) -> Filter:
    return taps.get(0, (1.0,)), taps.get(1, (1.0,)), taps.get(2, (1.0,))
