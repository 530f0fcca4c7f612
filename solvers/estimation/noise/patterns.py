"""Offsets that a whole row or column shares, or a pixel in all planes of a stack.

Averaging over all that shares an offset gives a profile. Offsets add a white floor to its spectrum,
which is the same in each part of the data. Other noise differs between the parts, a smooth scene
has nothing at the finest scale, and a few straight edges do not move a median.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from solvers.channel import Channel
from solvers.compute.crops import middle
from solvers.compute.filling import fill_missing
from solvers.estimation.noise.compression import quantisation_step
from solvers.estimation.noise.white import robust_sigma
from solvers.noise.spectrum import Spectrum
from solvers.result import Array

# The axes along which each kind of offset varies.
_VARIES = {"columns": (2,), "rows": (1,), "pixels": (1, 2)}
_CROP, _FEWEST, _PARTS = (16, 256, 256), 32, 4
# The logarithm of a ratio of two squared medians of n differences varies by the first figure over
# the root of n, as a simulation shows. It must exceed so many times that.
_SCATTER, _SIGNIFICANT = 3.6, 4.0
# Offsets are white if the second differences show this share of what the first ones do.
_WHITE = 0.75
# The profile's spectrum is averaged over this many frequencies, which leaves an error of a third.
_SMOOTHED = 17
# A step of this many standard deviations is an edge of the scene.
_EDGE = 3.0


def find_patterns(volume: Array, seen: Array | None, is_blurred: bool) -> dict[str, float]:
    """The standard deviation of each kind of offset that the volume shows.

    Only under a blur can the offsets of pixels be told from a fine scene that all planes show.
    """
    box = middle(volume.shape, _CROP)
    known = np.ones(volume[box].shape, bool) if seen is None else seen[box]
    if min(volume.shape[1:]) < _FEWEST or known.mean() < 0.5:
        return {}
    crop, found = fill_missing(np.where(known, volume[box], 0).astype(float), known), {}
    for name, axes in _VARIES.items():
        if name != "pixels" or (is_blurred and len(crop) >= 2 * _PARTS):
            found[name] = _shared_sigma(crop, axes)
    # The blocks of a JPEG line up too, and are known only while its samples stay whole.
    if any(found.values()) and quantisation_step(volume[len(volume) // 2]):
        return {}
    return {name: float(f"{sigma:.3g}") for name, sigma in found.items() if sigma}


def without_patterns(channel: Channel, spectrum: Spectrum) -> Channel:
    """The channel less the likeliest offsets, of the kinds and sizes that `spectrum` states."""
    if not spectrum.has_patterns:
        return channel
    data = subtracted(channel.data, channel.mask, spectrum, channel.data_unit)
    return replace(channel, data=data)


def subtracted(volume: Array, seen: Array, spectrum: Spectrum, unit: float = 1.0) -> Array:
    """Each profile goes through Wiener's filter, for a white signal in whatever else it holds."""
    volume = fill_missing(np.where(seen, volume, np.float32(0)), seen)
    for name, axes in _VARIES.items():
        sharing = volume.size // math.prod(volume.shape[axis] for axis in axes)
        if (sigma := getattr(spectrum, name)) and 1 < sharing < volume.size:
            cosines = fft.dctn(_profile(volume, axes), norm="ortho")
            cosines.flat[0] = 0
            side = math.ceil(_SMOOTHED ** (1 / len(axes)))
            power = ndimage.uniform_filter((cosines * (unit / sigma)) ** 2, side, axes=axes)
            volume -= fft.idctn(cosines / np.maximum(power, 1), norm="ortho")
    return np.asarray(volume * seen)


def _profile(volume: Array, axes: tuple[int, ...]) -> Array:
    """The mean over all that shares an offset. For lines, edges that cross them are left out."""
    shared = tuple(axis for axis in range(3) if axis not in axes)
    if len(axes) > 1:
        return np.asarray(volume.mean(shared, float, keepdims=True))
    some = volume[:: len(volume) // _CROP[0] + 1]
    steps = np.diff(some, axis=axes[0], prepend=some.take([0], axes[0]))
    usual = np.median(steps, shared, keepdims=True)
    steps -= usual
    is_plain = np.abs(steps) <= _EDGE * robust_sigma(steps.flat[:: steps.size >> 16 | 1])
    means = np.sum(steps * is_plain, shared, float, keepdims=True)
    return np.cumsum(usual + means / np.maximum(is_plain.sum(shared, keepdims=True), 1), axes[0])


def _shared_sigma(crop: Array, axes: tuple[int, ...]) -> float:
    shared = tuple(axis for axis in range(3) if axis not in axes)
    parts = np.array_split(crop, _PARTS, 0 if len(crop) >= _PARTS else shared[-1])
    profiles = np.array([part.mean(shared) for part in parts])

    def variances(order: int) -> tuple[float, float]:
        """Those of the mean profile's differences, and of what chance adds to them."""
        detail = profiles
        for axis in range(1, detail.ndim):
            detail = np.diff(detail, order, axis) / math.sqrt(math.comb(2 * order, order))
        mean = detail.mean(axis=0)
        return robust_sigma(mean) ** 2, robust_sigma(detail - mean) ** 2 / (_PARTS - 1)

    (fine, chance), (coarse, coarse_chance) = variances(2), variances(1)
    needed = math.exp(_SIGNIFICANT * _SCATTER / math.sqrt(profiles[0].size))
    is_white = fine - chance > _WHITE ** len(axes) * (coarse - coarse_chance)
    # Offsets that are far above all else in the finest detail are a drawn scene, such as a barcode.
    is_plausible = 1e-4 * fine < chance < fine / max(needed, 2)
    return math.sqrt(fine - chance) if is_white and is_plausible else 0.0
