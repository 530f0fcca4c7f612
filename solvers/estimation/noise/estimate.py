"""Reads the noise from an image, from the colours of a picture, or from the frames of a series."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from solvers.arrays import binary_unit
from solvers.estimation.noise.blocks import Blocks, sample_blocks
from solvers.estimation.noise.colours import with_colours
from solvers.estimation.noise.compression import compression_noise, quantisation_step
from solvers.estimation.noise.growth import Growth
from solvers.estimation.noise.measured import Measured, lowest_levels, with_added
from solvers.estimation.noise.mixture import Mixture
from solvers.estimation.noise.white import estimate_sigma
from solvers.noise.spectrum import WHITE, Spectrum, variance_of
from solvers.parallel import each, serial_blas
from solvers.result import Array

# Data that look noise-free still hold rounding and model error: this share of their spread.
CLEAN = 3e-3
_ROUNDING = 1e-5
# The evidence that a spectrum needs against white noise: in all, and for each block of 256 samples.
# The second allows for scenes that are unlike every class. Under white noise, those of the wild
# trial gave up to 1.2; and noise that was smoothed by half a sample gave from 1.8.
_DECISIVE, _FOR_EACH_BLOCK = 3.0, 1.3
# No such spectrum is sought unless the quiet blocks' power varies by this factor at fine scales.
_LEAST_FALL = 2.0
# A grain with this share of the data's variance could as well be the scene. It is so taken if its
# neighbours are more alike than interpolation makes them. It is also if the evidence for each block
# is below the third figure, and the quiet blocks differ in power by the fourth. Grass and gravel
# gave up to 2.7 and from 1.5; noise in the wild trial gave from 4.8, or else up to 1.2.
_MUCH, _COARSE, _PLAINLY_NOISE, _PATCHY = 0.1, 0.83, 4.5, 1.4
# The finest scale of such a grain may be texture too, so only this share of its variance is noise.
_SURE_SHARE = 0.25
# A grain that passes for noise is still in doubt if it is this much of the data, and this coarse.
# In the wild trial, packed cells went with such noise.
_MOST_OF_IT, _FAIRLY_COARSE = 0.5, 0.6
# A grain with this share of the variance is the scene's if it is so skewed. Pages of
# text in the field trial gave from 0.27, and noise in the wild trial up to 0.19.
_NOTABLE, _SKEWED = 0.03, 0.25
# Under those pages, white noise had more than this share of the greatest power.
_LOWEST_FLOOR = 1e-4


def measure_noise(
    colours: Sequence[Array],
    seen: Array | None,
    psf: Array | None = None,
    known: Spectrum | None = None,
) -> list[Measured]:
    """The noise of one volume, or of red, green and blue, where their samples are `seen`."""
    samples = [_some(volume, seen) for volume in colours]
    # One wild sample must not set the scale.
    samples = [own.clip(*np.quantile(own, [0.001, 0.999], method="nearest")) for own in samples]
    unit = binary_unit(float(np.abs(samples).max()))

    def measure(index: int) -> Measured:
        volume, some = colours[index], samples[index] / unit
        lowest = lowest_levels(volume, seen, unit)
        found = Measured(Growth.even(0), known or WHITE, unit, some, lowest, some)
        if blocks := sample_blocks([volume], seen, unit):
            found = _from_blocks(replace(found, means=blocks.levels), blocks, psf, known)
        if found.growth.mean(some) > (_ROUNDING * some.std()) ** 2 + 1e-60:
            return found
        sigma = 0.0 if blocks else estimate_sigma(volume / unit, seen)
        even = Growth.even(max(sigma, CLEAN * some.std()))
        return replace(found, growth=even, spectrum=known or WHITE)

    with serial_blas():
        found = each(measure, range(len(colours)))
        if known and psf is None:
            return found
        step = quantisation_step(colours[len(colours) // 2][len(colours[0]) // 2]) / unit
        compression = compression_noise(step, len(colours))
        blocks = sample_blocks(colours, seen, unit) if len(colours) == 3 and not known else None
        if blocks and min(blocks.window) > 8:
            return with_colours(found, blocks, compression)
    found = with_added(found, compression, is_rough=True) if step else found
    return [replace(own, spectrum=known or own.spectrum) for own in found]


def _some(volume: Array, seen: Array | None) -> Array:
    step = volume.size >> 16 | 1
    some = volume.flat[::step] if seen is None else volume.flat[::step][seen.flat[::step]]
    return np.asarray(some if some.size > 100 or seen is None else volume[seen], float)


def _from_blocks(
    found: Measured, blocks: Blocks, psf: Array | None, known: Spectrum | None
) -> Measured:
    mixture = Mixture(blocks, psf)
    # A given spectrum may be rough, and its scale would then follow the band that it fits worst.
    if known and not known.is_white:
        return replace(found, growth=mixture.fit(is_white=False).growth)
    plain = mixture.fit(is_white=True)
    quiet = mixture.quiet[blocks.counts >= np.quantile(blocks.counts, 0.7)]
    found = replace(found, growth=plain.growth)
    if known or quiet.max() < _LEAST_FALL * quiet.min():
        return found
    free = mixture.fit(is_white=False)
    count = free.blocks * math.sqrt(math.prod(blocks.window) / 256)
    evidence = free.evidence - plain.evidence
    # Under a blur, a grain that is left to the scene would be amplified, so less proof will do.
    if evidence < _DECISIVE * (psf is None) + _FOR_EACH_BLOCK * count:
        return found
    coloured = replace(found, growth=free.growth, spectrum=free.spectrum)
    share = free.growth.mean(found.seen) / max(found.seen.var(), 1e-300)
    skew = _skew(blocks, coloured) if share > _NOTABLE else 0.0
    # Photons and speckle stray further up than down, so a grain that does may be noise unless a
    # blur accounts for it.
    if psf is not None:
        return found if abs(skew) > _SKEWED else coloured
    if skew < -_SKEWED:
        return _without_coarse_part(coloured)
    if share < _MUCH:
        return _level_at_coarse_scales(coloured)
    is_doubtful = evidence < _PLAINLY_NOISE * count and _patchiness(blocks, coloured) > _PATCHY
    if is_doubtful or max(free.spectrum.correlations) > _COARSE:
        sure = Growth.even(math.sqrt(_SURE_SHARE * plain.growth.mean(found.seen)))
        return replace(found, growth=sure, doubt="kept")
    may_be_scene = share > _MOST_OF_IT and free.spectrum.correlation > _FAIRLY_COARSE
    return replace(_level_at_coarse_scales(coloured), doubt="removed" if may_be_scene else None)


def _without_coarse_part(found: Measured) -> Measured:
    """The spectrum is cut to its white floor, or to its middle frequencies if it has none."""
    tables = found.spectrum.tables(1)
    floor, middle = np.quantile(tables, [0.25, 0.75])
    tables = np.minimum(tables, floor if floor > _LOWEST_FLOOR * tables.max() else middle)
    return _with_tables(found, tables)


def _level_at_coarse_scales(found: Measured) -> Measured:
    """Smoothed noise is no weaker at coarse scales, where the fit may give it to a faint scene."""
    tables = found.spectrum.tables(1)
    for axis, correlation in zip((-2, -1), found.spectrum.correlations, strict=True):
        if correlation > 0:
            tables = np.flip(np.maximum.accumulate(np.flip(tables, axis), axis), axis)
    return _with_tables(found, tables)


def _with_tables(found: Measured, tables: Array) -> Measured:
    growth = found.growth.times(variance_of(tables))
    return replace(found, growth=growth, spectrum=Spectrum.of_tables(tables))


def _skew(blocks: Blocks, found: Measured) -> float:
    """That of the blocks that pass for noise, if it is significant. Strokes and specks have one."""
    samples = blocks.samples[:, 0]
    powers = samples.var(axis=(1, 2)) / _variances(blocks, found)
    quiet = samples[powers <= max(1.5, np.quantile(powers, 0.1))]
    detail = quiet - ndimage.gaussian_filter(quiet, (0, 3, 3))
    skews = np.mean(detail**3, axis=(1, 2)) / (detail.std(axis=(1, 2)) ** 3 + 1e-300)
    return float(skews.mean() * (abs(skews.mean()) > 2 * skews.std() / math.sqrt(len(skews))))


def _variances(blocks: Blocks, found: Measured) -> Array:
    return np.asarray(np.exp(np.interp(blocks.levels, found.growth.levels, found.growth.logs)))


def _patchiness(blocks: Blocks, found: Measured) -> float:
    """How far the quieter blocks differ in power. Noise is everywhere alike, and texture is not."""
    whitened = blocks.coefficients[:, 0] ** 2 / found.spectrum.on_cosines(blocks.window)
    whitened[:, :2, :2] = 0
    least, usual = np.quantile(whitened.mean(axis=(1, 2)) / _variances(blocks, found), [0.05, 0.4])
    return float(usual / max(least, 1e-300))
