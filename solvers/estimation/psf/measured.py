"""PSFs as instruments give them: a bead straight from the camera, and a radio dirty beam."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from solvers.estimation.noise.white import robust_sigma
from solvers.psf.resampling import stretch
from solvers.result import Array, Shape

# A smaller array has no margin in which to see a camera's offset.
_FEWEST = 81
# In a flat margin, samples differ from the median by no more than this multiple of their noise.
# It is 1 for white noise; the haze round real widefield beads raises it to 1.4.
_FLAT = 2.0
# An offset or noise that holds less than this share of the PSF may be its own wings.
_HARMLESS = 0.2
# Light counts where a smoothed copy exceeds its noise this many times, at each of these widths.
_SIGNIFICANT, _SMOOTHINGS = 4.0, (3.0, 1.5, 0.7)


class Bead(NamedTuple):
    """A cleaned bead, the camera offset that was taken off, and where its centre was."""

    psf: Array
    offset: float
    centre: Array


def is_dirty_beam(psf: Array) -> bool:
    """Whether `psf` has the peak of 1 and the negative sidelobes of an interferometer's beam."""
    negative = -psf[psf < 0].sum() / np.abs(psf).sum()
    return psf.size >= _FEWEST and abs(psf.max() - 1) < 1e-3 and negative > 0.1 and not _margin(psf)


def clean_bead(image: Array) -> Bead | None:
    """The PSF in an image of a bead, or None if `image` has no camera offset or noise to remove."""
    if image.size < _FEWEST or not (margin := _margin(image)):
        return None
    offset, sigma = margin
    if (abs(offset) + sigma / 2) * image.size < _HARMLESS * np.abs(image).sum():
        return None
    lit = _light(image - offset, sigma) != 0
    if not lit.any():
        return None
    dark = ~ndimage.maximum_filter(lit, 5)
    offset = float(image[dark].mean()) if dark.sum() > _FEWEST else offset
    light = _light(image - offset, sigma)
    core = np.maximum(light - light.max() / 3, 0)
    centre = np.array(ndimage.center_of_mass(core)) - np.array(image.shape) // 2
    return Bead(_trimmed(stretch(light, (1, 1, 1), np.round(centre, 1))), offset, centre)


def clean_average(psf: Array, sigma: float) -> Array | None:
    """An average of sources, less its noise and its background.

    Wings hold much light below the noise, so a profile that fits the core continues them.
    """
    rim = _rim(psf.shape, 12)
    sigma = max(sigma, robust_sigma(psf[rim] - np.median(psf[rim])))
    profile = _moffat_like(psf) if len(psf) == 1 < min(psf.shape[1:]) else np.zeros(psf.shape)
    level = np.median((psf - profile)[rim])
    if not (light := _light(psf - level, sigma)).any():
        return None
    is_profile = np.abs(psf - level - profile).max() < _SIGNIFICANT * sigma < profile.max()
    light = profile if is_profile else np.where(light > 0, light, np.minimum(profile, sigma))
    return _trimmed(light / light.sum())


def _moffat_like(psf: Array) -> Array:
    """The oval Moffat profile that fits a plane's curvature, which no smooth background has."""
    y, x = np.indices(psf.shape[1:]) - np.array(psf.shape[1:])[:, None, None] // 2
    plane = psf[0] / psf.max()

    def profile(members: Array) -> Array:
        height, down, across, shear, softness = members
        squares = (down * y + shear * x) ** 2 + (across * x) ** 2
        return np.asarray(height * (1 + softness * squares) ** (-1 / softness))

    start = np.sqrt(np.pi / np.maximum(plane, 0).sum())
    fit = optimize.least_squares(
        lambda members: ndimage.gaussian_laplace(profile(members) - plane, 0.8).ravel(),
        [1, start, start, 0, 0.2],
        bounds=([0, 0, 0, -np.inf, 1e-3], [np.inf] * 4 + [0.5]),
    )
    return np.asarray(psf.max() * profile(fit.x)[None])


def _rim(shape: Shape, parts: int = 6) -> Array:
    """The outer sixth of each plane, or the outer one of so many `parts`."""
    rim, depths = np.ones(shape, bool), [math.ceil(n / parts) if n > 1 else 0 for n in shape[1:]]
    rim[:, depths[0] : shape[1] - depths[0], depths[1] : shape[2] - depths[1]] = False
    return rim


def _margin(image: Array) -> tuple[float, float] | None:
    """The level and the noise of the flat margin round `image`, if it has one."""
    rim = _rim(image.shape)
    bends = ndimage.convolve1d(image, [1, -2, 1], int(np.argmax(image.shape)), mode="mirror")[rim]
    if not bends.size:
        return None
    level = float(np.median(image[rim]))
    spread = robust_sigma(image[rim] - level)
    noise = robust_sigma(bends) / 6**0.5
    # Smooth wings have second differences of one sign, where those of noise have both.
    is_noise = noise == 0 or np.mean(bends > 0) < 0.6
    if (
        is_noise
        and spread <= _FLAT * noise + 1e-6 * abs(level)
        and image.max() > level + 10 * spread
    ):
        return level, max(noise, 1e-6 * float(image.max() - level))
    return None


def _light(image: Array, sigma: float) -> Array:
    """`image` where it is bright, smoothed where it is faint, and 0 away from the bead."""
    light = np.zeros_like(image)
    for width in _SMOOTHINGS:
        sides = [width * (n > 1) for n in image.shape]
        noise = sigma * np.prod([(3.54 * side) ** -0.5 for side in sides if side])
        # Clipping keeps the bright core from being spread into its surroundings.
        faint = np.minimum(image, 3 * _SIGNIFICANT * sigma)
        smooth = ndimage.gaussian_filter(faint, sides, mode="constant")
        # An uneven background, as under a light sheet, does not average out as noise does.
        noise = max(noise, robust_sigma(smooth[_rim(image.shape)]))
        sharp = image if width == _SMOOTHINGS[-1] else np.minimum(smooth, _near(image, sigma))
        light = np.where(smooth > _SIGNIFICANT * noise, np.maximum(sharp, 0), light)
    labels = ndimage.label(light > 0, np.ones((3, 3, 3)))[0]
    return light * (labels == np.argmax(np.bincount(labels.ravel(), light.ravel())))


def _near(image: Array, sigma: float) -> Array:
    return np.asarray(ndimage.uniform_filter(image, [min(n, 3) for n in image.shape]) + sigma / 3)


def _trimmed(psf: Array) -> Array:
    """Without the margins that hold nothing, and with the origin still in the middle."""
    origin = np.array(psf.shape) // 2
    psf = np.where(psf > 1e-6 * psf.max(), psf, 0)
    reach = np.abs(np.argwhere(psf) - origin).max(axis=0)
    return np.ascontiguousarray(psf[tuple(map(slice, origin - reach, origin + reach + 1))])
