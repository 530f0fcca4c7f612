"""Convolution with a point spread function, by real FFTs."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from solvers.compute.jit import kernel
from solvers.compute.vectors import sweep
from solvers.operators import tiles
from solvers.operators.identity import Identity
from solvers.operators.interface import Boundary
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.parallel import blocks, each, thread_count
from solvers.result import Array, Shape

# For speed only: the samples that a thread gathers, and the fewest for which an FFT uses threads.
_BLOCK = 1 << 18
_THREADED_FFT = 1 << 16
# The memory estimate assumes that up to this many threads each hold a tile.
_TILES_AT_ONCE = 8


class Convolution(ShiftInvariant):
    """Convolution with `psf`, whose origin is at index n // 2 on each axis.

    The scene is laid on a canvas, extended as the boundary says, and convolved circularly. The
    canvas is large enough that nothing wraps into the frame. Under the `unknown` boundary the
    scene itself is larger than the frame, by as far as the PSF reaches or `margins` allow. A large
    canvas never exists whole: each tile is gathered, filtered and written out on its own.
    """

    def __init__(
        self, psf: Array, shape: Shape, boundary: Boundary, dtype: str, margins: Shape | None = None
    ) -> None:
        self.psf, self._boundary, self._dtype = psf, boundary, dtype
        shifts = self._shifts()
        reaches = [(max(int(shift.max()), 0), max(-int(shift.min()), 0)) for shift in shifts]
        layouts = [
            _lay_out(n, *reach, boundary, margin)
            for n, reach, margin in zip(shape, reaches, margins or map(max, reaches), strict=True)
        ]
        self._sources, window = zip(*layouts, strict=True)
        self._canvas = tuple(source.size for source in self._sources)
        super().__init__(psf, tuple(int(source.max()) + 1 for source in self._sources), shape)
        if boundary == "unknown":
            self.frame = window
        self._repeats = boundary in ("reflect", "periodic") and self._canvas != shape
        self._start = window[2].start

        self._tile = tiles.tile_shape(self._canvas, list(map(sum, reaches)))
        self._forward_tiles = tiles.cut(self._sources, window, reaches, self._tile)
        self._adjoint_tiles = tiles.cut(
            list(map(_window_source, self._canvas, window)),
            _whole(self._canvas if self._repeats else self.scene_shape),
            [reach[::-1] for reach in reaches],
            self._tile,
        )

        # An axis along which the PSF does not spread needs no transform.
        self._outer_axes = [axis for axis in (0, 1) if shifts[axis].any()]

    def forward(self, scene: Array, out: Array) -> Array:
        return self._filter(scene, self._forward_tiles, False, out)

    def adjoint(self, data: Array, out: Array) -> Array:
        if not self._repeats:
            return self._filter(data, self._adjoint_tiles, True, out)
        canvas = self._filter(data, self._adjoint_tiles, True, np.empty(self._canvas, out.dtype))
        out.fill(0)
        planes, rows, columns = self._sources
        _fold(canvas, planes, rows, columns, self._start, out)
        return out

    def column_energy(self, weights: Array | None, out: Array) -> Array:
        # No tap may underflow, or the scene's margins would differ.
        squares = np.maximum((self.psf / self.norm) ** 2, 1e-300) * (self.psf != 0)
        squared = Convolution(squares, self.data_shape, self._boundary, out.dtype.name)
        squared.adjoint(np.ones(self.data_shape, out.dtype) if weights is None else weights, out)
        out *= squared.norm
        return np.maximum(out, 0, out=out)

    def memory(self) -> float:
        width = np.dtype(self._dtype).itemsize
        canvas, tile = width * math.prod(self._canvas), width * math.prod(self._tile)
        # The transfer function, and the samples, spectrum and inverse of each tile under way.
        work = tile + 3.2 * min(canvas, _TILES_AT_ONCE * tile)
        return work + canvas * self._repeats + 2 * self.psf.nbytes

    def cropped(self, shape: Shape) -> "Convolution":
        whole = shape == self.data_shape
        return self if whole else Convolution(self.psf, shape, "unknown", self._dtype)

    def with_margins(self, margins: Shape) -> "Convolution":
        return Convolution(self.psf, self.data_shape, self._boundary, self._dtype, margins)

    def with_psf(self, psf: Array) -> ShiftInvariant:
        if psf.size == 1 and psf.item() == 1:
            return Identity(self.data_shape)
        return Convolution(psf, self.data_shape, self._boundary, self._dtype)

    def _shifts(self) -> list[Array]:
        """For each axis, how far each non-zero sample of the PSF lies from its origin."""
        return [i - n // 2 for i, n in zip(np.nonzero(self.psf), self.psf.shape, strict=True)]

    @functools.cached_property
    def _spectrum(self) -> Array:
        spread = [n if a == 2 or a in self._outer_axes else 1 for a, n in enumerate(self._tile)]
        wrapped = np.zeros(spread, self._dtype)
        where = tuple(shift % n for shift, n in zip(self._shifts(), spread, strict=True))
        np.add.at(wrapped, where, (self.psf[self.psf != 0] / self.norm).astype(self._dtype))
        otf = fft.rfftn(wrapped, workers=thread_count())
        return np.ascontiguousarray(np.broadcast_to(otf, (*self._tile[:2], otf.shape[2])))

    def _filter(
        self, volume: Array, parts: Sequence[Sequence[tiles.Span]], conjugate: bool, out: Array
    ) -> Array:
        _, height, width = self._tile
        size, otf = math.prod(self._tile), self._spectrum
        strips = blocks(height, _BLOCK * height // size)

        def gather(tile: Sequence[tiles.Span]) -> Array:
            samples = np.empty(self._tile, out.dtype)
            each(lambda rows: tiles.gather(volume, tile, rows, samples), strips)
            return samples

        def run(tile: Sequence[tiles.Span]) -> None:
            workers = thread_count() if size >= _THREADED_FFT else 1
            spectrum = fft.rfftn(gather(tile), axes=[*self._outer_axes, 2], workers=workers)
            sweep(_multiply_spectrum, spectrum, otf, conjugate)
            # irfftn would copy the spectrum; the outer transforms on their own run in place.
            spectrum = fft.ifftn(spectrum, axes=self._outer_axes, overwrite_x=True, workers=workers)
            z, y, x = tile
            filtered = fft.irfft(spectrum[z.valid, y.valid], width, workers=workers)
            out[z.target, y.target, x.target] = filtered[..., x.valid]

        each(run, parts)
        return out


def _whole(shape: Shape) -> tuple[slice, ...]:
    return tuple(slice(0, n) for n in shape)


def _lay_out(
    length: int, before: int, after: int, boundary: Boundary, margin: int
) -> tuple[Array, slice]:
    """Plan one axis of the canvas, for a PSF that sees `before` and `after` each sample.

    Returns the scene index that each canvas sample holds, -1 for none, and where the frame lies.
    """
    reach = before + after
    if reach == 0 or (boundary == "periodic" and fft.next_fast_len(length, real=True) == length):
        return np.arange(length), slice(0, length)
    inside = np.arange(length)
    if boundary == "unknown":
        # What the margins leave out is dark, and one stretch of darkness serves both sides.
        dark, before, after = (
            max(before, after, margin) - margin,
            min(before, margin),
            min(after, margin),
        )
        source = np.pad(np.arange(length + before + after), (0, dark), constant_values=-1)
    elif boundary == "zero":
        # The zeros after the frame wrap round to serve before it too.
        source, before = np.pad(inside, (0, max(before, after)), constant_values=-1), 0
    else:
        source = np.pad(inside, (before, after), "symmetric" if boundary == "reflect" else "wrap")
    spare = fft.next_fast_len(source.size, real=True) - source.size
    return np.pad(source, (0, spare), constant_values=-1), slice(before, before + length)


def _window_source(length: int, window: slice) -> Array:
    source = np.full(length, -1)
    source[window] = np.arange(window.stop - window.start)
    return source


@kernel
def _fold(
    canvas: Array, planes: Array, rows: Array, columns: Array, start: int, volume: Array
) -> None:
    """Add each canvas sample to its source in `volume`, whose rows lie whole from `start`."""
    width = volume.shape[2]
    for z in range(planes.size):
        for y in range(rows.size):
            if planes[z] < 0 or rows[y] < 0:
                continue
            row, line = volume[planes[z], rows[y]], canvas[z, y]
            middle = line[start:]
            for x in range(width):
                row[x] += middle[x]
            for side in (range(start), range(start + width, columns.size)):
                for x in side:
                    if columns[x] >= 0:
                        row[columns[x]] += line[x]


@kernel
def _multiply_spectrum(spectrum: Array, otf: Array, conjugate: bool) -> None:
    if conjugate:
        for i in range(spectrum.size):
            spectrum[i] *= otf[i].conjugate()
    else:
        for i in range(spectrum.size):
            spectrum[i] *= otf[i]
