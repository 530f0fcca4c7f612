"""Points between samples. `places` has a row of Z, Y and X for each, and kernels have odd sides."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import interpolate, ndimage

from solvers.operators.convolution import Convolution
from solvers.operators.spectra import convolved
from solvers.psf.resampling import half_widths, widths, with_shape
from solvers.result import Array, Shape

# A PSF is moved by a quintic spline. A shift in Fourier space would ring.
_ORDER, _TAPS = 5, np.arange(-2, 4)
_SPLINE = interpolate.BSpline.basis_element(np.arange(-3.0, 4), extrapolate=False)
MARGIN = 3
"""How far beyond a kernel its spline reaches."""
# A point is drawn back with this sigma, which makes it two samples wide at half its height.
DRAWN = 0.85


def odd(psf: Array) -> Array:
    return np.pad(psf.astype(float), [(0, 1 - n % 2) for n in psf.shape])


def centred(kernel: Array, reach: Array) -> Array:
    """The kernel, cut or padded so that it reaches this far from its middle."""
    return with_shape(kernel, 2 * reach + 1)


def core_widths(psf: Array) -> Array:
    """Its sigmas, without the haze of a microscope: at most half its full width at half maximum."""
    return np.asarray(np.minimum(widths(psf), np.divide(half_widths(psf), 2)))


def coefficients(kernel: Array) -> Array:
    """Those of the spline through a kernel, along the axes that it has."""
    live = np.array(kernel.shape) > 1
    kernel = centred(kernel, np.array(kernel.shape) // 2 + MARGIN * live)
    for axis in np.flatnonzero(live):
        kernel = ndimage.spline_filter1d(kernel, _ORDER, axis)
    return kernel


def filtered(volume: Array, kernel: Array) -> Array:
    """The convolution of a volume that is mirrored at its edges."""
    padded = np.pad(volume, [(n // 2, n // 2) for n in kernel.shape], "symmetric")
    return convolved(padded, kernel.astype(volume.dtype))


def _weights(fractions: Array, derivative: int = 0) -> Array:
    return np.nan_to_num(_SPLINE(_TAPS - fractions[:, None], derivative)) * (-1) ** derivative


def _scattered(
    places: Array, fluxes: Array, taps: Sequence[tuple[Array, Array]], shape: Shape
) -> Array:
    """Each point's flux, spread along each axis by that axis's offsets and weights."""
    canvas, corners = np.zeros(shape, np.float32), np.floor(places).astype(int)
    for picks in itertools.product(*(range(len(offsets)) for offsets, _ in taps)):
        at = corners + [offsets[n] for (offsets, _), n in zip(taps, picks, strict=True)]
        shares = np.prod([weights[:, n] for (_, weights), n in zip(taps, picks, strict=True)], 0)
        inside = ((at >= 0) & (at < shape)).all(axis=1)
        np.add.at(canvas, tuple(at[inside].T), (fluxes * shares)[inside])
    return canvas


def imaged(places: Array, fluxes: Array, psf: Array, shape: Shape) -> Array:
    """What the points add to the data. They may lie a little outside the frame."""
    if not len(places):
        return np.zeros(shape, np.float32)
    room, alone = (
        2 * MARGIN * (np.array(psf.shape) > 1),
        (np.zeros(1, int), np.ones((len(places), 1))),
    )
    taps = [
        (_TAPS, _weights(own % 1)) if r else alone for own, r in zip(places.T, room, strict=True)
    ]
    canvas = _scattered(places + room, fluxes, taps, tuple(shape + 2 * room))
    blur = Convolution(coefficients(odd(psf)), canvas.shape, "zero", "float32")
    image = blur.forward(canvas, np.empty_like(canvas)) * np.float32(blur.norm)
    return np.asarray(image[tuple(slice(r, r + n) for r, n in zip(room, shape, strict=True))])


def drawn(places: Array, fluxes: Array, widths: Array, shape: Shape) -> Array:
    """Round points with their flux, also at the frame's edge; and never wider than the PSF."""
    taps = []
    for own, width, n in zip(places.T, widths, shape, strict=True):
        at = np.floor(own)[:, None] + _TAPS
        sigma = min(DRAWN, max(0.8 * width, 0.5)) if width else 0.1
        weights = np.exp(-(((at - own[:, None]) / sigma) ** 2) / 2) * (at >= 0) * (at < n)
        taps.append((_TAPS, weights / weights.sum(axis=1, keepdims=True)))
    return _scattered(places, fluxes, taps, shape)


def stamps(spline: Array, places: Array, derivatives: Sequence[int]) -> Array:
    """A kernel at each place, around the sample below it, or its derivative by that place.

    `spline` has its `coefficients`. The stamps are flat, and have the kernel's size.
    """

    def along(moved: Array, axis: int) -> Array:
        if (n := moved.shape[axis + 1]) == 1:
            return moved
        weights = _weights(places[:, axis] % 1, derivatives[axis]).astype(np.float32)
        lines = np.moveaxis(moved, axis + 1, -1)
        parts = (
            w[:, None, None, None] * lines[..., MARGIN - tap : n - MARGIN - tap]
            for tap, w in zip(_TAPS, weights.T, strict=True)
        )
        return np.moveaxis(functools.reduce(np.add, parts), -1, axis + 1)

    return functools.reduce(along, range(3), spline[None].astype(np.float32)).reshape(
        len(places), -1
    )
