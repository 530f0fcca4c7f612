"""The heart of Algorithm 1: equation (11), a small system at each spatial frequency."""

import math

import numpy as np
from scipy import fft

from solvers.compute.jit import kernel
from solvers.parallel import blocks, each, thread_count
from solvers.result import Array

# For speed only. Systems go side by side so that loops vectorise, and this many fit the cache.
_RUN = 256
_BLOCK = 1 << 15


class Sylvester:
    """Solves (`matrix` + periodic prior) H = B, where the prior's curvature is `spectrum`."""

    def __init__(self, matrix: Array, spectrum: Array, dtype: str) -> None:
        count = len(matrix)
        diagonals = spectrum.reshape(count, -1)
        runs = math.ceil(diagonals.shape[1] / _RUN)
        self._factors = np.empty((runs, count * (count + 1) // 2, _RUN), dtype)
        self._shares = blocks(runs, _BLOCK // _RUN)

        def factorise(share: slice) -> None:
            scratch = np.empty(self._factors.shape[1:])
            _factorise(matrix, diagonals, share.start, share.stop, scratch, self._factors)

        each(factorise, self._shares)

    def solve(self, maps: Array) -> Array:
        """`maps` has shape (components, planes, rows, columns)."""
        workers = thread_count() if maps.size > _BLOCK else 1
        spectra = fft.rfft2(maps, workers=workers)
        flat = spectra.reshape(*maps.shape[:2], -1)
        each(lambda share: _substitute(self._factors, share.start, share.stop, flat), self._shares)
        spectra = fft.ifft(spectra, axis=2, overwrite_x=True, workers=workers)
        return fft.irfft(spectra, maps.shape[3], workers=workers)


@kernel
def _factorise(
    matrix: Array, diagonals: Array, first: int, last: int, scratch: Array, factors: Array
) -> None:
    """Cholesky factors by rows, with the diagonal inverted, worked out in double precision."""
    for run in range(first, last):
        size = min(_RUN, diagonals.shape[1] - run * _RUN)
        for i in range(len(matrix)):
            row, own = i * (i + 1) // 2, diagonals[i, run * _RUN :]
            for j in range(i + 1):
                other = j * (j + 1) // 2
                entry, pivot, stored = scratch[row + j], scratch[other + j], factors[run, row + j]
                entry[:] = matrix[i, j]
                for k in range(j):
                    left, right = scratch[row + k], scratch[other + k]
                    for n in range(size):
                        entry[n] -= left[n] * right[n]
                for n in range(size):
                    entry[n] = entry[n] * pivot[n] if j < i else 1 / math.sqrt(entry[n] + own[n])
                    stored[n] = entry[n]


@kernel
def _substitute(factors: Array, first: int, last: int, spectra: Array) -> None:
    count = len(spectra)
    for run in range(first, last):
        factor, span = factors[run], slice(run * _RUN, (run + 1) * _RUN)
        for plane in range(spectra.shape[1]):
            for i in range(count):
                row, x = i * (i + 1) // 2, spectra[i, plane, span]
                for j in range(i):
                    _subtract(x, factor[row + j], spectra[j, plane, span])
                _scale(x, factor[row + i])
            for i in range(count - 1, -1, -1):
                row, x = i * (i + 1) // 2, spectra[i, plane, span]
                _scale(x, factor[row + i])
                for j in range(i):
                    _subtract(spectra[j, plane, span], factor[row + j], x)


@kernel
def _subtract(target: Array, factors: Array, source: Array) -> None:
    for n in range(target.size):
        target[n] -= factors[n] * source[n]


@kernel
def _scale(target: Array, factors: Array) -> None:
    for n in range(target.size):
        target[n] *= factors[n]
