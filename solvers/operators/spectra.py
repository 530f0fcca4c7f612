"""What blurs and differences do to each frequency of a real FFT, and a window for taking one."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from solvers.result import Array, Shape


def otf(psf: Array, shape: Shape) -> Array:
    """The size of the optical transfer function of `psf`, scaled to be at most 1."""
    return np.abs(complex_otf(psf / (np.abs(psf).sum() or 1), shape))


def complex_otf(kernel: Array, shape: Shape) -> Array:
    """The real FFT of a kernel about its origin. One that is larger than `shape` wraps round."""
    canvas = np.zeros(shape, np.float32)
    places = np.ix_(
        *((np.arange(m) - m // 2) % n for m, n in zip(kernel.shape, shape, strict=True))
    )
    if np.greater(kernel.shape, shape).any():
        np.add.at(canvas, places, kernel.astype(np.float32))
    else:
        canvas[places] = kernel
    return np.asarray(fft.rfftn(canvas))


def convolved(volume: Array, kernel: Array) -> Array:
    """Where the kernel lies wholly inside. Importing `scipy.signal` for it would take a second."""
    shape = [fft.next_fast_len(n, True) for n in volume.shape]
    whole = fft.irfftn(fft.rfftn(volume, shape) * fft.rfftn(kernel, shape), shape)
    return np.asarray(whole[tuple(map(slice, np.subtract(kernel.shape, 1), volume.shape))])


def taper(shape: Shape) -> Array:
    """Hann's window, scaled so that white noise under it has its variance at each frequency."""
    window = np.asarray(math.prod(np.ix_(*(np.hanning(n + 2)[1:-1] for n in shape))))
    return window / float(np.linalg.norm(window))


def roughness(shape: Shape, steps: Sequence[float] = (1, 1, 1)) -> Array:
    """The summed power of the forward differences along each axis, scaled by `steps`."""
    frequencies = np.ix_(fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]))
    sizes = (2 * step * np.sin(np.pi * f) for step, f in zip(steps, frequencies, strict=True))
    return np.asarray(sum(size**2 for size in sizes))
