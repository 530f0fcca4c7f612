"""Views of a picture at smaller sizes, round the place that says most about its blur."""

import numpy as np
from scipy import sparse

from solvers.compute.crops import Box, box_around
from solvers.result import Array


def window(picture: Array, around: Box, side: int, scale: float) -> Array:
    """The part `around` a box that has at most this `side` once it is reduced by `scale`."""
    sides = np.minimum(np.array(picture.shape) * scale, side).astype(int)
    spans = np.minimum(np.rint(sides / scale).astype(int), picture.shape)
    centre = np.array([part.start + part.stop for part in around]) / 2
    part = picture[box_around(centre, spans, picture.shape)].astype(np.float32)
    if scale == 1:
        return part
    rows, columns = map(_reduction, spans, sides)
    return np.ascontiguousarray((columns @ (rows @ part).T).T)


def _reduction(length: int, reduced: int) -> sparse.csr_array:
    """The matrix that resamples a line with Keys' cubic, widened so that it does not alias."""
    ratio = length / reduced
    centres = (np.arange(reduced)[:, None] + 0.5) * ratio - 0.5
    taps = np.rint(centres).astype(int) + np.arange(-int(2 * ratio) - 1, int(2 * ratio) + 2)
    t = np.minimum(np.abs(taps - centres) / ratio, 2)
    weights = np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    places = np.repeat(np.arange(reduced), taps.shape[1]), taps.clip(0, length - 1).ravel()
    return sparse.csr_array((weights.ravel(), places), (reduced, length))
