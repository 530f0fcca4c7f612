"""Convolution with a point spread function, by real FFTs."""

import numpy as np
from scipy import fft

from solvers.jit import kernel
from solvers.operators.interface import Boundary, Shape
from solvers.parallel import blocks, each, thread_count
from solvers.result import Array
from solvers.vectors import sweep

_BLOCK = 1 << 18
# Below this many samples, threads cost an FFT more than they save.
_THREADED_FFT = 1 << 16


class Convolution:
    """Convolution with `psf`, whose origin is at index n // 2 on each axis.

    The scene is laid on a canvas, extended as the boundary says, and convolved circularly. The
    canvas is large enough that nothing wraps into the frame. Under the `unknown` boundary the
    scene itself is larger than the frame, by as far as the PSF reaches.
    """

    def __init__(self, psf: Array, shape: Shape, boundary: Boundary, dtype: str) -> None:
        self._psf, self._boundary = psf, boundary
        self.gain = float(np.abs(psf).sum())
        taps = np.nonzero(psf)
        shifts = [index - n // 2 for index, n in zip(taps, psf.shape, strict=True)]
        layouts = [
            _lay_out(n, max(shift.max(), 0), max(-shift.min(), 0), boundary)
            for n, shift in zip(shape, shifts, strict=True)
        ]
        self._sources = tuple(source for source, _ in layouts)
        self._window = tuple(window for _, window in layouts)
        self._canvas = np.zeros([source.size for source in self._sources], dtype)
        self.data_shape = shape
        self.scene_shape = tuple(int(source.max()) + 1 for source in self._sources)
        whole = tuple(slice(0, n) for n in shape)
        self.frame = self._window if boundary == "unknown" else whole
        self._scene_start = 0 if boundary == "unknown" else self._window[2].start
        self._repeats = boundary in ("reflect", "periodic") and self._size != shape

        # An axis along which the PSF does not spread needs no transform.
        self._outer_axes = [axis for axis in (0, 1) if shifts[axis].any()]
        spread = [n if a == 2 or a in self._outer_axes else 1 for a, n in enumerate(self._size)]
        wrapped = np.zeros(spread, dtype)
        where = tuple(shift % n for shift, n in zip(shifts, spread, strict=True))
        np.add.at(wrapped, where, (psf[taps] / self.gain).astype(dtype))
        transfer = fft.rfftn(wrapped, workers=thread_count())
        full = (*self._size[:2], transfer.shape[2])
        self._transfer = np.ascontiguousarray(np.broadcast_to(transfer, full))
        self._data_sources = tuple(
            _window_source(n, window) for n, window in zip(self._size, self._window, strict=True)
        )

    def forward(self, scene: Array, out: Array) -> Array:
        self._paint(scene, self._sources, self._scene_start)
        np.copyto(out, self._filter(conjugate=False)[self._window])
        return out

    def adjoint(self, data: Array, out: Array) -> Array:
        self._paint(data, self._data_sources, self._window[2].start)
        filtered = self._filter(conjugate=True)
        if self._repeats:
            out.fill(0)
            planes, rows, columns = self._sources
            _fold(filtered, planes, rows, columns, self._scene_start, out)
        else:
            np.copyto(out, filtered[tuple(map(slice, self.scene_shape))])
        return out

    def column_energy(self, weights: Array | None, out: Array) -> Array:
        # No tap may underflow, or the scene's margins would differ.
        squares = np.maximum((self._psf / self.gain) ** 2, 1e-300) * (self._psf != 0)
        squared = Convolution(squares, self.data_shape, self._boundary, out.dtype.name)
        squared.adjoint(np.ones(self.data_shape, out.dtype) if weights is None else weights, out)
        out *= squared.gain
        return np.maximum(out, 0, out=out)

    @property
    def _size(self) -> Shape:
        return self._canvas.shape

    def _paint(self, volume: Array, sources: tuple[Array, ...], start: int) -> None:
        def paint(rows: slice) -> None:
            _extend(
                volume, sources[0], sources[1], sources[2], start, rows.start, rows.stop, canvas
            )

        canvas = self._canvas
        depth, height, width = self._size
        each(paint, blocks(height, _BLOCK // (depth * width)))

    def _filter(self, conjugate: bool) -> Array:
        # irfftn would copy the spectrum; the outer transforms on their own run in place.
        workers = thread_count() if self._canvas.size >= _THREADED_FFT else 1
        spectrum = fft.rfftn(self._canvas, axes=[*self._outer_axes, 2], workers=workers)
        sweep(_multiply_spectrum, spectrum, self._transfer, conjugate)
        spectrum = fft.ifftn(spectrum, axes=self._outer_axes, overwrite_x=True, workers=workers)
        filtered: Array = fft.irfft(spectrum, self._size[2], workers=workers)
        return filtered


def _lay_out(length: int, before: int, after: int, boundary: Boundary) -> tuple[Array, slice]:
    """Plan one axis of the canvas, for a PSF that sees `before` and `after` each sample.

    Returns the scene index that each canvas sample holds, -1 for none, and where the frame lies.
    """
    reach = int(before + after)
    if reach == 0 or (boundary == "periodic" and fft.next_fast_len(length, real=True) == length):
        return np.arange(length), slice(0, length)
    inside = np.arange(length)
    if boundary == "unknown":
        source = np.arange(length + reach)
    elif boundary == "zero":
        # The zeros after the frame wrap round to serve before it too.
        source, before = np.pad(inside, (0, max(before, after)), constant_values=-1), 0
    else:
        source = np.pad(inside, (before, after), "symmetric" if boundary == "reflect" else "wrap")
    spare = fft.next_fast_len(source.size, real=True) - source.size
    return np.pad(source, (0, spare), constant_values=-1), slice(int(before), int(before) + length)


def _window_source(length: int, window: slice) -> Array:
    source = np.full(length, -1)
    source[window] = np.arange(window.stop - window.start)
    return source


@kernel
def _extend(
    volume: Array,
    planes: Array,
    rows: Array,
    columns: Array,
    start: int,
    first: int,
    last: int,
    canvas: Array,
) -> None:
    """Fill rows `first` to `last` of the canvas. Each row of the volume lies whole from `start`."""
    width = volume.shape[2]
    for z in range(planes.size):
        for y in range(first, last):
            line = canvas[z, y]
            if planes[z] < 0 or rows[y] < 0:
                line[:] = 0
                continue
            row, middle = volume[planes[z], rows[y]], line[start:]
            for x in range(width):
                middle[x] = row[x]
            for side in (range(start), range(start + width, columns.size)):
                for x in side:
                    line[x] = row[columns[x]] if columns[x] >= 0 else 0


@kernel
def _fold(
    canvas: Array, planes: Array, rows: Array, columns: Array, start: int, volume: Array
) -> None:
    """Add the adjoint of `_extend` to `volume`."""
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
def _multiply_spectrum(spectrum: Array, transfer: Array, conjugate: bool) -> None:
    if conjugate:
        for i in range(spectrum.size):
            spectrum[i] *= transfer[i].conjugate()
    else:
        for i in range(spectrum.size):
            spectrum[i] *= transfer[i]
