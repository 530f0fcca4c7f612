"""Measures the PSF from the stars or beads in a frame.

Point sources all have one shape, and nothing in the scene is narrower. So the narrowest size that
many sources share picks the first of them, and any source is kept that matches their average.
The constants were set on simulated fields and the Spitzer mosaic.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from solvers.estimation.psf.measured import clean_average
from solvers.estimation.psf.stamps import Stamps
from solvers.result import Array

# In standard deviations of the filtered frame: a neighbour to allow for, and a source to measure.
_DETECTED, _MEASURABLE = 5.0, 12.0
# The most sources, and the most samples in all their stamps.
_MOST_SOURCES, _MOST_SAMPLES = 150, 600_000
# A stamp reaches this many sigmas of the PSF, in a plane and in a stack, and two samples more.
_REACH, _DEEP_REACH, _MOST_REACH = 7.0, 5.0, 40
# Sources have one size if their logarithms agree this well, beside their noise.
_SAME_SIZE = 0.06
# Anything narrower than this sigma, in samples, is a hot pixel.
_NARROWEST = 0.42
# Anything this many times as wide as the rough guess, which spectra gave, is an object or a
# cluster.
_WIDEST = 2.0
# A PSF narrower than this sigma gets two knots for each sample.
_UNDERSAMPLED = 1.1
# A source whose misfit is this many times the usual one is a blend.
_BLENDED = 2.0
_ROUNDS = 6


class Measured(NamedTuple):
    """A PSF, from how many sources, out of how many, and their usual residual over their noise."""

    psf: Array
    used: int
    found: int
    misfit: float


def measure_points(
    light: Array,
    variance: Array,
    seen: Array,
    widths: Array,
    stop: Callable[[], bool],
    least: float = 0.0,
) -> Measured | None:
    """The PSF in a volume whose background is off, or None if it has no usable source.

    `widths` is a rough sigma along each axis, and 0 along one that the PSF does not have. Saturated
    samples must not be `seen`, and all such samples must have been filled in. No source with a peak
    below `least` is measured.
    """
    widest = _WIDEST * widths
    for _ in range(2):
        places, strengths = _detect(light, variance, widths)
        is_clear = (strengths > _MEASURABLE) & (light[*places.T] >= least)
        usable = np.flatnonzero(is_clear & _is_whole(places, seen, widths))
        usable = usable[:_MOST_SOURCES]
        if not usable.size or stop():
            return None
        sizes = _sizes(light, places[usable], widths)
        is_compact = np.all(sizes <= widest, axis=1)
        is_point = _narrowest_group(sizes[:, widths > 0], strengths[usable], is_compact)
        if not is_point.any():
            return None
        widths = np.median(sizes[is_point], axis=0)

    reach = np.ceil(widths * (_DEEP_REACH if widths.all() else _REACH)).astype(int) + 2
    reach = np.minimum(reach, np.minimum(np.array(light.shape) // 2, _MOST_REACH)) * (widths > 0)
    order = np.argsort(~is_point, kind="stable")[: max(_MOST_SAMPLES // np.prod(2 * reach + 1), 3)]
    chosen, is_point = places[usable[order]], is_point[order]
    noise = _cut(np.where(seen, variance, np.inf), chosen, reach, np.inf)
    noise += _crowding(light, places, chosen, widths, reach) ** 2
    knots = np.where(widths < _UNDERSAMPLED, 0.5, 1)
    stamps = Stamps(_cut(light, chosen, reach, 0), noise, widths, knots)
    stamps.kept = is_point
    for _ in range(_ROUNDS):
        if stop():
            return None
        stamps.locate()
        stamps.locate()
        stamps.refine()
        growth, error, misfit = stamps.judge()
        usual = float(np.median(misfit[stamps.kept]))
        is_alike = np.abs(growth - np.median(growth[stamps.kept])) <= np.hypot(
            _SAME_SIZE, 3 * error
        )
        kept = is_alike & (misfit <= _BLENDED * max(usual, 1))
        stamps.kept = kept if kept.any() else stamps.kept
    stamps.locate()
    stamps.refine()
    psf = clean_average(*stamps.psf())
    return None if psf is None else Measured(psf, int(stamps.kept.sum()), len(chosen), usual)


def _detect(light: Array, variance: Array, widths: Array) -> tuple[Array, Array]:
    """The peaks of a difference of Gaussians and their significance, the strongest first."""
    contrast = ndimage.gaussian_filter(light, 0.8 * widths, truncate=3)
    contrast -= ndimage.uniform_filter(light, (8 * widths).astype(int) | 1)
    averaged = math.prod(max(2 * math.sqrt(math.pi) * 0.8 * width, 1) for width in widths)
    is_peak = contrast == ndimage.maximum_filter(contrast, (3.5 * widths + 1).astype(int) | 1)
    places = np.argwhere(is_peak & (contrast > 0))
    strengths = contrast[*places.T] * np.sqrt(averaged / variance[*places.T])
    order = np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths > _DETECTED)]
    return places[order], strengths[order]


def _is_whole(places: Array, seen: Array, widths: Array) -> Array:
    """Whether each source's core is in the frame, and its peak neither missing nor saturated."""
    margin = np.minimum(np.ceil(2 * widths), (np.array(seen.shape) - 1) // 3)
    inside = np.all((places >= margin) & (places < seen.shape - margin), axis=1)
    return np.asarray(
        inside & _cut(seen, places, (widths > 0).astype(int), True).all(axis=(1, 2, 3))
    )


def _sizes(light: Array, places: Array, widths: Array) -> Array:
    """The sigma of each source along each axis, from its moments under a Gaussian window."""
    spans = 1.3 * np.maximum(widths, 0.7)
    reach = np.ceil(3 * spans).astype(int) * (widths > 0)
    stamps = _cut(light, places, reach, 0).astype(float)
    stamps -= np.quantile(stamps, 0.25, axis=(1, 2, 3), keepdims=True)
    grid = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    stamps, centres = stamps.reshape(len(places), -1), np.zeros((len(places), 1, 3))
    for _ in range(3):
        weighted = stamps * np.exp(-np.sum(((grid - centres) / spans) ** 2, axis=2) / 2)
        weighted /= np.maximum(weighted.sum(axis=1, keepdims=True), 1e-30)
        centres = np.clip(weighted @ grid, -spans, spans)[:, None]
    seen = np.einsum("ns,nsa->na", weighted, (grid - centres) ** 2).clip(1e-3, 0.85 * spans**2)
    return np.asarray(np.sqrt(1 / (1 / seen - 1 / spans**2)) * (widths > 0))


def _narrowest_group(sizes: Array, strengths: Array, is_compact: Array) -> Array:
    """The sources of the narrowest size that is at least a third as common as any other."""
    logs = np.log(sizes)
    tolerance = np.hypot(_SAME_SIZE, 2 / strengths)
    alike = np.abs(logs[:, None] - logs).max(axis=2) < 1.5 * tolerance
    support = (alike @ (_SAME_SIZE / tolerance)) * (sizes.min(axis=1) > _NARROWEST) * is_compact
    if not support.any():
        return np.zeros(len(sizes), bool)
    common = np.flatnonzero(support >= support.max() / 3)
    narrowest = common[np.argmin(logs[common].sum(axis=1))]
    return np.asarray(alike[np.argmax(support * alike[narrowest])])


def _crowding(light: Array, places: Array, chosen: Array, widths: Array, reach: Array) -> Array:
    """A generous estimate of the light that other sources add to each `chosen` one's stamp."""
    grid = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) / np.maximum(widths, 0.1)
    peaks, added = np.maximum(light[*places.T], 0), np.zeros((len(chosen), len(grid)))
    for row, place in zip(added, chosen, strict=True):
        apart = places - place
        near = np.all(np.abs(apart) <= 1.5 * reach, axis=1) & apart.any(axis=1)
        for offset, peak in zip(apart[near] / np.maximum(widths, 0.1), peaks[near], strict=True):
            row += 3 * peak * (1 + np.sum((grid - offset) ** 2, axis=1) / 5) ** -2.5
    return added.reshape(-1, *2 * reach + 1)


def _cut(volume: Array, places: Array, reach: Array, beyond: float) -> Array:
    padded = np.pad(volume, np.transpose([reach, reach]), constant_values=beyond)
    return np.asarray(sliding_window_view(padded, tuple(2 * reach + 1))[*places.T])
