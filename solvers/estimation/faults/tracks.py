"""Finds cosmic-ray tracks and clumps of hot pixels: bright marks with no skirt of blurred light."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from solvers.compute.extremes import highest, lowest
from solvers.compute.filling import fill_missing
from solvers.noise.model import Noise
from solvers.parallel import blocks, each
from solvers.result import Array

# A mark is narrower than this many samples, and this many standard deviations high.
_WIDEST, _HEIGHT = 5, 8.0
# It consists of the samples that reach this share of the highest nearby.
_BODY = 0.3
# A real PSF may be sharper than the given one, so a mark may have only this share of its skirt.
_SKIRT_SHARE, _SHARPER = 0.6, 1.6
# The fourth differences of a track two samples wide are twice its height, and those of a
# Gaussian with a sigma of 1 are about as high as it.
_FOURTH, _LEAST_KINK = np.array([1.0, -4, 6, -4, 1]), 1.5
# With no PSF, or one too wide to be a mark, a mark's skirt is below this share of its height.
_UNBLURRED_SKIRT = 0.08
# A mark makes up this share of the range round it, or it may be the scene's own detail; and this
# share of that further out, or it may be a diffraction ring.
_DOMINANCE, _RINGS = 0.5, 0.03
# For speed: a large plane is searched in tiles of at least this side, most of which have no mark.
# The margin covers the reach of all the filters.
_TILE, _MARGIN = 384, 24
_CROSS = np.array([[[0, 1, 0], [1, 1, 1], [0, 1, 0]]], bool)


def find_tracks(data: Array, seen: Array, noise: Noise, psf: Array) -> Array:
    """Which samples belong to marks that end more abruptly than the image of a point does."""
    point = np.pad(psf[[np.argmax(psf.max(axis=(1, 2)))]], [(0, 0), (8, 8), (8, 8)]) / psf.max()
    most_skirt, least_kink = _UNBLURRED_SKIRT, _LEAST_KINK
    if psf.size > 1 and (own := _marks(point, np.ones(point.shape, bool), Noise(0.02))):
        top = np.argmax(own.heights)
        most_skirt = _SKIRT_SHARE * min(own.skirts[top] / own.heights[top], 0.3)
        least_kink = max(_SHARPER * own.kinks[top] / own.heights[top], _LEAST_KINK)
    faults = np.zeros(data.shape, bool)
    if min(data.shape[1:]) <= 2 * _WIDEST or most_skirt <= 0:
        return faults

    def search(tile: tuple[slice, ...]) -> None:
        wide = (tile[0], *(slice(max(s.start - _MARGIN, 0), s.stop + _MARGIN) for s in tile[1:]))
        own = tuple(
            slice(s.start - w.start, s.stop - w.start) for s, w in zip(tile, wide, strict=True)
        )
        faults[tile] = _abrupt(data[wide], seen[wide], noise, most_skirt, least_kink)[own]

    planes = blocks(len(data), 1, 1)
    each(search, list(itertools.product(planes, *(blocks(n, _TILE) for n in data.shape[1:]))))
    return faults


def _abrupt(plane: Array, seen: Array, noise: Noise, most_skirt: float, least_kink: float) -> Array:
    """The marks whose skirt and kink, as shares of their height, are within these limits."""
    faults = np.zeros(plane.shape, bool)
    # A bright track hides a faint one beside it until it has been left out.
    for _ in range(2):
        if not (seen.any() and (marks := _marks(plane, seen & ~faults, noise))):
            break
        found = (marks.heights > 0) & (marks.skirts < most_skirt * marks.heights)
        found &= marks.kinks > least_kink * marks.heights
        if not found.any():
            break
        faults |= np.append(False, found)[marks.labels]
    return faults


class _Marks(NamedTuple):
    """The label of each sample, and figures for each mark.

    Attributes:
        heights: The mark's mean over that of the second ring of samples round it.
        skirts: Likewise for the first ring.
        kinks: The root mean square of its fourth differences, less what noise gives.
    """

    labels: Array
    heights: Array
    skirts: Array
    kinks: Array


def _marks(plane: Array, seen: Array, noise: Noise) -> _Marks | None:
    size = (1, _WIDEST, _WIDEST)
    ground = highest(lowest(fill_missing(plane, seen), _WIDEST), _WIDEST)
    rise = np.where(seen, plane - ground, 0)
    # The opening follows the troughs of the noise, about two standard deviations down.
    sigma: Array | float = noise.sigma
    if noise.gain:
        sigma = np.sqrt(noise.variance(ndimage.uniform_filter(plane, size)) + noise.gain**2)
    high = rise > (_HEIGHT + 2) * sigma
    if high.any():
        high &= rise > _HEIGHT / 2 * np.sqrt(noise.variance(plane))
        known = np.where(seen, plane, ground)
        high &= rise > _DOMINANCE * (highest(known, 7) - lowest(known, 7))
        high &= rise > _RINGS * (highest(known, 25) - ground)
    if not high.any():
        return None
    body = (rise > _BODY * highest(rise, _WIDEST) + 1.5 * sigma) & highest(high, 3)
    labels, count = ndimage.label(body, np.ones((3, 3, 3)))
    once = ndimage.grey_dilation(labels, footprint=_CROSS)
    twice = ndimage.grey_dilation(once, footprint=_CROSS)
    means, sizes = [], []
    for ring in (labels, once * (labels == 0), twice * (once == 0)):
        where = (ring > 0) & seen
        sizes.append(np.bincount(ring[where], minlength=count + 1)[1:])
        means.append(
            np.bincount(ring[where], plane[where], count + 1)[1:] / np.maximum(sizes[-1], 1)
        )
    filled = np.where(seen, plane, ground)
    bends = np.maximum(*(ndimage.convolve1d(filled, _FOURTH, axis)[body] ** 2 for axis in (1, 2)))
    kinks = np.bincount(
        labels[body], bends - 3 * np.sum(_FOURTH**2) * noise.variance(means[0])[labels[body] - 1]
    )[1:] / np.maximum(sizes[0], 1)
    return _Marks(labels, means[0] - means[2], means[1] - means[2], np.sqrt(np.maximum(kinks, 0)))
