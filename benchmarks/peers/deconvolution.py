"""Richardson-Lucy and Wiener deconvolution, padded as their experienced users pad them."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from solvers.result import Array


def richardson_lucy(
    data: Array, psf: Array, background: float = 0.0, periodic: bool = False
) -> Iterator[Array]:
    """Yield each iterate's frame. Float32 real FFTs on both cores, with the transfer kept."""
    margins = [0 if periodic else n // 2 for n in psf.shape]
    shape = [
        n if periodic else fft.next_fast_len(n + 2 * m, real=True)
        for n, m in zip(data.shape, margins, strict=True)
    ]
    widths = [(m, size - n - m) for n, m, size in zip(data.shape, margins, shape, strict=True)]
    frame = tuple(slice(m, m + n) for n, m in zip(data.shape, margins, strict=True))
    padded = np.pad(np.maximum(data, 0), widths, "symmetric").astype("float32")
    kernel = np.zeros(shape, "float32")
    kernel[tuple(map(slice, psf.shape))] = psf / psf.sum()
    transfer = fft.rfftn(np.roll(kernel, [-(n // 2) for n in psf.shape], range(psf.ndim)))
    conjugate = transfer.conj()

    def convolve(volume: Array, spectrum: Array) -> Array:
        return fft.irfftn(fft.rfftn(volume, workers=-1) * spectrum, shape, workers=-1)

    scene = np.full(shape, padded.mean(), "float32")
    least = 1e-7 * scene.mean()
    while True:
        expected = np.maximum(convolve(scene, transfer) + background, least)
        # Dying pixels would become subnormal, which would slow the peer down unfairly.
        scene = np.maximum(scene * convolve(padded / expected, conjugate), least * 1e-9)
        yield scene[frame]
