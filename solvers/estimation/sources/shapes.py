"""Whether points have the PSF's shape: each by itself, and all of them together."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from solvers.estimation.noise.white import robust_sigma
from solvers.estimation.sources.drawing import centred, coefficients, stamps
from solvers.estimation.sources.fitting import Field
from solvers.result import Array

# Real points differ in their growth by about this much, as a PSF changes across a frame.
_SPREAD = 0.05
# So many bright points must agree before they outvote the PSF, and only up to this growth.
_FEWEST, _MOST_SHARED = 4, 0.5
# Points' growths scatter by at most this much, and by as many square samples. Spitzer's reach 0.2.
_MOST_VARIETY = 0.1
# The places of the bumps by which a PSF is corrected, in its widths.
_BUMPS = (-2.4, -1.2, 0, 1.2, 2.4)
# How far a PSF is expected to be off: in its stretch, and in each other way. Cores say little of
# the wings, so with a larger second figure, fluxes on a nebula were biased by up to a tenth.
_USUAL_CHANGES = 0.2, 0.02


class Growth(NamedTuple):
    """By what share each point's variance exceeds the PSF's, in its directions from the least.

    Attributes:
        longest: The direction of the greatest, in widths of the PSF.
        witnesses: The bright points that agree on a growth, which has been taken off all.
    """

    shares: Array
    errors: Array
    longest: Array
    witnesses: Array

    def exceeds(self, direction: int, share: float, errors: float) -> Array:
        return np.asarray(self.shares[:, direction] > np.maximum(share, errors * self.errors))


def measure_growth(field: Field) -> Growth:
    scales = field.widths[field.live]
    pairs = np.transpose([*itertools.combinations_with_replacement(range(len(scales)), 2)])
    factors = scales[pairs].prod(axis=0) / (1 + (pairs[0] == pairs[1]))
    normal, pull = field.regress(field.derivatives(2) * factors[:, None])
    covariance = np.linalg.inv(normal + 1e-3 * np.eye(len(factors)))
    moments = np.einsum("nij,nj->ni", covariance, pull)
    errors = np.sqrt(covariance.diagonal(0, 1, 2).max(axis=1))
    witnesses = np.zeros(len(errors), bool)
    if np.count_nonzero(bright := errors < 2 * _SPREAD) >= _FEWEST:
        shared = np.median(moments[bright], axis=0)
        # The PSF changes across the frame, and a narrow one with its place in the pixel.
        scatter = max(map(robust_sigma, (moments[bright] - shared).T))
        variety = np.sqrt(max(scatter**2 - np.median(errors[bright]) ** 2, 0))
        if np.abs(shared).max() < _MOST_SHARED and variety < _MOST_VARIETY * (
            1 + scales.min() ** -2
        ):
            errors, moments = np.hypot(errors, variety), moments - shared
            witnesses = bright & (np.abs(moments).max(axis=1) < _SPREAD + 2 * errors)
    matrices = np.zeros((len(errors), len(scales), len(scales)))
    matrices[:, pairs[0], pairs[1]] = matrices[:, pairs[1], pairs[0]] = moments
    shares, directions = np.linalg.eigh(matrices)
    return Growth(shares, errors, directions[..., -1], witnesses)


def refined_psf(field: Field, witnesses: Array) -> Array | None:
    """The PSF with the smooth corrections that these points ask for, if they are beyond chance."""
    live, sigmas = np.flatnonzero(field.live).tolist(), field.widths
    reach = np.maximum(
        np.array(field.psf.shape) // 2, np.ceil(7 * sigmas * (len(live) < 3)).astype(int)
    )
    psf = centred(field.psf, reach)

    # A stretch along each axis; in a plane, bumps all over the core; and two sizes of halo.
    offsets, steps = np.ix_(*(np.arange(-r, r + 1) for r in reach)), np.maximum(sigmas, 0.8)
    basis = [np.gradient(psf, axis=axis) * offsets[axis] for axis in live]
    grid = [_BUMPS if is_live else [0] for is_live in field.live]
    for place in itertools.product(*grid) if len(live) < 3 else ():
        squares = sum(
            (o / step - at) ** 2 for o, step, at in zip(offsets, steps, place, strict=True)
        )
        basis.append(psf.max() * np.exp(-squares - np.dot(place, place) / 4))
    basis += [ndimage.gaussian_filter(psf, f * sigmas, mode="constant") - psf for f in (0.7, 1.5)]
    usual = np.where(np.arange(len(basis)) < len(live), *_USUAL_CHANGES)
    basis = [own - own.sum() * psf / psf.sum() for own in basis]
    columns = [stamps(coefficients(field.whitened(own)), field.places, [0, 0, 0]) for own in basis]
    normal, pull = (part[witnesses] for part in field.regress(np.stack(columns, 1)))
    # No point counts for more than the upper quartile, so that one blend cannot bend the PSF.
    sizes = normal.trace(0, 1, 2)
    shares = np.minimum(np.quantile(sizes, 0.75) / sizes, 1)
    normal, pull = np.tensordot(shares, normal, 1), shares @ pull
    amounts = np.linalg.solve(normal + np.diag(usual**-2), pull)
    if amounts @ pull < special.chdtri(len(basis), 1e-4):
        return None
    changed = np.maximum(psf + np.tensordot(amounts, basis, 1), np.minimum(psf, 0))
    # Small bodies that pass for points can ask for a ring, whose peak has left the middle.
    moved = np.subtract(*(np.unravel_index(own.argmax(), psf.shape) for own in (changed, psf)))
    return None if np.abs(moved).max() > 1 else np.asarray(changed * psf.sum() / changed.sum())
