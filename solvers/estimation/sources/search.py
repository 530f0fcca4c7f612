"""The rounds of the search: add what stands out, fit, and drop what is no point."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from solvers.estimation.haze import makes_haze
from solvers.estimation.noise.white import robust_sigma
from solvers.estimation.sources.fitting import PSF_ERROR, Field
from solvers.estimation.sources.shapes import Growth, measure_growth, refined_psf
from solvers.result import Array

# Gaussian noise has a peak of this many standard deviations about once in a million resolution
# elements. A point stays while its flux has the second figure, with its neighbours free.
_DETECTED, _KEPT = 5.0, 3.5
# A growth that no point has: in every direction, and in any.
_BODY, _STREAK = 0.2, 0.35
# The growths of a scene's peaks differ by about this much. It was set on both trials.
_VARIETY = 0.15
_LONGEST = slice(-1, None)
# A peak lies on a ridge, such as a filament or a bright rim, if it has this share of its height at
# so many widths on two opposite sides. A point has at most a tenth there. Beside a step, one side
# falls below zero, and below the other side, by about the peak's height.
_RIDGE, _FLANK, _STEP = 0.35, 3.0, 0.6
# Two equal points that are half a width apart grow by this much.
_BLEND = 0.06
# The last rounds add no point and split none.
_ROUNDS, _CLOSING = 7, 1
# Every flux is unsure by this share, as the wings of a PSF are that generated stars on a glow give.
_SCALE_ERROR = 0.006
# For the sake of memory: so many of the strongest, and one more for so many samples.
_MOST, _SAMPLES_EACH = 500, 200


class Sources(NamedTuple):
    """`table` has Z, Y, X, the flux and its error for each point. `psf` is the refined one."""

    table: Array
    psf: Array | None = None


def find_sources(field: Field, may_refine: bool, stop: Callable[[], object]) -> Sources:
    barred, psf, are_usual, is_hazy = np.zeros((0, 3)), None, False, makes_haze(field.psf)
    for left in reversed(range(_ROUNDS)):
        added = left >= _CLOSING and _add_peaks(field, barred)
        if not len(field.fluxes) or stop():
            break
        errors, growth = field.fit(3), measure_growth(field)
        if is_first := left == _ROUNDS - 1:
            are_usual, is_strong = _are_usual(growth), field.fluxes > 2 * _DETECTED * errors
            if is_hazy and not _are_usual(growth, _LONGEST):
                # Under so long a PSF, knots of filaments seem too thin across, and so pass in sum.
                are_usual = may_refine = False
                is_strong &= growth.shares[:, -1] + 2 * growth.errors < _BODY / 2
            if not (are_usual or (_is_sure(growth) & is_strong).any()):
                return Sources(np.zeros((0, 5)))
        better = (
            refined_psf(field, growth.witnesses) if may_refine and growth.witnesses.any() else None
        )
        if better is not None:
            field.use(psf := better)
            errors, growth = field.fit(2), measure_growth(field)
        is_body, is_blend = _sorted(field, growth, are_usual, left)
        gone = is_body | _is_needless(field, errors)
        barred = np.vstack([barred, field.places[is_body]])
        if not (added or gone.any() or is_blend.any() or better is not None):
            break
        # At first the PSF may be at fault, and its error must not become companions.
        is_blend &= not is_first
        field.keep(*_split(field, growth, ~gone & ~is_blend, is_blend & ~gone))
        if len(field.fluxes):
            field.rewhiten()
    if not len(field.fluxes):
        return Sources(np.zeros((0, 5)))
    return Sources(_measured(field), psf)


def _measured(field: Field) -> Array:
    """The table, in which each flux is the weighted mean of a fine fit and a coarse one.

    The fine one has less noise, but leans on details of the PSF. By how much those are off shows in
    how far the two differ on the bright points.
    """
    errors, places, fine = field.fit(2), field.places, field.fluxes
    field.coarsen()
    coarse_errors, coarse = field.fit(1), field.fluxes
    chance = np.maximum(coarse_errors**2 - errors**2, 1e-12 * fine**2)
    best = np.argsort(coarse_errors / fine)[: max(len(fine) // 10, 4)]
    scatter = robust_sigma((coarse / fine - 1)[best])
    doubts = max(scatter**2 - np.median((chance / fine**2)[best]), 0) * fine**2
    # In a quiet corner of a busy frame, the coarse fit has less noise too.
    shares = np.where(coarse_errors < errors, 1, doubts / (doubts + chance))
    errors = np.sqrt(
        np.minimum(errors, coarse_errors) ** 2 + (1 - shares) * doubts + (_SCALE_ERROR * fine) ** 2
    )
    return np.column_stack([places, fine + shares * (coarse - fine), errors])


def _are_usual(growth: Growth, directions: slice = slice(None)) -> bool:
    """Whether the frame's peaks together have the PSF's size, so that any one is probably a point.

    Filaments and texture have knots of all sizes, of which noise lets some pass for points.
    """
    weights = 1 / (growth.errors**2 + _VARIETY**2)
    usual = np.average(growth.shares[:, directions].mean(axis=1), weights=weights)
    return bool(usual + 2 * weights.sum() ** -0.5 < _BODY)


def _is_sure(growth: Growth) -> Array:
    return np.asarray(np.abs(growth.shares).max(axis=1) + 2 * growth.errors < _STREAK)


def _sorted(field: Field, growth: Growth, are_usual: bool, left: int) -> tuple[Array, Array]:
    """Which peaks are no points, and which are two. So many rounds are `left`."""
    # A saturated point shows only its wings, which say little of its size.
    is_whole = ~field.is_clipped()
    is_body = growth.exceeds(0, _BODY, 2.5) & is_whole
    is_blend = growth.exceeds(-1, _BLEND, 4) & is_whole & ~is_body & (left > _CLOSING)
    if not are_usual:
        # Split again and again, a filament would become a string of beads.
        is_blend &= left >= _ROUNDS - 2
        is_body |= (growth.shares[:, -1] + growth.errors > _STREAK) & is_whole & ~is_blend
    is_body |= growth.exceeds(-1, _STREAK, 3) & ~is_blend & (is_whole | (left < _CLOSING))
    # What lies beyond the frame is left to the methods, whose scene goes on there.
    is_beyond = (field.places <= -0.5) | (field.places >= np.subtract(field.shape, 0.5))
    return is_body | is_beyond.any(axis=1), is_blend


def _in_widths(field: Field, places: Array) -> Array:
    """Along an axis that is not blurred, any step is a long one."""
    return np.asarray(places / np.where(field.live, field.widths, 0.01))


def _add_peaks(field: Field, barred: Array) -> bool:
    fluxes, scores = field.matched()
    at = np.argwhere(scores > _DETECTED)
    if not len(at):
        return False
    highest = ndimage.maximum_filter(fluxes, 2 * np.ceil(1.5 * field.widths).astype(int) + 1)
    at = at[(fluxes == highest)[*at.T]]
    at = at[_stands_alone(field, fluxes, at)]
    # What is no more than the PSF's error on a point nearby is no companion of it.
    glare = ndimage.maximum_filter(field.image, 2 * field.core + 1)
    at = at[fluxes[*at.T] * field.psf.max() > PSF_ERROR * glare[*at.T]]
    for others, distance in (
        (barred, 2.5),
        (field.places[field.is_clipped()], 3.0),
        (field.places, 1.0),
    ):
        tree = spatial.KDTree(_in_widths(field, others))
        at = at[tree.query(_in_widths(field, at))[0] > distance]
    room = _MOST + scores.size // _SAMPLES_EACH - len(field.fluxes)
    at = at[np.argsort(-scores[*at.T], kind="stable")[: max(room, 0)]]
    if len(at):
        field.keep(np.vstack([field.places, at]), np.append(field.fluxes, fluxes[*at.T]))
    return bool(len(at))


def _stands_alone(field: Field, fluxes: Array, at: Array) -> Array:
    """Whether each peak lies neither on a ridge nor at the top of a step."""
    steps = np.array(list(itertools.product(*(range(-2 * n, 2 * n + 1) for n in field.live * 1))))
    steps = steps[np.abs(steps).max(axis=1) == 2]
    steps = _FLANK * field.widths * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    sides = ndimage.map_coordinates(fluxes, (at[:, None] + steps).T, order=1) / fluxes[*at.T]
    ridges, steps = np.minimum(sides, sides[::-1]), np.minimum(sides[::-1], 0) - sides
    return np.asarray((ridges.max(axis=0) < _RIDGE) & (steps.max(axis=0) < _STEP))


def _is_needless(field: Field, errors: Array) -> Array:
    """Of two that are weak only because each could stand in for the other, the fainter goes."""
    is_weak, tree = field.fluxes < _KEPT * errors, spatial.KDTree(_in_widths(field, field.places))
    pairs = tree.query_pairs(2.0, output_type="ndarray")
    pairs = pairs[is_weak[pairs].all(axis=1)]
    is_weak[pairs[np.arange(len(pairs)), field.fluxes[pairs].argmax(axis=1)]] = False
    return np.asarray(is_weak)


def _split(field: Field, growth: Growth, whole: Array, blends: Array) -> tuple[Array, Array]:
    """The points that stay whole, and two halves of each blend that together have its growth."""
    apart = np.zeros((np.count_nonzero(blends), 3))
    half = np.sqrt(np.minimum(growth.shares[blends, -1:], 1))
    apart[:, field.live] = half * growth.longest[blends] * field.widths[field.live]
    places = np.vstack(
        [field.places[whole], field.places[blends] + apart, field.places[blends] - apart]
    )
    return places, np.concatenate([field.fluxes[whole], *[field.fluxes[blends] / 2] * 2])
