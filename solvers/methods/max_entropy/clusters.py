"""The exact part of the preconditioner: the Hessian's block for each cluster of bright pixels.

The pixels of one star are tied to each other far more strongly than to their own entropy, which no
diagonal can express. They are few, so each cluster's block is simply factorised. The constants were
set by trial, and affect only how fast conjugate gradients converge.
"""

import math

import numpy as np
from scipy import ndimage

from solvers.compute.jit import kernel
from solvers.compute.vectors import multiply
from solvers.result import Array

# A pixel is bright when the data's curvature there is this many times its entropy's.
_BRIGHT = 3.0
# It must stand out from the sky too, or the sky would join all clusters into one.
_CONTRAST = 4.0
# With a larger share bright, the scene is extended, and its clusters do not stand apart.
_MOST_BRIGHT = 0.15
_LARGEST = 400
_LEAST_BUDGET = 1 << 20


class Clusters:
    """The factorised blocks of diag(1 / f) + beta H'WH, where `energy` is the diagonal of H'WH."""

    def __init__(self, f: Array, energy: Array, beta: float, correlation: Array) -> None:
        self._pixels, self._starts = _gather(_bright(f, energy, beta))
        sizes = np.diff(self._starts)
        self._factors = np.empty(int(np.sum(sizes * (sizes + 1) // 2)))
        self._scratch = np.empty(_LARGEST)
        places = np.column_stack(np.unravel_index(self._pixels, f.shape))
        strengths = np.sqrt(beta * energy.reshape(-1)[self._pixels].astype(float))
        own = 1 / f.reshape(-1)[self._pixels].astype(float)
        _factorise(self._starts, places, strengths, own, correlation, self._factors)

    def solve(self, slope: Array, out: Array) -> None:
        """Overwrite the clusters' pixels of `out` with the blocks' inverses times `slope`."""
        flat = slope.reshape(-1), out.reshape(-1)
        _solve(self._starts, self._pixels, self._factors, self._scratch, *flat)


def _bright(f: Array, energy: Array, beta: float) -> Array:
    ties = multiply(f, energy, np.empty_like(f))
    sky = np.median(ties.reshape(-1)[:: ties.size // 4096 | 1])
    return ties > max(_BRIGHT / beta, _CONTRAST * sky)


def _gather(bright: Array) -> tuple[Array, Array]:
    """The flat indices of the chosen clusters' pixels, and where each cluster starts among them."""
    if not 0 < np.count_nonzero(bright) <= _MOST_BRIGHT * bright.size:
        return np.zeros(0, np.intp), np.zeros(1, np.intp)
    pixels = np.flatnonzero(bright)
    labels = ndimage.label(bright, np.ones((3, 3, 3)))[0].reshape(-1)[pixels]
    sizes = np.bincount(labels)
    sizes[(sizes < 2) | (sizes > _LARGEST)] = 0
    # The smallest clusters first, until their factors take the memory of two images.
    order = np.argsort(sizes, kind="stable")
    sizes[order[np.cumsum(sizes[order] ** 2) > max(2 * bright.size, _LEAST_BUDGET)]] = 0
    kept = sizes[labels] > 0
    grouped = pixels[kept][np.argsort(labels[kept], kind="stable")]
    return grouped, np.concatenate([[0], np.cumsum(sizes[sizes > 0])])


@kernel
def _factorise(
    starts: Array, places: Array, strengths: Array, own: Array, correlation: Array, factors: Array
) -> None:
    """Write each block's Cholesky factor, row by row, one block after another."""
    depth, height, width = correlation.shape
    base = 0
    for cluster in range(starts.size - 1):
        first, size = starts[cluster], starts[cluster + 1] - starts[cluster]
        for i in range(size):
            row, p = factors[base + i * (i + 1) // 2 :], first + i
            for j in range(i + 1):
                other, q = factors[base + j * (j + 1) // 2 :], first + j
                z, y = places[p, 0] - places[q, 0], places[p, 1] - places[q, 1]
                x = places[p, 2] - places[q, 2]
                near = 2 * abs(z) < depth and 2 * abs(y) < height and 2 * abs(x) < width
                value = strengths[p] * strengths[q] * correlation[z, y, x] if near else 0.0
                for k in range(j):
                    value -= row[k] * other[k]
                row[j] = value / other[j] if j < i else math.sqrt(max(value, 0.0) + own[p])
        base += size * (size + 1) // 2


@kernel
def _solve(
    starts: Array, pixels: Array, factors: Array, values: Array, slope: Array, out: Array
) -> None:
    base = 0
    for cluster in range(starts.size - 1):
        members = pixels[starts[cluster] : starts[cluster + 1]]
        for i in range(members.size):
            row, value = factors[base + i * (i + 1) // 2 :], np.float64(slope[members[i]])
            for k in range(i):
                value -= row[k] * values[k]
            values[i] = value / row[i]
        for i in range(members.size - 1, -1, -1):
            row = factors[base + i * (i + 1) // 2 :]
            out[members[i]] = value = values[i] / row[i]
            for k in range(i):
                values[k] -= row[k] * value
        base += members.size * (members.size + 1) // 2
