"""Weighs the blurs that suit the data against each other, and against no blur at all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from solvers.channel import Channel
from solvers.estimation.haze import makes_haze
from solvers.estimation.psf.aberration import Microscope, fit_depth, fit_reach
from solvers.estimation.psf.fitting import Fitter, ShapeScore
from solvers.estimation.psf.found import NO_BLUR, FoundBlur
from solvers.estimation.psf.rings import HALO
from solvers.parallel import each, serial_blas
from solvers.progress import Monitor
from solvers.psf import models
from solvers.psf.optics import Confocal, Widefield
from solvers.psf.rendering import Model
from solvers.psf.resampling import stretch, widths
from solvers.selection import certainty
from solvers.selection.blur_clues import GAUSSIAN, BlurClues, gaussian_of
from solvers.selection.valleys import find_valleys

# A shorter side shows no blur.
_SMALLEST = 12
# A blur that passes more than this share of white noise may be a sharp scene's own: the sharp
# pictures of Set12 and Kodak read down to 0.16, which is a Gaussian of sigma 0.7. The second figure
# holds where the user has said that there is a blur.
_SHARP, _SURELY_SHARP = 0.14, 0.25
# A kernel's evidence is the share of the valleys that it explains, plus the sparsity that it gains
# over a Gaussian, up to the first figure. Of 206 scenes with a round blur or none, no shake reached
# the price below, and no disk or line. In colour or at night, shake is so much likelier.
_MOST_SPARSITY, _PRICES, _CAMERA_DISCOUNT = 0.1, {"shake": 0.3, "motion": 0.25, "disk": 0.15}, 0.1
# A filled kernel needs this much more. The shape of a gel's bands reached an evidence of 0.69.
_BODY_PRICE = 0.42
# A line stands for an unsteady motion if the free kernel gains this much more sparsity. Its error
# is then the second figure. The usual one left strong ghosts of a clock.
_UNSTEADY, _UNSTEADY_ERROR = 0.125, 0.2
# With a halo, a core of this share of a Gaussian's width softens the middle frequencies as much.
_CORE = 0.8
# Points are undone whole unless less than this share of their width is plausible.
_NEARLY_ALL = 0.95
# A microscope's stated optics give way only to a blur that is this many times wider or narrower.
_OPTICS_SLACK = 1.6
# Or if their haze misses this share of the coarse contrast. The files of spinning disks say that
# they are widefield, and one gave 0.43. Widefield stacks gave up to 0.1.
_NO_HAZE = 0.25


class Circumstances(NamedTuple):
    """What is known beside a channel's samples.

    Attributes:
        boldness: The share of the doubtful width that is to be undone as well.
    """

    ndim: int
    spacing: Sequence[float] | None
    is_colour: bool
    boldness: float


def find_blur(raw: Channel, model: Model, known: Circumstances, monitor: Monitor) -> FoundBlur:
    """Complete the `model` from a channel."""
    shape, spacing = raw.data.shape[-known.ndim :], known.spacing
    is_point = not model.is_open and model.render(shape, spacing).size == 1
    if max(shape[-2:]) < _SMALLEST or not np.ptp(raw.seen) or is_point:
        return NO_BLUR if model.is_open else FoundBlur.of(model, model.render(shape, spacing))
    if isinstance(model, Widefield | Confocal):
        return _fitted_optics(raw, model, known, monitor)[0]
    is_planar = isinstance(model, models.Moffat | models.Airy | models.Disk | models.Motion)
    with serial_blas():
        search = _Search(BlurClues(raw, known.ndim, is_planar, monitor), known)
        if not isinstance(model, models.Auto):
            found = search.complete(model)
        elif model.optics:
            found = search.weigh_optics(*_fitted_optics(raw, model.optics, known, monitor))
        else:
            found = search.weigh_all()
            if found.model["type"] != "points" and known.ndim == 3 and certainty.has_haze(raw.data):
                found = replace(found, doubt=certainty.HAZE_LEFT)
    return NO_BLUR if monitor.stopped else found


def _fitted_optics(
    raw: Channel, model: Microscope, known: Circumstances, monitor: Monitor
) -> tuple[FoundBlur, float]:
    """The model with its depth and its reach, and the share of the haze that it misses."""
    shape, misfit = raw.data.shape[-known.ndim :], 0.0
    if known.ndim == 3:
        model = fit_depth(raw, model, known.spacing)
        if makes_haze(model.render(shape, known.spacing)):
            model, misfit = fit_reach(
                raw, model, known.spacing, partial(monitor.report, "finding the blur", 0)
            )
    return FoundBlur.of(model, model.render(shape, known.spacing)), misfit


class _Search:
    def __init__(self, clues: BlurClues, known: Circumstances) -> None:
        self._clues, self._known = clues, known

    def complete(self, model: Model) -> FoundBlur:
        """The blur of the kind that the user named, if the data show it."""
        clues = self._clues
        if isinstance(model, models.Shake):
            return self._if_clear(clues.shake()) if clues.is_picture else NO_BLUR
        if isinstance(model, models.Points):
            clues.likelihood.is_extended = False
            return clues.trusted_points(is_asked=True) or NO_BLUR
        if points := clues.trusted_points():
            fitter = Fitter(ShapeScore(points.psf), clues.shape, clues.stop)
            return FoundBlur.of(fitted := fitter.fit(model), fitter.render(fitted))
        if not model.is_open:
            return clues.fitted(model)
        if model == GAUSSIAN:
            return self._gaussian()
        if not (isinstance(model, models.Motion) and clues.is_picture):
            return self._if_clear(clues.fitted(model))
        shake = clues.shake()
        motion = clues.motion(model, shake)
        if clues.edges.gain(shake.psf[0]) > clues.edges.gain(motion.psf[0]) + _UNSTEADY:
            motion = replace(motion, error=_UNSTEADY_ERROR)
        return self._if_clear(motion)

    def weigh_all(self) -> FoundBlur:
        """A round blur is the modest answer, and any other has to earn its place."""
        clues = self._clues
        if points := clues.trusted_points():
            return self._modest_points(points)
        if not (clues.is_picture and clues.can_judge):
            return self._round()
        picture, noise = clues.filled, clues.channel.noise
        shake, modest = each(lambda find: find(), [clues.shake, self._round])
        earned = self._earned(shake)
        is_even = certainty.holds_everywhere(picture, noise, (earned or shake).psf)
        if earned and is_even:
            return earned
        # Objects in the dark show nothing of the blur between them.
        if not is_even or (clues.floor is None and certainty.is_uneven(picture, noise)):
            return replace(modest, doubt=certainty.UNEVEN_BLUR)
        return modest

    def weigh_optics(self, optics: FoundBlur, missed_haze: float) -> FoundBlur:
        """Beads in the frame are better than theory, and theory better than a fitted Gaussian."""
        if points := self._clues.trusted_points():
            return points
        fitted = self._round()
        if missed_haze > _NO_HAZE and fitted is not NO_BLUR:
            return fitted
        ratio = widths(fitted.psf)[-1] / max(widths(optics.psf)[-1], 0.5)
        differs = fitted is not NO_BLUR and not 1 / _OPTICS_SLACK < ratio < _OPTICS_SLACK
        return fitted if differs and self._clues.beats(fitted, optics, 3) else optics

    def _round(self) -> FoundBlur:
        """The certain part of a blur that is round within the planes."""
        clues = self._clues
        softness, sigmas, found = clues.softness, clues.patch_sigmas, clues.widths
        width = max(found.certain + self._known.boldness * (found.whole - found.certain), 0.1)
        model: Model = gaussian_of(sigmas * width / sigmas[-1])
        is_dark = clues.is_picture and clues.floor is not None
        has_glow = is_dark and certainty.has_glow(clues.filled[0], found.whole)
        if (softness.has_halo or has_glow) and clues.rank == 2:
            fwhm = round(_CORE * width * models.FWHM_PER_SIGMA, 2)
            model = models.Moffat(type="moffat", fwhm=fwhm, beta=HALO)
        doubt = certainty.SOFT_SCENE if found.is_doubtful else None
        blur = replace(FoundBlur.of(model, clues.fitter.render(model)), error=0.0, doubt=doubt)
        # Rings can take a sharp scene's fine grain for noise, which patches do not.
        is_sharp = clues.passed(blur) >= _SHARP or clues.beats(NO_BLUR, blur, 1)
        is_unseen = softness.error > certainty.VAGUE and not clues.beats(blur, NO_BLUR, 1)
        return NO_BLUR if is_sharp or is_unseen else blur

    def _modest_points(self, points: FoundBlur) -> FoundBlur:
        """Wide sources of one shape may as well be objects of one size."""
        share = certainty.plausible_share(widths(points.psf)[-1])
        if share > _NEARLY_ALL:
            return points
        psf = stretch(points.psf, [share + self._known.boldness * (1 - share)] * 3)
        return replace(points, psf=psf / psf.sum(), doubt=certainty.SOFT_SCENE)

    def _gaussian(self) -> FoundBlur:
        """One that the user asked for may be oval, and may take all the softness, but no more."""
        clues = self._clues
        fitted = clues.fit(GAUSSIAN)
        sigmas = fitted.sigmas(len(clues.shape))
        share = min(clues.widths.whole / sigmas[-2:].min(), 1)
        model = gaussian_of(np.maximum(sigmas * share, 0.1), fitted.angle)
        return self._if_clear(FoundBlur.of(model, clues.fitter.render(model)))

    def _earned(self, shake: FoundBlur) -> FoundBlur | None:
        """The irregular blur whose evidence exceeds its price by most, if there is one."""
        clues = self._clues
        lens = clues.edges.gain(clues.fitter.render(gaussian_of(clues.patch_sigmas))[0])
        is_camera = self._known.is_colour or clues.night is not None

        def surplus(blur: FoundBlur) -> float:
            if clues.passed(blur) >= (_SURELY_SHARP if blur is shake else _SHARP) or clues.stop():
                return 0.0
            valleys = find_valleys(clues.filled, clues.channel.noise, blur.psf)
            evidence = valleys.usual
            if is_camera and blur is shake:
                evidence = (valleys.usual + valleys.overall) / 2 + _CAMERA_DISCOUNT
            sparsity = min(clues.edges.gain(blur.psf[0]) - lens, _MOST_SPARSITY)
            return evidence + sparsity - _PRICES[str(blur.model["type"])]

        # Round cells in the dark would pass for defocused points.
        rivals = [clues.fitted(models.Disk(type="disk"))] if clues.floor is None else []
        best = surplus(shake)
        if best < _BODY_PRICE and certainty.is_body(shake.psf, is_camera):
            best -= _BODY_PRICE
        if best > -_MOST_SPARSITY:
            rivals.append(clues.motion(models.Motion(type="motion"), shake))
        surpluses = [0.0, best, *each(surplus, rivals)]
        earned = [None, shake, *rivals][int(np.argmax(surpluses))]
        if earned is None or max(surpluses) >= _MOST_SPARSITY:
            return earned
        # Fine stripes can imitate valleys, so weak evidence needs the patches' support too.
        is_supported = clues.beats(earned, NO_BLUR, 1)
        return replace(earned, doubt=certainty.WEAK_KERNEL) if is_supported else None

    def _if_clear(self, blur: FoundBlur) -> FoundBlur:
        is_clear = self._clues.passed(blur) < _SURELY_SHARP and self._clues.beats(blur, NO_BLUR, 1)
        return blur if is_clear else NO_BLUR
