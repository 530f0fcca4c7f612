"""How much of a blur that was found is certain, and whether it holds across the frame."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from solvers.compute.crops import middle
from solvers.estimation.psf import periodograms
from solvers.estimation.psf.fitting import deviation
from solvers.estimation.psf.rings import Softness
from solvers.noise.model import Noise
from solvers.result import Array, Notice
from solvers.selection.valleys import find_valleys

# The share of the softness that is undone: in any scene, and in one of points, which have none of
# their own. On 48 real scenes under 101 blurs, a twentieth more began to harm one.
_SHARE, _SHARE_OF_POINTS = 0.88, 0.97
# Ordinary scenes have spectra of this slope, give or take the second figure. Of any other, at most
# the third is put down to the instrument: the sigma of one that is twice oversampled.
_USUAL_SLOPE, _SLOPE_SPREAD, _USUAL_WIDTH = 2.1, 0.7, 2.3
# Patches can be blind to a blur, as in stripes, so they move the log width at most half this.
_MOST_DISCORD = 0.5
# Much is left open if less than the first share of either estimate is certain, or if its standard
# error exceeds the second. Of the nine soft scenes among those 48, that finds all.
_CONFIDENT, VAGUE = 0.8, 0.2
# Rings say nothing beyond the first error, or beyond the second misfit. Lattices gave from 2.3, and
# real scenes up to 0.9. A frame shows a slope if it spans from once to twice so many widths.
_BLIND, _UNLIKE, _ROOM = 0.5, 1.2, 60
# In widths from a bright body: where only a halo reaches, and where none does. Seeing puts between
# these shares of the body's light there, on all sides alike within the last factor.
_NEAR, _FAR, _GLOW, _EVEN = (4, 6), 10, (0.005, 0.08), 2.5
# The tiles, and the coarse and the fine band of frequency, by which regions are compared. A region
# counts if the coarse band has this logarithm of the power over the noise, and at most so much less
# than another's, since plain regions are soft of themselves.
_SIDE, _BANDS, _CLEAR, _PLAINER = 48, ((0.03, 0.07), (0.11, 0.22)), 4.5, 3.0
# Under one blur, 52 photographs gave up to 0.76 for the sharpness and 1.12 for its direction. Those
# with a sharp part gave from 0.78, and those from a camera that turned gave from 1.18.
_UNEVEN, _TURNING, _SMALLEST = 0.77, 1.15, 240
# A kernel fails a quarter of the frame if it explains less than this share of what it does in
# another, although that quarter has nearly as much to explain.
# That other one must show its valleys this well.
_FAILING, _AS_ROUGH, _SHOWN = 0.3, 0.8, 0.25
# A blend of several kernels explains this share in the whole frame, but not this share of that in
# any quarter.
_BLEND = 0.5
# Smoothed by a pixel, or by its size over the first figure, a body keeps the second share of its
# energy. Bands and discs kept from 0.58, and 50 shakes up to 0.54. Its area is over the third share
# of its squared length.
_SIZE_IN_SIGMAS, _FILLED, _COMPACT = 25, 0.56, 0.3
# In a plane that is out of focus, coarse light keeps this many times the share that detail keeps.
_HAZY = 2.0

SOFT_SCENE = Notice(
    "blur_uncertain",
    "The data do not show how much of their softness is blur, and how much belongs to the scene. "
    "Only the part that is likely to be blur was undone, so do not measure sizes from the result. "
    "A `strength` of 0.5 undoes all of it. If you know the blur, send it as `psf` or `psf_model`.",
)
HAZE_LEFT = Notice(
    "blur_uncertain",
    "The stack has haze from out of focus, as a widefield microscope gives, and that stays. To "
    "remove it, send an image of beads as `psf`, or give the optics as `psf_model`, such as "
    '{"type": "widefield", "numerical_aperture": 1.4, "wavelength": 520, "refractive_index": '
    '1.515, "voxel_size": [250, 100, 100]}.',
)
WEAK_KERNEL = Notice(
    "blur_uncertain",
    "The data support the shape of this blur only weakly, so compare the result with the original. "
    "If it has faint copies of edges, set `psf_model` to `gaussian` for a milder result.",
)
UNEVEN_BLUR = Notice(
    "blur_uncertain",
    "The blur differs across the frame, as when a camera turns or a scene has depth, or else parts "
    "of the scene are soft. No more was undone than the whole frame shares. To sharpen one part "
    "further, crop it and send it alone.",
)


class Widths(NamedTuple):
    """Sigmas in samples: one that is unlikely to exceed the blur's, and that of all softness."""

    certain: float
    whole: float
    is_doubtful: bool


def weigh_widths(rings: Softness, patches: float, has_points: bool, side: float) -> Widths:
    """From two estimates whose errors have little in common, in a frame with this shorter `side`.

    A flat spectrum belongs to objects of one size, and a steep one to smooth bodies. Either may be
    as soft as it likes, so the wider such a scene reads, the more of that is its own. The same
    holds where the frame is too small to show the spectrum's slope beside the blur.
    """
    width = min(rings.width, patches) if rings.error > _BLIND else rings.width
    whole = width * math.exp(np.clip(math.log(patches / width), -_MOST_DISCORD, _MOST_DISCORD) / 2)
    share = _SHARE_OF_POINTS if has_points else _SHARE
    oddness = max(abs(rings.slope - _USUAL_SLOPE) / _SLOPE_SPREAD, 2 - side / (_ROOM * whole))
    certain = share * whole * plausible_share(min(oddness, 1) * share * whole)
    is_flat = rings.slope < _USUAL_SLOPE - _SLOPE_SPREAD and not has_points
    is_doubtful = is_flat or certain < _CONFIDENT * max(width, patches) or rings.error > VAGUE
    return Widths(certain * (rings.misfit < _UNLIKE), whole, bool(is_doubtful))


def plausible_share(width: float) -> float:
    """How much of the sigma of featureless objects may be put down to the instrument."""
    return float((1 + (width / _USUAL_WIDTH) ** 8) ** (-1 / 8))


def has_glow(plane: Array, width: float) -> bool:
    """Whether the bodies in a dark frame light the sky round them evenly, as a halo does."""
    light = ndimage.uniform_filter(plane, 5) - np.quantile(plane, 0.05)
    is_bright = light > np.quantile(light, 0.995) / 4
    away = ndimage.distance_transform_edt(~is_bright) / width
    near, far = light[(away > _NEAR[0]) & (away < _NEAR[1])], light[away > _FAR]
    if not (near.size and far.size and is_bright.any()):
        return False
    low, high = (np.quantile(near, [0.2, 0.8]) - np.median(far)) / np.median(light[is_bright])
    return bool(low > _GLOW[0] and high < min(_GLOW[1], _EVEN * low))


def is_body(kernel: Array, is_camera: bool) -> bool:
    """Whether a kernel is a filled shape, as objects that recur give, and not the path of a shake.

    A camera's lens may thicken that path, which then still has to be long beside its area.
    """
    energy, padded = np.sum(kernel**2), np.pad(kernel[0], 8)
    smoothed = ndimage.gaussian_filter(padded, max(max(kernel.shape) / _SIZE_IN_SIGMAS, 1))
    is_compact = 1 / energy > _COMPACT * 12 * deviation(kernel) ** 2
    return bool(np.sum(smoothed**2) > _FILLED * energy and (is_compact or not is_camera))


def holds_everywhere(picture: Array, noise: Noise, psf: Array) -> bool:
    """Whether each quarter of the picture has the valleys of `psf`, as far as it can show them."""
    if min(picture.shape[1:]) < max(_SMALLEST, 8 * max(psf.shape)):
        return True
    quarters = [find_valleys(quarter, noise, psf) for quarter in _regions(picture, 2)]
    best, whole = max(quarters), find_valleys(picture, noise, psf).overall
    if whole > _BLEND and best.overall < _BLEND * whole:
        return False
    return best.usual < _SHOWN or not any(
        own.overall < _FAILING * best.overall and own.variance > _AS_ROUGH * best.variance
        for own in quarters
    )


def is_uneven(picture: Array, noise: Noise) -> bool:
    """Whether the fine detail, over the coarse, differs between regions or turns with them."""
    if min(picture.shape[1:]) < _SMALLEST:
        return False
    along_y, along_x = periodograms.frequencies(shape := (_SIDE, _SIDE))
    radius, angle = np.hypot(along_y, along_x), 2 * np.arctan2(along_y, along_x)
    harmonics = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], -1)
    coarse, fine = bands = [(radius > low) & (radius < high) for low, high in _BANDS]
    to_coarse, to_fine = (np.linalg.pinv(harmonics[band]) for band in bands)
    rises, clarities = [], []
    for region in _regions(picture, 3):
        tiles = periodograms.tiles_of(region, shape)
        power = periodograms.powers(tiles).mean(axis=0) + 1e-30
        grain = np.mean(noise.variance(tiles)) * periodograms.grain(noise, shape) + 1e-30
        clarities.append(np.log(power / grain)[coarse].mean())
        logs = np.log(power * radius**2 + 1e-30)
        rises.append(to_fine @ logs[fine] - to_coarse @ logs[coarse])
    counts = np.array(clarities) > max(_CLEAR, max(clarities) - _PLAINER)
    if counts.sum() < 5:
        return False
    sharpness, *direction = np.std(np.array(rises)[counts], axis=0)
    return bool(sharpness > _UNEVEN or math.hypot(*direction) > _TURNING)


def _regions(picture: Array, count: int) -> list[Array]:
    bands = np.array_split(picture, count, axis=1)
    return [region for band in bands for region in np.array_split(band, count, axis=2)]


def has_haze(stack: Array) -> bool:
    """Whether light stays where detail has faded, in the planes that are out of focus."""
    crop = stack[middle(stack.shape, (len(stack), 256, 256))][:: len(stack) // 24 + 1]
    sharp, soft, coarse = (
        ndimage.gaussian_filter(crop, width, axes=(1, 2)) for width in (1.5, 3, 12)
    )
    detail, light = (own.std(axis=(1, 2)) + 1e-30 for own in (sharp - soft, coarse))
    best = np.argmax(detail)
    is_hazy = light / light[best] > np.maximum(_HAZY * detail / detail[best], 1 / 3)
    return bool(is_hazy.mean() > 0.1)
