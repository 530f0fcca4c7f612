"""Unmixing in plain NumPy and SciPy."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage, optimize

from solvers.result import Array


def fit_stencil(image: Array) -> tuple[Array, float]:
    """The least-squares 3x3 causal stencil of a clean image, and its error's variance."""
    windows = np.lib.stride_tricks.sliding_window_view(image, (3, 3)).reshape(-1, 9)
    taps, squares, *_ = np.linalg.lstsq(windows[:, :4], windows[:, 4])
    return np.pad(taps, (0, 5)).reshape(3, 3), float(squares[0]) / len(windows)


def box_least_squares(cube: Array, basis: Array) -> Array:
    """Exact least squares in [0, 1] at each pixel, by trying every set of active bounds."""
    pixels = cube.reshape(len(cube), -1)
    best, lowest = np.zeros((basis.shape[1], pixels.shape[1])), np.full(pixels.shape[1], np.inf)
    for pattern in itertools.product((0.0, 1.0, np.nan), repeat=basis.shape[1]):
        free, fixed = np.isnan(pattern), np.nan_to_num(pattern)[:, None]
        maps = np.repeat(fixed, pixels.shape[1], axis=1)
        maps[free] = (np.linalg.pinv(basis[:, free]) @ (pixels - basis @ fixed)).clip(0, 1)
        cost = np.sum((pixels - basis @ maps) ** 2, axis=0)
        best, lowest = np.where(cost < lowest, maps, best), np.minimum(cost, lowest)
    return best.reshape(-1, *cube.shape[1:])


def fully_constrained(cube: Array, basis: Array) -> Array:
    """Non-negative least squares at each pixel, with a heavy row that makes the sum 1."""
    heavy = 1e4 * np.abs(basis).max()
    matrix = np.vstack([basis, np.full(basis.shape[1], heavy)])
    spectra = cube.reshape(len(cube), -1).T
    maps = [optimize.nnls(matrix, np.append(spectrum, heavy))[0] for spectrum in spectra]
    return np.transpose(maps).reshape(-1, *cube.shape[1:])


def proximal_gradient(
    cube: Array, basis: Array, stencils: Array, weights: Array, accelerate: bool
) -> Iterator[Array]:
    """Forward-backward, or FISTA, on the periodic problem in [0, 1], from clipped least squares."""
    filters = np.pad([[1.0]], 1) - stencils
    gram, target = basis.T @ basis, np.tensordot(basis.T, cube, 1)
    peaks = np.max(np.abs(np.fft.fft2(filters, (64, 64))) ** 2, axis=(1, 2))
    step = 1 / np.linalg.norm(gram + np.diag(weights * peaks), 2)
    maps = ahead = np.tensordot(np.linalg.inv(gram), target, 1).clip(0, 1)
    momentum = 1.0
    while True:
        gradient = np.tensordot(gram, ahead, 1) - target
        for out, image, taps, weight in zip(gradient, ahead, filters, weights, strict=True):
            errors = ndimage.correlate(image, taps, mode="wrap")
            out += ndimage.convolve(errors, weight * taps, mode="wrap")
        previous, maps = maps, (ahead - (step if accelerate else 1.9 * step) * gradient).clip(0, 1)
        last, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        ahead = maps + (last - 1) / momentum * (maps - previous) if accelerate else maps
        yield maps
