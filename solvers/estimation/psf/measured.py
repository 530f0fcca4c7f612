"""PSFs as instruments give them: light among noise on a level, and a radio dirty beam."""

import math

import numpy as np
from scipy import ndimage, optimize

from solvers.estimation.noise.white import robust_sigma
from solvers.result import Array, Shape

# A smaller array has no margin in which to see a camera's offset.
FEWEST = 81
# In a flat margin, samples differ from the median by no more than this multiple of their noise.
# It is 1 for white noise; the haze round real widefield beads raises it to 1.4.
_FLAT = 2.0
# Light counts where a smoothed copy exceeds its noise this many times, at each of these widths.
_SIGNIFICANT, _SMOOTHINGS = 4.0, (3.0, 1.5, 0.7)


def is_dirty_beam(psf: Array) -> bool:
    """Whether `psf` has the peak of 1 and the negative sidelobes of an interferometer's beam."""
    negative = -psf[psf < 0].sum() / np.abs(psf).sum()
    return (
        psf.size >= FEWEST and abs(psf.max() - 1) < 1e-3 and negative > 0.1 and not margin_of(psf)
    )


def clean_average(psf: Array, sigma: float) -> Array | None:
    """An average of sources, less its noise and its background.

    Wings hold much light below the noise, so a profile that fits the core continues them.
    """
    rim = rim_of(psf.shape, 12)
    sigma = max(sigma, robust_sigma(psf[rim] - np.median(psf[rim])))
    profile = _moffat_like(psf) if len(psf) == 1 < min(psf.shape[1:]) else np.zeros(psf.shape)
    level = np.median((psf - profile)[rim])
    if not (light := lit_part(psf - level, sigma)).any():
        return None
    is_profile = np.abs(psf - level - profile).max() < _SIGNIFICANT * sigma < profile.max()
    light = profile if is_profile else np.where(light > 0, light, np.minimum(profile, sigma))
    return trimmed(light / light.sum())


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


def rim_of(shape: Shape, parts: int = 6) -> Array:
    """The outer sixth of each plane, or the outer one of so many `parts`."""
    rim, depths = np.ones(shape, bool), [math.ceil(n / parts) if n > 1 else 0 for n in shape[1:]]
    rim[:, depths[0] : shape[1] - depths[0], depths[1] : shape[2] - depths[1]] = False
    return rim


def bare_rim(image: Array) -> Array:
    """The rim of the planes near focus. Further out, a bead's haze may reach that far."""
    rim, focus = (
        rim_of(image.shape),
        int(np.argmax(ndimage.minimum_filter(image, (1, 2, 2)).max(axis=(1, 2)))),
    )
    rim[np.abs(np.arange(len(image)) - focus) > max(len(image) // 16, 1)] = False
    return rim


def margin_of(image: Array) -> tuple[float, float] | None:
    """The level and the noise of the flat margin round `image`, if it has one."""
    rim = bare_rim(image)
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


def lit_part(image: Array, sigma: float) -> Array:
    """`image` where it is bright, smoothed where it is faint, and 0 away from the bead."""
    light, rim = np.zeros_like(image), bare_rim(image)
    for width in _SMOOTHINGS:
        sides = [width * (n > 1) for n in image.shape]
        noise = sigma * np.prod([(3.54 * side) ** -0.5 for side in sides if side])
        # Clipping keeps the bright core from being spread into its surroundings.
        faint = np.minimum(image, 3 * _SIGNIFICANT * sigma)
        smooth = ndimage.gaussian_filter(faint, sides, mode="constant")
        # An uneven background, as under a light sheet, does not average out as noise does.
        noise = max(noise, robust_sigma(smooth[rim]))
        sharp = image if width == _SMOOTHINGS[-1] else np.minimum(smooth, _near(image, sigma))
        light = np.where(smooth > _SIGNIFICANT * noise, np.maximum(sharp, 0), light)
    labels = ndimage.label(light > 0, np.ones((3, 3, 3)))[0]
    return light * (labels == np.argmax(np.bincount(labels.ravel(), light.ravel())))


def _near(image: Array, sigma: float) -> Array:
    return np.asarray(ndimage.uniform_filter(image, [min(n, 3) for n in image.shape]) + sigma / 3)


def trimmed(psf: Array) -> Array:
    """Without the margins that hold nothing, and with the origin still in the middle."""
    origin = np.array(psf.shape) // 2
    psf = np.where(psf > 1e-6 * psf.max(), psf, 0)
    reach = np.abs(np.argwhere(psf) - origin).max(axis=0)
    return np.ascontiguousarray(psf[tuple(map(slice, origin - reach, origin + reach + 1))])
