"""Reads a shake from the trails that lamps and glints leave in a picture at night.

Edges mislead there, since a trail is thin and bright, and so looks sharp. But each small light
draws the same trail, so the shape that recurs most is the kernel, widened by the light's own size.
The numbers were set on eight generated night scenes and one real one.
"""

import numpy as np
from scipy import ndimage

from solvers.estimation.psf.shake import MOST_REACH
from solvers.operators.spectra import convolved
from solvers.result import Array

# A sample may be clipped from this share of the range. At night the median is below the second.
_CLIPPED, _DARK = 0.95, 0.35
# So many samples must tie for the highest value, and their glare reaches so far.
_FEWEST_CLIPPED, _GLARE = 4, 4
# A trail is thinner than the first figure, and spans at least the second, in pixels.
_THIN, _SHORTEST = 9, 8
# So many of the brightest shapes are outlined, at this share of their peak. Of those, the least
# clipped are compared.
_OUTLINED, _OUTLINE, _COMPARED = 72, 0.2, 24
# Two shapes are the same from this correlation, and a trail needs so many such.
_ALIKE, _FEWEST = 0.7, 3


def glare_of(picture: Array) -> Array | None:
    """The samples at and round the clipped lights, if the picture is dark and has some."""
    black, usual, white = np.quantile(picture, [0, 0.5, 1])
    if usual > black + _DARK * (white - black) or np.sum(picture == white) < _FEWEST_CLIPPED:
        return None
    clipped = picture > black + _CLIPPED * (white - black)
    return np.asarray(ndimage.binary_dilation(clipped, iterations=_GLARE))


def find_trail(picture: Array, glare: Array) -> Array | None:
    """The median of the shapes that are most alike, if any recurs."""
    best, most = None, 0.0
    for shape in (shapes := _thin_shapes(picture, glare)):
        matches, support = [], 0.0
        for other in shapes:
            grown = np.pad(other, np.transpose([shape.shape] * 2))
            scores = convolved(grown, shape[::-1, ::-1])
            y, x = np.unravel_index(np.argmax(scores), scores.shape)
            if scores[y, x] > _ALIKE:
                matches.append(grown[y : y + len(shape), x : x + shape.shape[1]])
                # A piece of a trail recurs too, so length counts.
                support += (scores[y, x] - _ALIKE) * max(shape.shape) * (other is not shape)
        if len(matches) >= _FEWEST and support > most:
            best, most = np.median(matches, axis=0), support
    return best


def _thin_shapes(picture: Array, glare: Array) -> list[Array]:
    """Each has a norm of 1."""
    reach = min(MOST_REACH, min(picture.shape) // 6)
    thin, glare = np.pad(ndimage.white_tophat(picture, _THIN), reach), np.pad(glare, reach)
    smooth, taken = ndimage.gaussian_filter(thin, 0.7), np.zeros(thin.shape, bool)
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 2 * _THIN)) & (thin > 0))
    shapes = []
    for y, x in peaks[np.argsort(-smooth[*peaks.T], kind="stable")[:_OUTLINED]]:
        box = np.s_[y - reach : y + reach + 1, x - reach : x + reach + 1]
        labels = ndimage.label(smooth[box] > _OUTLINE * smooth[y, x], np.ones((3, 3)))[0]
        inside = ndimage.binary_dilation(labels == labels[reach, reach])
        shape = (thin[box] * inside)[ndimage.find_objects(inside.astype(int))[0]]
        if _SHORTEST < max(shape.shape) < 1.5 * reach and not taken[box][inside].any():
            shapes.append((glare[box][inside].mean(), shape / np.linalg.norm(shape)))
        taken[y, x] = True
    return [shape for _, shape in sorted(shapes, key=lambda pair: pair[0])[:_COMPARED]]
