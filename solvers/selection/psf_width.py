"""Tests the width of the given PSF against the data."""

import functools
from collections.abc import Callable

import numpy as np

from solvers.channel import Channel
from solvers.compute.crops import pick_crop
from solvers.estimation.haze import CoarseStack
from solvers.estimation.psf.patch_spectra import PatchSpectra
from solvers.psf.resampling import is_symmetric, stretch
from solvers.result import Array
from solvers.selection.misfit import foretold_ringing

Steps = tuple[int, ...]
"""How many times the PSF is stretched by `_STEP` along Z, Y and X."""

# A PSF is usually within a factor of 1.6 of the truth. An oversampled one is up to 5 times too
# wide.
_STEP, _USUAL, _NARROWEST = 1.035, 14, -48
_GIVEN: Steps = (0, 0, 0)
# So few steps do no harm, and the pixel's own width can account for them.
_HARMLESS = 2
# Under a blur of sigma 2, the softness of photographs made the PSF seem this many steps wider.
_OWN_STEPS = 4
_FEWEST_PATCHES = 6
# The log likelihood ratio, summed over independent patches, that overrules the user. With the right
# PSF, it stayed below this on the extended scenes of the field trial.
_DECISIVE = 12.0
# That ratio over a floor. On the field trial's cells, the right PSF exceeded it in about one frame
# of fifty, which cost up to 2.5 dB. Too wide a PSF that goes unnoticed there costs 5 to 15 dB.
_DECISIVE_OVER_FLOOR = 5.0
# That ratio for an extended scene that would ring.
_DECISIVE_IF_RINGING = 2.0
# That ratio for each patch, to accept what is less likely in itself: a PSF that is wrong along one
# axis only, far too wide, or too narrow. Scenes with a grain or soft edges reached 3.2.
_DECISIVE_PER_PATCH = 3.5
# The same, below which the data do not object to a narrower PSF.
_ALLOWED_PER_PATCH = 0.6
# No patch has more say than this, so that a few faulty ones cannot decide.
_MOST_SAY = 12.0
# The sigmas, in samples, of the blur that a soft scene may have of its own.
_OWN_BLURS = (0.0, 0.5, 0.7, 1.0, 1.4, 2.0)
# An extended scene would ring beyond this. Photographs stayed below 0.7 with the right PSF.
_RINGS = 0.9
# Beyond the first it would ring severely: the wild trial stayed below 2.5. If no width mends that,
# only the second share of the PSF's width is undone, which harms little whatever its shape.
_SEVERE, _LAST_RESORT = 10.0, 0.3
# The steps in which a widefield PSF is stretched, and the most samples that judge it.
_CONE_STEP, _FOR_CONES = 1.25, 1 << 19


def width_factors(channel: Channel, widen: bool, is_extended: bool) -> Array:
    """By what to stretch each axis of the PSF, where the data say so clearly.

    With `widen`, all blur is put down to the PSF. Otherwise it is widened only where its shape
    shows, since the data of a soft scene look just like those of a PSF that is too narrow.

    Less proof is needed to narrow it where too wide a PSF does most harm. That is so if the scene
    `is_extended` and would ring, and always for objects on a floor, which would come out hollow.
    """
    evidence = _Evidence(channel.unsaturated(), is_extended)
    if evidence.patches.count < _FEWEST_PATCHES:
        return np.ones(3)
    # A narrower lens blur is part of a wider one, but a smaller shake is simply another shake.
    ringing = foretold_ringing(channel) if is_extended and is_symmetric(channel.psf) else 0.0
    factors = _likeliest(evidence, widen, ringing > _RINGS, is_extended)
    if ringing > _SEVERE:
        resized = channel.with_psf(stretch(channel.psf, factors))
        return factors * (_LAST_RESORT if foretold_ringing(resized) > _SEVERE else 1)
    return factors


def _likeliest(evidence: "_Evidence", widen: bool, rings: bool, is_extended: bool) -> Array:
    # The model's own errors add up over the patches, so many of them have to say more.
    allowed = _ALLOWED_PER_PATCH * evidence.independent
    is_wary = rings or not is_extended
    if is_extended:
        decisive = _DECISIVE_IF_RINGING if rings else max(_DECISIVE, allowed)
    else:
        decisive = _DECISIVE_OVER_FLOOR
    best = _coarse_search(evidence, widen, decisive)
    if best != _GIVEN:
        best = _refine(evidence, best)
    if best != _GIVEN and not is_extended:
        # If one axis is a little off, narrowing all may lead to a far peak, where points pass for
        # bodies. On text, this second start ended too wide and cost 6 dB.
        near = _refine(evidence, _GIVEN)
        best = near if evidence.ratio(near, best) > 0 else best
    if not is_extended and min(best) <= -_USUAL and not evidence.is_plain(best, _GIVEN):
        # Faint evidence that has no peak comes from a pattern in the noise, as in drizzled images.
        return np.ones(3)
    if rings and best == _GIVEN:
        # The PSF accounts for all the blur, and leaves none for the scene, which mostly has some.
        narrower = evidence.moved(_GIVEN, -_OWN_STEPS)
        if evidence.ratio(best, narrower) < allowed:
            return _STEP ** np.array(narrower)
    if max(best) > 0 and not widen:
        kept = tuple(min(step, 0) for step in best)
        has_peak = max(best) < _USUAL - 1 and not rings
        best = (
            best
            if has_peak and all(evidence.is_plain(best, kept, own) for own in _OWN_BLURS)
            else kept
        )
    is_wrong = max(map(abs, best)) > _HARMLESS and evidence.ratio(best, _GIVEN) > decisive
    if not is_wrong:
        return np.ones(3)
    # Too narrow a PSF costs far less than too wide a one, so go as narrow as the data allow.
    narrowed = best
    for _ in range(3 if is_wary else 1):
        rival = tuple(step - (step < 0) for step in narrowed)
        if evidence.ratio(best, rival) >= allowed:
            break
        narrowed = rival
    return _STEP ** np.array(narrowed)


def axial_factor(channel: Channel, stop: Callable[[], object]) -> float:
    """By what to stretch a widefield PSF along Z, for a channel whose offset is its floor.

    Haze spreads in cones, and no scene explains it under a PSF whose cones have another angle.
    """
    coarse = CoarseStack(
        channel.cropped(pick_crop(channel.data, channel.weights, _FOR_CONES, "most_detailed"))
    )

    @functools.cache
    def misfit(steps: float) -> float:
        return coarse.misfit(stretch(channel.psf, (_CONE_STEP**steps, 1, 1)), stop) + 1e-9

    if misfit(0) < coarse.FITTING:
        return 1.0
    best = 0.0
    for moves in ((-6, -4, -2, 2), (-1, 1)):
        rivals = [best, *(best + move for move in moves)]
        best = min(rivals, key=lambda steps: misfit(steps) / coarse.BETTER ** abs(steps))
    if misfit(best) > coarse.BETTER**2 * misfit(0):
        return 1.0
    return float(_CONE_STEP ** min((best, best - 1 / 3, best + 1 / 3), key=misfit))


class _Evidence:
    """Compares stretches of the PSF by the likelihoods of the patches."""

    def __init__(self, channel: Channel, is_extended: bool) -> None:
        self.patches, psf = PatchSpectra(channel), channel.psf
        self.axes = np.array(psf.shape) > 1
        self.independent = self.patches.count / self.patches.overlap
        self.is_rough = channel.noise.is_rough
        # Objects on a floor are often all points or all bodies. If that were not allowed for, a
        # narrower PSF would win merely because more kinds of patch then fit. In a stack, bodies
        # are left out: with them the right PSF was narrowed in 9 of 53 dense stacks.
        sorts = 2 if is_extended else 4 if self.axes.sum() == 2 else 3

        @functools.cache
        def likelihoods(steps: Steps, own_blur: float) -> Array:
            stretched = stretch(psf, _STEP ** np.array(steps))
            rows = self.patches.likelihoods(stretched, own_blur)[:sorts]
            return rows[np.argmax(rows.sum(axis=1))]

        self._likelihoods = likelihoods

    def ratio(self, steps: Steps, rival: Steps, own_blur: float = 0.0) -> float:
        """The log likelihood ratio, where under the `rival` the scene has its `own_blur`."""
        gains = self._likelihoods(steps, 0.0) - self._likelihoods(rival, own_blur)
        return float(np.sum(_MOST_SAY * np.tanh(gains / _MOST_SAY))) / self.patches.overlap

    def is_plain(self, steps: Steps, rival: Steps, own_blur: float = 0.0) -> bool:
        return self.ratio(steps, rival, own_blur) > max(
            _DECISIVE_PER_PATCH * self.independent, _DECISIVE
        )

    def best(self, candidates: list[Steps]) -> Steps:
        """The candidate from which the patches' own favourites are least far."""
        table = np.array([self._likelihoods(steps, 0.0) for steps in candidates])
        return candidates[
            int(np.argmin(np.sqrt(1 + (table.max(axis=0) - table) / _MOST_SAY).sum(axis=1)))
        ]

    def moved(self, steps: Steps, by: int, axis: int | None = None) -> Steps:
        """`steps` after `by` more along one axis, or along all that the PSF has."""
        return tuple((steps + by * (self.axes if axis is None else np.arange(3) == axis)).tolist())


def _coarse_search(evidence: _Evidence, widen: bool, decisive: float) -> Steps:
    # The zeros that show a PSF to be too narrow are those of defocus and shake, in one plane.
    widest = _USUAL if widen or not (evidence.axes.all() or evidence.is_rough) else 0
    best = evidence.best([evidence.moved(_GIVEN, by) for by in range(-_USUAL, widest + 1, 2)])
    if min(best) == -_USUAL:
        far = evidence.best(
            [best, *(evidence.moved(_GIVEN, by) for by in range(_NARROWEST, -_USUAL, 3))]
        )
        best = far if evidence.is_plain(far, best) else best
    if max(map(abs, best)) > _HARMLESS and evidence.ratio(best, _GIVEN) > decisive / 2:
        return best
    lone = evidence.best(
        [evidence.moved(_GIVEN, -_USUAL // 2, a) for a in np.flatnonzero(evidence.axes).tolist()]
    )
    return lone if evidence.is_plain(lone, _GIVEN) else _GIVEN


def _refine(evidence: _Evidence, best: Steps) -> Steps:
    """Move all axes together, and each on its own where that is clearly better."""
    for size in (4, 2, 2, 1):
        for axis in (None, *np.flatnonzero(evidence.axes))[: 1 if evidence.is_rough else None]:
            if axis is not None or size < 4:
                rival = evidence.best([evidence.moved(best, by, axis) for by in (-size, size)])
                margin = 1 if axis is None else evidence.independent
                best = rival if evidence.ratio(rival, best) > margin else best
    return best
