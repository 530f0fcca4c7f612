"""Compares a result with the data, region by region and frequency by frequency."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from solvers.channel import Channel
from solvers.compute.crops import middle, pick_crop
from solvers.compute.filling import fill_missing
from solvers.compute.vectors import dot
from solvers.estimation.noise.white import estimate_sigma
from solvers.estimation.sources.fitting import PSF_ERROR
from solvers.noise.model import Noise
from solvers.operators import spectra
from solvers.result import Array, Shape

# The side of a region: in a signal, an image and a stack. The map has at most so many a side.
_SIDES, _MOST_REGIONS = {0: 1, 1: 128, 2: 16, 3: 8}, 128
# Bands of frequency by the amplitude that the blur passes: two that are clear, and the faint ones.
_PASSED = (0.9, 0.65, 0.35, 0.2, 0.1, 0.05, 0.02, 0.005)
# The power of a scene with edges falls at least with this power of the frequency.
_STEEPEST = 2.0
# Power counts as the scene's from this multiple of the noise's. In the wild trial, the sigma of a
# grain that grows with the light was read up to twice too low.
_CLEAR = 4.0
# A result rings beyond this `_rise` or this `_swing`. On the development seeds of the field trial,
# good results reached a rise of 11, and all but one a swing of 0.55. Pages of text that were worse
# than their input had a swing of 0.97 or more.
_MOST_RISE, _MOST_SWING = 15.0, 0.8
_CROP, _BANDS = (32, 256, 256), 8
# The mean power of fewer frequencies than this is too uncertain to go by.
_FEWEST = 30
# No fit is expected to come closer than this share of the largest sample, or of the local light.
_ROUNDING = 1e-5
# The haze of a real microscope differs from any model's by about this share.
_HAZE_ERROR = 0.12


class Misfit(NamedTuple):
    """The residual over the expected noise, as root mean squares that are 1 for a perfect fit.

    Attributes:
        regions: A coarse map.
        unexplained: That map, once the error of a real PSF on bright objects is allowed for.
        bands: Likewise for each of equal bands of frequency, from 0 to Nyquist's.
        rings: Whether the result has ripples that the data do not support.
        residual: The root mean square of the residual itself, in the user's units.
    """

    overall: float
    regions: Array
    unexplained: Array
    bands: Array
    rings: bool
    residual: float = 0.0


def measure_misfit(channel: Channel, scene: Array, thorough: bool) -> Misfit:
    """Unless it is `thorough`, this measures only the regions."""
    noise, image = channel.noise, channel.image_of(scene)
    if not (noise.sigma or noise.gain):
        box = middle(image.shape, (8, 128, 128))
        seen = None if channel.weights is None else channel.weights[box]
        noise = Noise(estimate_sigma(channel.data[box], seen))
    variance = np.maximum(
        noise.sigma**2 if noise.is_even else noise.variance(image),
        max(_ROUNDING**2, noise.gain**2 / 4),
    )
    counts = _region_sums(
        np.broadcast_to(np.float32(1), image.shape) if channel.weights is None else channel.mask
    )
    weights = 1 if channel.weights is None else channel.weights

    def by_region(scores: Array) -> Array:
        return np.sqrt(_region_sums(scores * scores) / np.maximum(counts, 1))

    residual = image - channel.data
    regions = unexplained = by_region(scores := residual * np.sqrt(weights / variance))
    overall = math.sqrt(np.sum(regions**2 * counts) / counts.sum())
    rms = math.sqrt(dot(residual, residual, channel.weights) / counts.sum()) * channel.data_unit
    if not thorough:
        return Misfit(overall, regions, regions, np.zeros(0), False, rms)
    box, allowed = middle(scores.shape, _CROP), None
    if channel.variation is not None:
        error = PSF_ERROR if channel.haze is None else _HAZE_ERROR
        light = ndimage.maximum_filter(image, [min(n, 5) for n in image.shape]) - noise.offset
        scales = np.sqrt(weights / (variance + (error * light) ** 2))
        unexplained = by_region(scores := residual * scales)
        allowed = (error * (image - noise.offset) * scales)[box] if channel.mixes_planes else None
    bands = _by_band(scores[box], noise, allowed)
    return Misfit(overall, regions, unexplained, bands, _rings(channel, scene, image), rms)


def _region_sums(volume: Array) -> Array:
    side = _SIDES[sum(n > 1 for n in volume.shape)]
    for axis in (2, 1, 0):
        n = volume.shape[axis]
        count = min(max(n // side, 1), _MOST_REGIONS)
        starts = np.linspace(0, n, count, endpoint=False).astype(int)
        volume = np.add.reduceat(volume, starts, axis, np.float32 if axis == 2 else np.float64)
    return volume


def _by_band(scores: Array, noise: Noise, allowed: Array | None) -> Array:
    """An error as large as `allowed` is expected beside the noise."""
    window = spectra.taper(scores.shape).astype(scores.dtype)
    power, excused = (
        np.abs(fft.rfftn(own * window)) ** 2 / noise.spectrum.on_fourier(scores.shape)
        for own in (scores, np.zeros_like(scores) if allowed is None else allowed)
    )
    frequencies = np.ix_(*map(fft.fftfreq, scores.shape[:2]), fft.rfftfreq(scores.shape[2]))
    bands = (np.sqrt(sum(f**2 for f in frequencies)) * 2 * _BANDS).astype(int).ravel()
    sums, counts = (
        np.bincount(bands, own.ravel(), _BANDS)[:_BANDS] for own in (power, 1 + excused)
    )
    # A band with few frequencies is drawn towards 1, since its mean is uncertain.
    return np.sqrt((sums + _FEWEST) / (counts + _FEWEST))


def _rings(channel: Channel, scene: Array, image: Array) -> bool:
    frame = scene[channel.operator.frame]
    # Ringing has detail of its own, so the data say where the scene has some, if they can.
    guide = (channel.data, channel.weights) if channel.is_image else (frame, None)
    box = pick_crop(*guide, math.prod(_CROP) // 8, "most_detailed")
    crop = frame[box]
    # A stack that is rid of its haze rightly widens its range on both sides.
    is_plain = channel.is_image and not channel.mixes_planes
    if is_plain and _swing(crop * channel.operator.response, image[box]) > _MOST_SWING:
        return True
    window = spectra.taper(crop.shape) ** 0.5
    power = np.abs(fft.rfftn((crop - crop.mean()) * window)) ** 2
    return _rise(power, channel.operator.otf(crop.shape), crop.shape) > _MOST_RISE


def _swing(scene: Array, image: Array) -> float:
    """How far a scene leaves the usual range of its image on both sides, as a share of that range.

    Sharpened points, lines and print leave it on one side, edges on neither, and ripples on both.
    """
    (low, high), (lowest, highest) = (np.quantile(own, [0.05, 0.95]) for own in (image, scene))
    return float(min(highest - high, low - lowest) / (high - low + _ROUNDING))


def foretold_ringing(channel: Channel) -> float:
    """The `_rise` of the result of Wiener's filter, which takes no solving."""
    box = pick_crop(channel.data, channel.weights, math.prod(_CROP) // 8, "most_detailed")
    crop = fill_missing(channel.data[box], channel.mask[box])
    power = np.abs(fft.rfftn((crop - crop.mean()) * spectra.taper(crop.shape))) ** 2
    grain = np.mean(channel.noise.variance(crop)) * channel.noise.spectrum.on_fourier(crop.shape)
    noise, passed = np.broadcast_to(grain, power.shape), channel.operator.otf(crop.shape)
    for band in _bands(passed)[2:]:
        clear = 1 - _CLEAR * noise[band].sum() / (power[band].sum() + 1e-30)
        power[band] *= max(clear, 0) ** 2
    return _rise(power / np.maximum(passed, _PASSED[-1]) ** 2, passed, crop.shape)


def _bands(passed: Array) -> list[Array]:
    return [(passed <= high) & (passed > low) for high, low in itertools.pairwise(_PASSED)]


def _rise(power: Array, passed: Array, shape: Shape) -> float:
    """How many times more power there is at fine scales than coarse ones suggest.

    A scene's spectrum goes on falling as it began, and that of points stays level. Fitting a PSF
    that is too wide, or errors that are no noise, makes the result's rise instead.
    """
    radius, bands = np.sqrt(spectra.roughness(shape)), _bands(passed)
    if min(band.sum() for band in bands[:2]) < 12 or not power[bands[0]].any():
        return 0.0
    (first, near), (second, far) = ((power[b].mean(), radius[b].mean()) for b in bands[:2])
    slope = min(max(math.log(first / second) / math.log(max(far / near, 1.2)), 0), _STEEPEST)
    level = power * radius**slope
    faint = (level[band].mean() for band in bands[2:] if band.sum() > _FEWEST)
    return float(max(faint, default=0.0) / level[bands[1]].mean())
