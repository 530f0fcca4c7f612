"""The filter under which extended light and noise together are white.

To a point, the light around it is noise too. Its spectrum is taken to be a power law.
"""

import itertools

import numpy as np
from scipy import fft, ndimage

from solvers.estimation.sources.drawing import centred
from solvers.noise.spectrum import Spectrum
from solvers.operators import spectra
from solvers.result import Array

# The exponents of natural scenes, of clouds and of smooth glows.
_SLOPES = (2.0, 2.7, 3.4, 4.1)
# A PSF is known to about 3 %. Where it passes less than the square of that, the data say nothing.
_UNKNOWN = 1e-3
# An aperture's sigma, in widths of the PSF. On Spitzer's stars, 1.5 and 2 did alike, and 1 worse.
_APERTURE = 1.5
# For speed only: the most blocks along an axis, and the bins of frequency.
_MOST_BLOCKS, _BINS = 6, 24


def whitener(volume: Array, psf: Array, reach: Array, variance: float, spectrum: Spectrum) -> Array:
    """A kernel that reaches this far, ignores planes, and gives a usual region variance 1."""
    block = tuple(np.minimum(4 * reach + 1, volume.shape).tolist())
    power, (noise, passed, radius) = _usual_power(volume, block), _parts(psf, block, spectrum)
    known = radius > 0.01 + 2 * np.pi / max(block)
    bins = (_BINS * np.sqrt(radius / radius.max())).astype(int)[known]
    counts = np.maximum(np.bincount(bins), 1e-9)

    def binned(values: Array) -> Array:
        return np.asarray(np.bincount(bins, values[known]) / counts + 1e-30)

    # Whittle's likelihood, in which the noise has the level that was measured.
    measured, floor, best = binned(power), variance * binned(noise), (np.inf, 0.0, 0.0)
    for slope in _SLOPES:
        light = binned(passed / np.where(known, radius, 1) ** slope)
        sizes = variance * np.geomspace(1e-5, 1e9, 70)
        models = floor + sizes[:, None] * light
        costs = (np.log(models) + measured / models) @ counts
        best = min(best, (float(costs.min()), float(sizes[costs.argmin()]), slope))
    grid = tuple((8 * reach + 1).tolist())
    noise, passed, radius = _parts(psf, grid, spectrum)
    total = variance * noise + best[1] * (passed + _UNKNOWN) / np.maximum(radius, 1e-9) ** best[2]
    kernel = centred(fft.fftshift(fft.irfftn(total**-0.5, grid)), reach)
    window = spectra.taper(kernel.shape)
    return np.asarray(kernel - kernel.sum() * window / window.sum())


def aperture(sigmas: Array, reach: Array) -> Array:
    """A kernel that gathers the light of a point's core, less that around it."""
    impulse = centred(np.ones((1, 1, 1)), reach)
    core, window = (
        ndimage.gaussian_filter(impulse, _APERTURE * sigmas, mode="constant"),
        spectra.taper(impulse.shape),
    )
    return np.asarray(core / core.sum() - window / window.sum())


def _parts(psf: Array, shape: tuple[int, ...], spectrum: Spectrum) -> tuple[Array, Array, Array]:
    """On a real FFT's grid: the noise's power, that which the PSF passes, and the frequency."""
    radius = np.sqrt(spectra.roughness(shape))
    core = centred(psf, np.minimum(np.array(psf.shape) // 2, (np.array(shape) - 1) // 2))
    noise = np.broadcast_to(np.maximum(spectrum.on_fourier(shape), 1e-2), radius.shape)
    return noise, np.abs(fft.rfftn(core, shape)) ** 2, radius


def _usual_power(volume: Array, block: tuple[int, ...]) -> Array:
    """The mean periodogram of the quietest third of the blocks, where faint points can show."""
    starts = (
        np.unique(np.linspace(0, n - side, min(2 * n // side, _MOST_BLOCKS)).astype(int))
        for n, side in zip(volume.shape, block, strict=True)
    )
    window, powers = spectra.taper(block), []
    for corner in itertools.product(*starts):
        part = volume[tuple(slice(c, c + side) for c, side in zip(corner, block, strict=True))]
        part = (part - np.average(part, weights=window)) * window
        powers.append(np.abs(fft.rfftn(part)) ** 2 / np.sum(window**2))
    powers.sort(key=np.sum)
    return np.asarray(np.mean(powers[: (len(powers) + 2) // 3], axis=0))
