"""Richardson-Lucy and Wiener deconvolution, padded as their experienced users pad them."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, ndimage, optimize
from skimage import restoration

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


def best_wiener(data: Array, psf: Array, quality: Callable[[Array], float]) -> float:
    """The best quality of scikit-image's Wiener filter over its balance, on a tapered pad."""
    margin = 2 * max(psf.shape)
    padded = np.pad(data, margin, "edge")
    # Fading into a circular blur of itself makes the pad periodic, as edgetaper does.
    ramps = [
        np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) / margin, 1) for n in padded.shape
    ]
    blurred = ndimage.gaussian_filter(padded, margin / 4, mode="wrap")
    padded = blurred + np.outer(*ramps) * (padded - blurred)

    def loss(log_balance: float) -> float:
        restored = restoration.wiener(padded, psf, 10**log_balance, clip=False)
        return -quality(restored[margin:-margin, margin:-margin])

    search = optimize.minimize_scalar(
        loss, bounds=(-4, 1), method="bounded", options={"xatol": 0.05}
    )
    return -float(search.fun)


def informed_wiener(scene: Array, light: Array, noise: Array) -> Array:
    """Wiener's filter on `light` + `noise`, told the smoothed spectra of all three.

    No tool is told as much. Cosines mirror the frame, so its edges do not ring.
    """
    x, y, n = (fft.dctn(part - part.mean()) for part in (scene, light, noise))
    smoothing = 4 if scene.ndim > 1 else 20
    cross, power = (ndimage.gaussian_filter(a, smoothing) for a in (x * y, y**2 + n**2))
    return np.asarray(np.mean(light + noise) + fft.idctn((y + n) * cross / power))


def best_iterate(
    iterates: Iterator[Array], quality: Callable[[Array], float], most: int
) -> tuple[float, int]:
    """The best quality among the first `most` iterates, and how many it took."""
    best, count = -np.inf, 0
    for index, iterate in enumerate(itertools.islice(iterates, most), 1):
        if (value := quality(iterate)) > best:
            best, count = value, index
        elif index > 1.2 * count + 5:
            break
    return best, count
