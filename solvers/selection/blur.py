"""Weighs the blurs that suit the data against each other, and against no blur at all."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from solvers.channel import Channel
from solvers.compute.crops import Preference, pick_crop
from solvers.compute.filling import fill_missing
from solvers.estimation.background import find_background, render_background
from solvers.estimation.faults.screening import find_faults
from solvers.estimation.inspection import inspect_data
from solvers.estimation.psf.fitting import Fitter, ShapeScore, deviation
from solvers.estimation.psf.found import NO_BLUR, FoundBlur
from solvers.estimation.psf.likelihood import BlurLikelihood
from solvers.estimation.psf.points import Measured, measure_points
from solvers.estimation.psf.shake import find_shake
from solvers.parallel import each, serial_blas
from solvers.progress import Monitor
from solvers.psf import models
from solvers.psf.rendering import Model
from solvers.psf.resampling import widths
from solvers.result import Array
from solvers.selection.sparsity import EdgeTest

# The search reads at most this many samples.
_LARGEST = 1 << 22
_FEWEST_PATCHES, _SMALLEST, _SMALLEST_PICTURE = 1.5, 12, 48
# A blur that passes more than this share of white noise may be a sharp scene's own: the sharp
# pictures of Set12 and Kodak read down to 0.16, which is a Gaussian of sigma 0.7. The second figure
# holds where the user has said that there is a blur.
_SHARP, _SURELY_SHARP = 0.14, 0.25
# The other constants were set on the development seeds of the field trial. A blur is everywhere, so
# it needs this share of the patches' votes: stripes and bricks got up to 0.73, and real blurs from
# 0.77. Half is enough for a kernel that gains the second figure in sparsity.
_MAJORITY, _PLAIN_SPARSITY = 0.75, 0.25
# A kernel's evidence is its log likelihood for each patch, plus this multiple of the sparsity that
# it gains. A free-form kernel pays a price, as it is fitted to the data that judge it.
_SPARSITY_WORTH, _SHAKE_PRICE = 250.0, 3.0
# Unasked, a kernel must gain at least this much of each.
_LEAST_LIKELIHOOD, _LEAST_SPARSITY = 3.0, 0.02
# Unasked, sources are taken for points only if so many, and this share of all, have one shape
# within this multiple of their noise. A crowd may differ more, as Spitzer's stars do by 3.5.
_FEWEST_POINTS, _POINT_SHARE, _POINT_MISFIT = 4, 0.4, 2.0
_CROWD, _CROWD_MISFIT, _USUAL_WIDTH = 30, 6.0, 2.0
# The log likelihood for each patch that shows a scene to hold points: in a plane, and in a stack.
_HAS_POINTS = (5.0, 0.4)
# Small soft bodies in a stack read 5 to 40 % too wide. A result that shows a width to be too large
# takes this much off again, at most twice.
_NARROWING = 0.85
# The error of a line that stands for an unsteady motion. The usual left strong ghosts of a clock.
_UNSTEADY_ERROR = 0.2
# A microscope's stated optics give way only to a blur that is this many times wider or narrower.
_OPTICS_SLACK = 1.6

_GAUSSIAN = models.Gaussian(type="gaussian")


def find_blur(
    raw: Channel, model: Model, ndim: int, spacing: Sequence[float] | None, monitor: Monitor
) -> FoundBlur:
    """Complete the `model` from a channel with `ndim` spatial axes. No parameter has a say."""
    shape = raw.data.shape[-ndim:]
    if max(shape[-2:]) < _SMALLEST or not np.ptp(raw.seen):
        return NO_BLUR if model.is_open else FoundBlur.of(model, model.render(shape, spacing))
    is_planar = isinstance(model, models.Moffat | models.Airy | models.Disk | models.Motion)
    with serial_blas():
        search = _Search(_richest_part(raw), ndim, is_planar, monitor)
        if not isinstance(model, models.Auto):
            found = search.complete(model)
        elif model.optics:
            found = search.weigh_optics(
                FoundBlur.of(model.optics, model.optics.render(shape, spacing))
            )
        else:
            found = search.weigh_all()
    return NO_BLUR if monitor.stopped else found


class _Search:
    """One channel without its faulty samples, and the tests that a blur is put to on it."""

    def __init__(self, raw: Channel, ndim: int, is_planar: bool, monitor: Monitor) -> None:
        self._monitor, self._steps, self._shape = monitor, 0, raw.data.shape[-ndim:]
        # A sharp PSF serves to screen faults and to find the floor, and says which axes blur.
        sharp = models.Gaussian(type="gaussian", sigma=0.9)
        psf = FoundBlur.of(sharp, sharp.render(self._shape[-2 if is_planar else 0 :], None)).psf
        raw, self._rank = raw.with_psf(psf), np.squeeze(psf).ndim
        look = inspect_data(raw, "auto", "auto")
        highest = np.flatnonzero(raw.data == raw.data.max())
        # Samples that tie for the highest value may be saturated.
        self._unscreened = raw.without(highest) if 1 < highest.size < 0.1 * raw.data.size else raw
        # Tracks that are two pixels wide pass that test, but they outshine the scene.
        unblurred = replace(raw.with_psf(NO_BLUR.psf), noise=look.noise)
        tracks = np.flatnonzero(find_faults(unblurred, True)) if look.floor is None else look.faulty
        channel = self._unscreened.without(np.union1d(look.faulty, tracks))
        self._channel, self._floor = replace(channel, noise=look.noise), look.floor
        self._filled = fill_missing(channel.data, channel.mask)
        self._sigma = math.sqrt(look.noise.variance(self._filled.mean()))
        self._is_picture = len(raw.data) == 1 and min(raw.data.shape[1:]) >= _SMALLEST_PICTURE
        self._likelihood = BlurLikelihood(self._channel, is_extended=look.floor is None)
        self._fitter = Fitter(self._likelihood, self._shape, self._stop)
        self._can_judge = self._likelihood.independent >= _FEWEST_PATCHES

    def complete(self, model: Model) -> FoundBlur:
        """The blur of the kind that the user named, if the data show it."""
        if isinstance(model, models.Shake):
            return self._if_clear(self._shake(), majority=0.5) if self._is_picture else NO_BLUR
        if isinstance(model, models.Points):
            self._likelihood.is_extended = False
            return self._trusted_points(is_asked=True) or NO_BLUR
        if points := self._trusted_points():
            fitter = Fitter(ShapeScore(points.psf), self._shape, self._stop)
            return FoundBlur.of(fitted := fitter.fit(model), fitter.render(fitted))
        if not model.is_open:
            return self._fitted(model)
        if not (isinstance(model, models.Motion) and self._is_picture):
            return self._if_clear(self._fitted(model), majority=0.5)
        shake = self._shake()
        motion = self._motion(model, shake)
        if self._edges.gain(shake.psf[0]) > self._edges.gain(motion.psf[0]) + _PLAIN_SPARSITY / 2:
            motion = replace(motion, error=_UNSTEADY_ERROR)
        return self._if_clear(motion, majority=0.5)

    def weigh_all(self) -> FoundBlur:
        if points := self._trusted_points():
            return points
        if self._is_picture and self._can_judge:
            return self._weigh_camera_blurs()
        return self._if_clear(self._fitted(_GAUSSIAN), _SHARP)

    def weigh_optics(self, optics: FoundBlur) -> FoundBlur:
        """Beads in the frame are better than theory, and theory better than a fitted Gaussian."""
        if points := self._trusted_points():
            return points
        fitted = self._if_clear(self._fitted(_GAUSSIAN), _SHARP)
        ratio = widths(fitted.psf)[-1] / max(widths(optics.psf)[-1], 0.5)
        differs = fitted is not NO_BLUR and not 1 / _OPTICS_SLACK < ratio < _OPTICS_SLACK
        return fitted if differs and self._beats(fitted, optics, 3) else optics

    def _weigh_camera_blurs(self) -> FoundBlur:
        def lenses() -> list[FoundBlur]:
            # Round cells in the dark would pass for defocused points.
            kinds = [_GAUSSIAN, *[models.Disk(type="disk")] * (self._floor is None)]
            return [self._fitted(kind) for kind in kinds]

        (shake,), others = each(lambda find: find(), [lambda: [self._shake()], lenses])
        candidates = [*others, shake, self._motion(models.Motion(type="motion"), shake)]
        # All are judged on the same scales, which are those that the widest needs.
        gains = np.array(self._fitter.gains([blur.psf for blur in candidates], NO_BLUR.psf))
        gains /= self._likelihood.independent
        least, fallback = _LEAST_LIKELIHOOD, NO_BLUR
        if self._floor is not None:
            # Objects in the dark may have no edges, so the Gaussian stands unless it is beaten.
            least, fallback = least + gains[0], self._if_clear(candidates[0], _SHARP)

        def evidence(index: int) -> float:
            blur = candidates[index]
            sparsity = self._edges.gain(blur.psf[0]) if gains[index] >= least else 0.0
            if sparsity < _LEAST_SPARSITY:
                return -math.inf
            majority = _MAJORITY if sparsity < _PLAIN_SPARSITY else 0.5
            if self._if_clear(blur, _SHARP, majority) is NO_BLUR:
                return -math.inf
            return float(gains[index] + _SPARSITY_WORTH * sparsity - _SHAKE_PRICE * (blur is shake))

        scores = each(evidence, range(len(candidates)))
        return candidates[int(np.argmax(scores))] if max(scores) > -math.inf else fallback

    def _if_clear(
        self, blur: FoundBlur, sharp: float = _SURELY_SHARP, majority: float = _MAJORITY
    ) -> FoundBlur:
        passed = float(np.sum(blur.psf**2)) ** (2 / max(self._rank, 1))
        binning = self._likelihood.binning_for(deviation(blur.psf))
        is_clear = passed < sharp and self._beats(blur, NO_BLUR, 1)
        return (
            blur if is_clear and self._likelihood.support(blur.psf, binning) > majority else NO_BLUR
        )

    def _beats(self, blur: FoundBlur, rival: FoundBlur, members: float) -> bool:
        return self._can_judge and self._fitter.is_decisive(blur.psf, rival.psf, members)

    def _motion(self, model: models.Motion, shake: FoundBlur) -> FoundBlur:
        """The line along the `shake`. Edges give its length, which spectra can miss by 6 %."""
        fitted = self._fitter.fit(model, shake.psf)
        if isinstance(fitted, models.Motion) and fitted.length and model.length is None:
            lengths = np.round(fitted.length * np.linspace(0.92, 1.08, 5), 2).tolist()
            rivals = [fitted.model_copy(update={"length": length}) for length in lengths]
            gains = each(lambda line: self._edges.gain(self._fitter.render(line)[0]), rivals)
            fitted = rivals[int(np.argmax(gains))]
        return FoundBlur.of(fitted, self._fitter.render(fitted))

    def _fitted(self, model: Model) -> FoundBlur:
        """`model` fitted to the scene. A Gaussian comes with narrower ones to fall back on."""
        if not self._likelihood.is_extended:
            self._likelihood.is_extended = not self._has_points()
        fitted = self._fitter.fit(model)
        if not isinstance(fitted, models.Gaussian) or model != _GAUSSIAN:
            return FoundBlur.of(fitted, self._fitter.render(fitted))
        blur, first = None, int(self._rank == 3 and self._likelihood.is_extended)
        for times in (first + 2, first + 1, first):
            sigma = np.round(np.array(fitted.sigma) * _NARROWING**times, 3).tolist()
            narrowed = fitted.model_copy(update={"sigma": sigma})
            blur = replace(FoundBlur.of(narrowed, self._fitter.render(narrowed)), narrower=blur)
        return blur or NO_BLUR

    def _shake(self) -> FoundBlur:
        kernel = find_shake(self._filled[0], self._channel.mask[0], self._sigma, self._stop)
        height, width = np.ptp(np.argwhere(kernel), axis=0) + 1
        return FoundBlur.of(models.Shake(type="shake"), kernel, f", {width} by {height} pixels")

    @functools.cached_property
    def _edges(self) -> EdgeTest:
        return EdgeTest(self._filled[0], self._channel.mask[0], self._sigma)

    @functools.cached_property
    def _rough(self) -> Array:
        """A Gaussian, fitted while the scene may still hold points."""
        return self._fitter.render(self._fitter.round_gaussian(_GAUSSIAN))

    @functools.cached_property
    def _points(self) -> Measured | None:
        """Screening takes undersampled stars for hot pixels, so this goes without it."""
        channel, seen = self._channel, self._unscreened.mask
        filled = fill_missing(self._unscreened.data, seen)
        floor = find_background(channel, insist=True) if self._floor is None else self._floor
        light = filled - render_background(np.asarray(floor), filled.shape).astype(filled.dtype)
        variance = np.maximum(channel.noise.variance(filled), 1e-12)
        blurs = np.array(channel.psf.shape) > 1
        # A lone bead leaves the spectra little to go by, so a usual width is tried as well.
        guesses = [np.maximum(widths(self._rough), 1)] * self._can_judge
        guesses.append(np.full(3, _USUAL_WIDTH))
        measured = (measure_points(light, variance, seen, g * blurs, self._stop) for g in guesses)
        return next(filter(None, measured), None)

    def _trusted_points(self, is_asked: bool = False) -> FoundBlur | None:
        """The PSF of the sources, unless they may be objects with a size of their own.

        They need a floor and must be many and alike. Either is enough where `is_asked`.
        """
        has_floor = self._floor is not None
        if not (has_floor or is_asked) or (points := self._points) is None:
            return None
        enough = max(_FEWEST_POINTS, _POINT_SHARE * points.found)
        most = _POINT_MISFIT if points.used < _CROWD else _CROWD_MISFIT
        if not ((points.used >= enough and points.misfit < most) or (has_floor and is_asked)):
            return None
        is_wider = widths(points.psf)[-1] > max(widths(self._rough)[-1], 1) / _NARROWING
        is_doubtful = is_wider and not self._has_points()
        if is_doubtful and self._fitter.is_decisive(self._rough, points.psf, 3):
            return None
        detail = f", measured on {points.used} of them"
        return FoundBlur.of(models.Points(type="points"), points.psf, detail)

    def _has_points(self) -> bool:
        return self._likelihood.need_for_points(self._rough) >= _HAS_POINTS[self._rank == 3]

    def _stop(self) -> bool:
        self._steps += 1
        return self._monitor.report("finding the blur", self._steps)


def _richest_part(raw: Channel) -> Channel:
    is_picture = len(raw.data) == 1 and min(raw.data.shape[1:]) > 1
    prefer: Preference = "most_directions" if is_picture else "most_detailed"
    box = pick_crop(raw.data, raw.weights, _LARGEST, prefer)
    # A multiple of 8 keeps a JPEG's blocks where they were.
    return raw.cropped(tuple(slice(side.start // 8 * 8, side.stop) for side in box))
