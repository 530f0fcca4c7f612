"""Views of a picture at smaller sizes, round the place that says most about its blur."""

import numpy as np
from scipy import ndimage, sparse

from solvers.result import Array

# The picture is reduced to about this side before its edges are compared.
_OVERVIEW = 512


def richest_place(picture: Array, seen: Array, side: int) -> Array:
    """The centre of the square of this `side` that has the strongest edges in every direction.

    Edges of one direction show the blur only across it, so the measure is the smaller eigenvalue of
    the structure tensor. Samples that are not `seen`, such as clipped highlights, count against it.
    """
    scale, middle = min(_OVERVIEW / max(picture.shape), 1), np.array(picture.shape) / 2
    if min(picture.shape) * scale < 2:
        return middle
    small, known = (window(a, middle, _OVERVIEW, scale) for a in (picture, seen))
    down, right = np.gradient(ndimage.gaussian_filter(small, 1))

    def mean(values: Array) -> Array:
        return np.asarray(
            ndimage.uniform_filter(values, max(round(side * scale), 3), mode="constant")
        )

    yy, xx, xy = mean(down * down), mean(right * right), mean(down * right)
    richness = (yy + xx - np.hypot(yy - xx, 2 * xy)) * mean(known) ** 8
    return (np.array(np.unravel_index(np.argmax(richness), richness.shape)) + 0.5) / scale


def window(picture: Array, centre: Array, side: int, scale: float) -> Array:
    """The part near `centre` that has at most this `side` once it is reduced by `scale`."""
    sides = np.minimum(np.array(picture.shape) * scale, side).astype(int)
    spans = np.minimum(np.rint(sides / scale).astype(int), picture.shape)
    corner = np.clip(np.rint(centre - spans / 2).astype(int), 0, picture.shape - spans)
    part = picture[tuple(map(slice, corner, corner + spans))].astype(np.float32)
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
