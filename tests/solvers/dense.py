"""Plain, slow versions of the operators, built without the code they check."""

import itertools

import numpy as np
from scipy import fft, ndimage, signal

MODES = {"zero": "constant", "reflect": "symmetric", "periodic": "wrap"}


def matrix_of(function, shape):
    """The matrix of a linear function of arrays of `shape`."""
    size = int(np.prod(shape))
    return np.array([np.ravel(function(unit.reshape(shape))) for unit in np.eye(size)]).T


def blur(scene, psf, boundary):
    """Direct convolution, with the PSF's origin at n // 2."""
    if boundary != "unknown":
        scene = np.pad(scene, [(n - 1 - n // 2, n // 2) for n in psf.shape], MODES[boundary])
    return signal.convolve(scene, psf, "valid", method="direct")


def analysis(transform, shape, periodic=False, spacing=None):
    """V as an array of shape (norms, members of a norm, samples)."""
    steps = np.min(spacing) / np.array(spacing) if spacing else np.ones(len(shape))
    axes = range(len(shape))

    def along(x, taps, axis):
        mode = "wrap" if periodic else "reflect"
        return ndimage.correlate1d(x, np.array(taps, float), axis, mode=mode)

    def first(axis):
        return matrix_of(lambda x: steps[axis] * along(x, [0, -1, 1], axis), shape)

    firsts = [first(axis) for axis in axes]
    if transform == "gradient":
        rows = np.concatenate(firsts)
        return rows[np.abs(rows).sum(axis=1) > 0, None]
    if transform == "isotropic":
        return np.stack(firsts, axis=1)
    if transform == "hessian":
        pure = [
            matrix_of(lambda x, a=a: steps[a] ** 2 * along(x, [1, -2, 1], a), shape) for a in axes
        ]
        mixed = [2**0.5 * a @ b for a, b in itertools.combinations(firsts, 2)]
        return np.stack(firsts + pure + mixed, axis=1)

    size = {1: 7, 2: 5, 3: 3}[len(shape)]

    def coefficients(x):
        padded = np.pad(x, size // 2, "wrap" if periodic else "symmetric")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (size,) * x.ndim)
        spectra = fft.dctn(windows, axes=range(x.ndim, 2 * x.ndim), norm="ortho")
        orders = np.indices((size,) * x.ndim).reshape(x.ndim, -1)[:, 1:].T
        shrink = np.linalg.norm(orders * steps, axis=1) / np.linalg.norm(orders, axis=1)
        return spectra.reshape(x.size, -1)[:, 1:] * shrink

    return matrix_of(coefficients, shape)[:, None]
