"""The data term |Y - WH|^2 / 2, reduced to the span of the basis. One pass reads the bands."""

import math
from collections.abc import Callable

import numpy as np

from solvers.arrays import binary_unit
from solvers.compute.filling import fill_missing
from solvers.methods.gmrf_admm.cube import Cube
from solvers.parallel import blocks, each
from solvers.result import Array

# Numerical safeguards. The ridge steadies the guess for a pixel that has too few bands left.
_RANK_TOLERANCE = 1e-12
_RIDGE = 1e-6
# The pixels from which warnings judge the noise, set by trial; and a block size, for speed only.
_SAMPLE = 4096
_BLOCK = 1 << 14


class Fit:
    """With W = UR and U orthonormal, |Y - WH|^2 is |U'Y - RH|^2 and a constant.

    Missing samples are filled in, and what they then add to that sum is taken off again, so their
    values have no effect. Everything is in working units, where R and U'Y are of order 1.

    Attributes:
        basis: W, in the bands that count. Like Y, it has been divided by their noise.
        mixing: R.
        coordinates: U'Y, with pixels as columns.
        counts: How many bands each pixel has.
        outside: Each pixel's squared distance from the span.
        outside_sample: The parts outside the span of some whole pixels, as columns.
    """

    def __init__(
        self, cube: Cube, basis: Array, noise: Array | None, report: Callable[[float], object]
    ) -> None:
        """`basis` and `noise` have a row for each band. Those with NaN are left out."""
        used = cube.usable(basis, noise)
        self.grid, self.bands = cube.grid, len(used)
        self.basis = basis[used] if noise is None else basis[used] / noise[used, None]
        self.basis_unit = binary_unit(float(np.linalg.norm(self.basis, 2)))
        self._basis = self.basis / self.basis_unit
        left, values, right = np.linalg.svd(self._basis, full_matrices=False)
        rank = np.count_nonzero(values > _RANK_TOLERANCE * values[0])
        span, self.mixing = left[:, :rank], values[:rank, None] * right[:rank]
        self.gram = self.mixing.T @ self.mixing

        size = math.prod(self.grid)
        self.coordinates, self.outside = np.empty((rank, size)), np.empty(size)
        self.counts = np.full(size, self.bands, np.int32)
        gaps, sample = [], []
        for pixels, spectra, absent in cube.blocks(used):
            if noise is not None:
                spectra /= noise[used, None]
            if absent.any():
                self.counts[pixels] -= absent.sum(axis=0, dtype=np.int32)
                gaps.append(self._fill_bands(spectra, absent, pixels.start))
            self.coordinates[:, pixels] = inside = span.T @ spectra
            spectra -= span @ inside
            self.outside[pixels] = np.einsum("bp,bp->p", spectra, spectra)
            chosen = slice(-pixels.start % (stride := size // _SAMPLE | 1), None, stride)
            sample.append(spectra[:, chosen][:, self.counts[pixels][chosen] == self.bands])
            report(pixels.stop / size)

        self.data_unit = binary_unit(max(self.coordinates.max(), -self.coordinates.min()))
        self.coordinates /= self.data_unit
        self.outside /= self.data_unit**2
        self.outside_sample = np.hstack(sample) / self.data_unit
        self.complete = not gaps
        if gaps:
            self._partial, self._lost, guess = (np.concatenate(x) for x in zip(*gaps, strict=True))
            self._guess = guess / self.data_unit
            self._empty = np.flatnonzero(self.counts == 0)
            for row in self.coordinates.reshape(rank, *self.grid):
                row[...] = fill_missing(row, self.counts.reshape(self.grid) > 0)

    @property
    def unit(self) -> float:
        """What an abundance of 1 in working units is worth to the user."""
        return self.data_unit / self.basis_unit

    def downhill(self, maps: Array) -> Array:
        """The negative gradient at `maps`, which are components by pixels, in float64."""
        downhill = np.empty(maps.shape)

        def run(pixels: slice) -> None:
            downhill[:, pixels] = self.mixing.T @ self._inside(maps, pixels)

        each(run, blocks(maps.shape[1], _BLOCK))
        if not self.complete:
            downhill[:, self._empty] = 0
            downhill[:, self._partial] += self._times_lost(maps[:, self._partial] - self._guess.T)
        return downhill

    def remove_missing(self, direction: Array, product: Array) -> None:
        """Take from `product` the curvature along `direction` that the missing samples lack."""
        if not self.complete:
            product[:, self._empty] -= self.gram.astype(product.dtype) @ direction[:, self._empty]
            product[:, self._partial] -= self._times_lost(direction[:, self._partial])

    def squared_residuals(self, maps: Array) -> Array:
        """Each pixel's |y - Wh|^2, over the bands that it has."""
        squares = self.outside.copy()

        def run(pixels: slice) -> None:
            inside = self._inside(maps, pixels)
            squares[pixels] += np.einsum("bp,bp->p", inside, inside)

        each(run, blocks(maps.shape[1], _BLOCK))
        if not self.complete:
            departure = maps[:, self._partial] - self._guess.T
            squares[self._partial] -= np.sum(departure * self._times_lost(departure), axis=0)
            squares[self._empty] = 0
        return np.maximum(squares, 0, out=squares)

    def _inside(self, maps: Array, pixels: slice) -> Array:
        """The residuals of those pixels within the span."""
        return self.coordinates[:, pixels] - self.mixing @ maps[:, pixels]

    def _times_lost(self, columns: Array) -> Array:
        return np.einsum("pij,jp->ip", self._lost, columns)

    def _fill_bands(self, spectra: Array, absent: Array, first: int) -> tuple[Array, Array, Array]:
        """Fill the gaps in `spectra` from a fit to each pixel's other bands.

        Returns the pixels that lack only some bands, the part of W'W that each lacks, and its fit.
        """
        basis, count = self._basis, self._basis.shape[1]
        spectra[absent] = 0
        partial = np.flatnonzero(absent.any(axis=0) & ~absent.all(axis=0))
        gaps, seen = absent[:, partial], spectra[:, partial]
        products = np.einsum("bi,bj->bij", basis, basis).reshape(self.bands, -1)
        lost = (gaps.T @ products).reshape(-1, count, count)
        systems = self.gram - lost + _RIDGE * np.eye(count)
        guess = np.linalg.solve(systems, (seen.T @ basis)[..., None])[..., 0]
        spectra[:, partial] = np.where(gaps, basis @ guess.T, seen)
        return first + partial, lost, guess


def plain_squares(cube: Cube, basis: Array, maps: Array) -> Array:
    """Each pixel's |y - Wh|^2 with no weights on the bands, which takes a second pass."""
    used, squares = cube.usable(basis), np.empty(maps.shape[1])
    for pixels, spectra, absent in cube.blocks(used):
        spectra -= basis[used] @ maps[:, pixels]
        spectra[absent] = 0
        squares[pixels] = np.einsum("bp,bp->p", spectra, spectra)
    return squares
