"""A plate whose wells all hold the same punctum and disc, beside other things."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from solvers.result import Array

PSF = ndimage.gaussian_filter(np.pad([[1.0]], 7), 1.6)
_SKY = 120


def well(number: int, side: int = 64) -> Array:
    """In turn, the lower half holds nothing, bright points, a large disc or a texture."""
    rng, (y, x) = np.random.default_rng(number), np.indices((side, side))
    scene = 100.0 * (np.hypot(y - 12, x - 34) <= 3)
    scene[12, 12] = 3000
    match number % 4:
        case 1:
            places = rng.integers(30, side - 2, 15), rng.integers(2, side - 2, 15)
            scene[places] += rng.uniform(1000, 15000, 15)
        case 2:
            scene += rng.uniform(80, 500) * (np.hypot(y - 48, x - rng.integers(10, 54)) <= 7)
        case 3:
            texture = ndimage.gaussian_filter(rng.normal(size=y.shape), 1.5)
            scene += rng.uniform(100, 400) * (texture / texture.std() + 1.5).clip(0) * (y >= 30)
    photons = rng.poisson(signal.fftconvolve(scene, PSF, "same").clip(0) + 10)
    return np.asarray(np.rint(100 + 2 * photons + rng.normal(0, 2, y.shape)), np.uint16)


def variation(results: Sequence[Array]) -> tuple[float, float]:
    """The standard deviation over the mean, of the punctum's peak and of the disc's centre."""
    values = np.array([(image[11:14, 11:14].max(), image[12, 34]) for image in results]) - _SKY
    peak, disc = values.std(axis=0) / values.mean(axis=0)
    return float(peak), float(disc)
