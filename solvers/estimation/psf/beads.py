"""Distils one PSF from an image of one bead or of many, as the camera gave it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, spatial

from solvers.compute.vectors import dot
from solvers.estimation.psf.measured import FEWEST, bare_rim, lit_part, margin_of, trimmed
from solvers.estimation.sources.drawing import core_widths
from solvers.optimizers.conjugate_gradient import conjugate_gradient
from solvers.psf.resampling import stretch
from solvers.result import Array

# An offset or noise that holds less than this share of the PSF may be its own wings.
_HARMLESS = 0.2
# Another bead has at least this share of the brightest one's peak, and the image between the two
# falls below the second share of its own. No ring or lobe of a real PSF did both.
_FAINTEST, _VALLEY = 0.2, 0.2
# A bead that is this many times brighter than the usual one is a clump.
_CLUMP = 1.7
# The PSF of a field is followed so far across, unless the beads leave room for less.
_REACH = 40
# This affects only how far the fit converges.
_STEPS = 15


class Bead(NamedTuple):
    """A cleaned PSF, the camera offset that was taken off, and where its centre was.

    Attributes:
        beads: How many beads it was made of.
    """

    psf: Array
    offset: float
    centre: Array
    beads: int = 1


def clean_bead(image: Array) -> Bead | None:
    """The PSF in an image of beads, or None if `image` has no camera offset or noise to remove."""
    if image.size < FEWEST or not (margin := margin_of(image)):
        return None
    offset, sigma = margin
    if (abs(offset) + sigma / 2) * image.size < _HARMLESS * np.abs(image).sum():
        return None
    rim = image[bare_rim(image)]
    dark = ~ndimage.maximum_filter(lit_part(image - offset, sigma) != 0, 5)
    levels = rim[np.abs(rim - offset) <= 3 * sigma], image[dark]
    # Faint light can only raise a mean, so the lower one is nearer the truth.
    offset = min((float(own.mean()) for own in levels if own.size > FEWEST), default=offset)
    places = _places(image := image - offset, sigma)
    if len(places) > 1:
        image, sigma = _common_shape(image, places), sigma / len(places) ** 0.5
    if not (light := lit_part(image, sigma)).any():
        return None
    # A peak between two samples is read less well, so it is read again once it is nearly centred.
    centre = _peak(light)
    centre += _peak(stretch(light, (1, 1, 1), centre))
    psf = trimmed(stretch(light, (1, 1, 1), np.round(centre, 1)))
    return Bead(psf, offset, centre, max(len(places), 1))


def _peak(light: Array) -> Array:
    """Its place from the middle, between samples. An aberrated PSF has its centroid elsewhere."""
    place = np.zeros(3)
    for axis, n in enumerate(light.shape):
        profile = np.moveaxis(light, axis, 0).max(axis=(1, 2))
        fourth = np.sort(profile)[-4] if n > 3 else 0
        top = np.maximum(profile - min(fourth, 2 / 3 * profile.max()), 0)
        place[axis] = np.average(np.arange(n) - n // 2, weights=top)
    return place


def _places(light: Array, sigma: float) -> Array:
    """Those of the beads, the brightest first. Hot pixels are too narrow to count."""
    sides = [min(n, 3) for n in light.shape]
    smooth = ndimage.gaussian_filter(ndimage.median_filter(light, (1, *sides[1:])), 0.6)
    least = max(_FAINTEST * smooth.max(), 5 * sigma)
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, sides)) & (smooth > least))
    found = list[Array]()
    for peak in peaks[np.argsort(-smooth[*peaks.T])]:
        nearest = sorted(found, key=lambda other: float(np.linalg.norm(other - peak)))[:4]
        lines = (np.linspace(peak, other, 64).round().astype(int) for other in nearest)
        if all(smooth[*line.T].min() < _VALLEY * smooth[*peak] for line in lines):
            found.append(peak)
    return np.array(found).reshape(-1, 3)


def _common_shape(light: Array, places: Array) -> Array:
    """The one shape whose copies at these `places` add up to the image, by least squares.

    A mean of crops would keep the neighbours' light, which reaches far when out of focus.
    """
    middle = np.median(places[:, 0]).astype(int)
    reaches = np.minimum(
        [max(middle, len(light) - 1 - middle), _REACH, _REACH], np.subtract(light.shape, 1)
    )
    reaches[1:] = np.minimum(reaches[1:], np.array(light.shape[1:]) // 3)
    shape = [fft.next_fast_len(int(n), True) for n in light.shape + reaches]
    frame = tuple(map(slice, light.shape))
    support = np.ix_(*(np.arange(-r, r + 1) % n for r, n in zip(reaches, shape, strict=True)))
    fluxes, places = _located(light, places)
    is_clump = fluxes > _CLUMP * np.median(fluxes)
    comb = _comb(places, ~is_clump * fluxes / np.median(fluxes), shape)
    weights = _away_from(light.shape, places, is_clump)

    def through(values: Array, where: Any, spectrum: Array) -> Array:
        canvas = np.zeros(shape, np.float32)
        canvas[where] = values
        return np.asarray(fft.irfftn(fft.rfftn(canvas) * spectrum, shape))

    def apply(direction: Array, _: float) -> tuple[Array, float]:
        image = through(direction, support, comb)[frame]
        product = through(image * weights, frame, comb.conj())[support]
        return product, dot(direction, product)

    residual = through(light * weights, frame, comb.conj())[support]
    psf = np.zeros_like(residual)
    conjugate_gradient(apply, lambda r: r, psf, residual, most=_STEPS, reduction=1e-3)
    return psf.astype(float)


def _located(light: Array, peaks: Array) -> tuple[Array, Array]:
    """The brightness of each bead's core, and its place between the samples."""
    live = np.array(light.shape) > 1
    first = light[tuple(slice(max(c - 6, 0), c + 7) for c in peaks[len(peaks) // 2])]
    smooth = ndimage.gaussian_filter(light, np.maximum(core_widths(first.clip(0)), 0.7) * live)
    padded, places = np.pad(smooth, 1, "edge").clip(1e-6 * smooth.max()), peaks.astype(float)
    logs = np.log(smooth[*peaks.T].clip(1e-6 * smooth.max()))
    for axis, step in enumerate(np.eye(3, dtype=int)):
        before, here, after = (np.log(padded[*(peaks + 1 + n * step).T]) for n in (-1, 0, 1))
        shift = ((after - before) / np.maximum(4 * here - 2 * before - 2 * after, 1e-9)).clip(-1, 1)
        places[:, axis] += shift
        logs += shift * (after - before) / 4
    return np.exp(logs), places


def _comb(places: Array, fluxes: Array, shape: list[int]) -> Array:
    """The spectrum of points at these places."""
    frequencies = fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2])
    z, y, x = (
        np.exp(-2j * np.pi * np.outer(own, f)) for own, f in zip(places.T, frequencies, strict=True)
    )
    return np.array([(y.T * (fluxes * plane)) @ x for plane in z.T], np.complex64)


def _away_from(shape: tuple[int, ...], places: Array, is_unusual: Array) -> Array:
    """0 in the columns that are nearest to a bead that `is_unusual`, and 1 elsewhere."""
    columns = np.indices(shape[1:]).reshape(2, -1).T
    nearest = spatial.KDTree(places[:, 1:]).query(columns)[1]
    return np.asarray(~is_unusual[nearest].reshape(1, *shape[1:]), np.float32)
