"""The Gaussian Markov random field prior: sum_i weight_i |h_i - Q_i h_i|^2 / 2."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy import ndimage, sparse

from solvers.errors import InputError
from solvers.parallel import each
from solvers.result import Array, Shape

Edges = Literal["reflect", "periodic"]


def read_stencils(stencils: Any, count: int) -> Array:
    """The parameter `stencils`, given once or for each component, for each component."""
    try:
        array = np.array(stencils, float)
    except ValueError:
        raise _bad_stencils("must all have one shape, with rows of one length") from None
    if array.ndim not in (2, 3) or (array.ndim == 3 and len(array) not in (1, count)):
        raise _bad_stencils(f"has shape {array.shape}; give one, or one for each of {count}")
    rows, columns = array.shape[-2:]
    if rows % 2 == 0 or columns % 2 == 0:
        raise _bad_stencils(f"are {rows}x{columns}, but must have odd sizes")
    if array[..., rows // 2, columns // 2].any():
        raise _bad_stencils("must be 0 at the centre, since a pixel is not its own neighbour")
    return np.broadcast_to(array, (count, rows, columns))


def read_weights(weight: float | Sequence[float], count: int) -> Array:
    """The parameter `weight`, given once or for each component, for each component."""
    if np.ndim(weight) and np.size(weight) != count:
        message = f"Parameter 'weight' has {np.size(weight)} values, for {count} components."
        raise InputError("invalid_parameter", message)
    return np.full(count, weight, float)


def error_power(stencils: Array, shape: Shape) -> Array:
    """|1 - D_i|^2 for each stencil, at the frequencies of a real FFT of `shape`."""
    y, x = (np.arange(n) - n // 2 for n in stencils.shape[1:])
    down = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(shape[0]), y))
    across = np.exp(2j * np.pi * np.outer(x, np.fft.rfftfreq(shape[1])))
    return np.array([np.abs(1 - down @ stencil @ across) ** 2 for stencil in stencils])


class MarkovPrior:
    """The prior on maps of shape (components, planes, rows, columns).

    Its curvature is that of the periodic prior, which the FFT diagonalises, plus a correction on a
    thin ring of pixels where reflecting and wrapping differ.
    """

    def __init__(self, stencils: Array, weights: Array, grid: Shape, edges: Edges) -> None:
        self.spectrum = weights[:, None, None] * error_power(stencils, grid[1:])
        self._weights, self._edges = weights, edges
        self._filters = -stencils
        self._filters[:, stencils.shape[1] // 2, stencils.shape[2] // 2] = 1
        self.circulant = edges == "periodic" or not weights.any()
        if not self.circulant:
            self._ring, self._corrections = _ring_corrections(self._filters, weights, grid[1:])

    def value(self, maps: Array) -> float:
        mode = "wrap" if self._edges == "periodic" else "reflect"
        return sum(
            float(weight * np.sum(_correlate(image, taps, mode) ** 2)) / 2
            for image, taps, weight in zip(maps, self._filters, self._weights, strict=True)
        )

    def gradient(self, maps: Array) -> Array:
        """In float64."""
        gradient = np.empty(maps.shape)

        def differentiate(index: int) -> None:
            taps, weight = self._filters[index], self._weights[index]
            errors = _correlate(maps[index], taps, "wrap")
            gradient[index] = _correlate(errors, weight * taps[::-1, ::-1], "wrap")

        each(differentiate, range(len(maps)))
        self.correct_edges(maps, gradient)
        return gradient

    def correct_edges(self, direction: Array, product: Array) -> None:
        """Turn `product` from the periodic curvature along `direction` into this prior's."""
        if not self.circulant:
            flat = (*direction.shape[:2], -1)
            for planes, out, correction in zip(
                direction.reshape(flat), product.reshape(flat), self._corrections, strict=True
            ):
                out[:, self._ring] += (correction @ planes[:, self._ring].T).T


def _correlate(planes: Array, taps: Array, mode: str) -> Array:
    if min(planes.shape[1:]) > max(taps.shape):
        return ndimage.correlate(planes, taps[None], float, mode)
    # SciPy's own reflection goes astray where the taps are longer than the image.
    widths = [(0, 0), *((n // 2, n // 2) for n in taps.shape)]
    padded = np.pad(planes, widths, "wrap" if mode == "wrap" else "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, taps.shape, (1, 2))
    return np.einsum("pyxij,ij->pyx", windows, taps)


def _ring_corrections(filters: Array, weights: Array, shape: Shape) -> tuple[Array, list[Any]]:
    """The pixels near the edge, and for each component the matrix that corrects them."""
    index = np.arange(shape[0] * shape[1]).reshape(shape)
    reach = [n // 2 for n in filters.shape[1:]]
    on_edge = np.ones(shape, bool)
    on_edge[tuple(slice(r, max(n - r, 0)) for r, n in zip(reach, shape, strict=True))] = False
    widths = [(r, r) for r in reach]
    neighbours = [
        np.lib.stride_tricks.sliding_window_view(padded, filters.shape[1:])[on_edge]
        for padded in (np.pad(index, widths, "symmetric"), np.pad(index, widths, "wrap"))
    ]
    ring, columns = np.unique(neighbours, return_inverse=True)
    count = len(neighbours[0])
    rows = np.repeat(np.arange(count), filters[0].size)

    def curvature(taps: Array, columns: Array) -> Any:
        values = np.tile(taps.ravel(), count)
        errors = sparse.csr_array((values, (rows, columns)), (count, ring.size))
        return errors.T @ errors

    reflected, wrapped = columns.reshape(2, -1)
    return ring, [
        weight * (curvature(taps, reflected) - curvature(taps, wrapped))
        for taps, weight in zip(filters, weights, strict=True)
    ]


def _bad_stencils(cause: str) -> InputError:
    return InputError("invalid_parameter", f"Parameter 'stencils' {cause}.")
