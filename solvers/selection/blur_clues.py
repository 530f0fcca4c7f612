"""What a channel shows of its blur: the candidates, and the tests that they are put to."""

import functools
import math
from dataclasses import replace
from typing import cast

import numpy as np

from solvers.channel import Channel
from solvers.compute.crops import Preference, pick_crop
from solvers.compute.filling import fill_missing, local_median
from solvers.estimation.background import render_background
from solvers.estimation.faults.screening import find_faults
from solvers.estimation.inspection import inspect_data, measure_of
from solvers.estimation.noise.white import robust_sigma
from solvers.estimation.psf.fitting import Fitter, M
from solvers.estimation.psf.found import NO_BLUR, FoundBlur
from solvers.estimation.psf.likelihood import BlurLikelihood
from solvers.estimation.psf.points import Measured, measure_points
from solvers.estimation.psf.rings import Softness, read_softness
from solvers.estimation.psf.shake import find_shake
from solvers.estimation.psf.trails import find_trail, glare_of
from solvers.parallel import each
from solvers.progress import Monitor
from solvers.psf import models
from solvers.psf.rendering import Model
from solvers.psf.resampling import widths
from solvers.result import Array
from solvers.selection import certainty
from solvers.selection.sparsity import EdgeTest
from solvers.selection.valleys import find_valleys

# The search reads at most this many samples.
_LARGEST = 1 << 22
_FEWEST_PATCHES, _SMALLEST_PICTURE = 1.5, 48
# That of a shake among lamps, whose clipped trails hide the kernel's weights. Set on night scenes.
_NIGHT_ERROR = 0.09
# The other constants were set on the development seeds of the field trial.
# Unasked, sources are taken for points only if so many, and this share of all, have one shape
# within this multiple of their noise. A crowd may differ more, as Spitzer's stars do by 3.5.
_FEWEST_POINTS, _POINT_SHARE, _POINT_MISFIT = 4, 0.4, 2.0
_CROWD, _CROWD_MISFIT, _USUAL_WIDTH = 30, 6.0, 2.0
# Where there is no floor, a point stands on the median of so many samples a side, and so many times
# the scatter above it. The atoms of a lattice reach 10, and generated stars on a nebula 40.
_SURROUNDINGS, _CONTRAST = 25, 15.0
# The log likelihood for each patch that shows a scene to hold points: in a plane, and in a stack.
_HAS_POINTS = (5.0, 0.4)
# Points may be this many times as wide as the spectra suggest. The wings of seeing reach 1.4, and
# the cells and grains of the trials begin at 1.6.
_POINT_SLACK = 1.5

GAUSSIAN = models.Gaussian(type="gaussian")


class BlurClues:
    """The richest part of a channel, without its faulty samples. Each clue is sought when needed.

    Attributes:
        night: In a dark picture with clipped lights, that picture and their glare.
        rank: The number of axes that are blurred.
    """

    def __init__(self, raw: Channel, ndim: int, is_planar: bool, monitor: Monitor) -> None:
        self._monitor, self._steps, raw = monitor, 0, _richest_part(raw)
        self.shape = raw.data.shape[-ndim:]
        # A sharp PSF serves to screen faults and to find the floor, and says which axes blur.
        sharp = models.Gaussian(type="gaussian", sigma=0.9)
        psf = FoundBlur.of(sharp, sharp.render(self.shape[-2 if is_planar else 0 :], None)).psf
        raw, self.rank = raw.with_psf(psf), np.squeeze(psf).ndim
        look = inspect_data(raw, measure_of(raw.with_psf(NO_BLUR.psf)), "auto", "auto")
        # A wild sample has set the unit, which the rest of the search cannot work in.
        raw = raw if look.channel.data_unit == raw.data_unit else look.channel
        noise = look.channel.noise
        self._unscreened = raw.unsaturated()
        # Tracks that are two pixels wide pass that test, but they outshine the scene.
        unblurred = replace(raw.with_psf(NO_BLUR.psf), noise=noise)
        tracks = np.flatnonzero(find_faults(unblurred, True)) if look.floor is None else look.faulty
        channel = self._unscreened.without(np.union1d(look.faulty, tracks))
        self.floor = None if look.floor is None else look.floor / raw.data_unit
        self.is_picture = len(raw.data) == 1 and min(raw.data.shape[1:]) >= _SMALLEST_PICTURE
        self.night: tuple[Array, Array] | None = None
        if self.is_picture and self.floor is None:
            lit = fill_missing(raw.data, raw.mask)[0]
            if (glare := glare_of(lit)) is not None and (channel.mask & ~glare).mean() > 0.5:
                self.night, channel = (lit, glare), channel.without(np.flatnonzero(glare))
        self.channel = replace(channel, noise=noise)
        self.filled = fill_missing(channel.data, channel.mask)
        self._sigma = math.sqrt(noise.variance(self.filled.mean()))
        self.likelihood = BlurLikelihood(self.channel, is_extended=look.floor is None)
        self.fitter = Fitter(self.likelihood, self.shape, self.stop)
        self.can_judge = self.likelihood.independent >= _FEWEST_PATCHES

    def passed(self, blur: FoundBlur) -> float:
        """The share of white noise that it passes, as if it had two axes."""
        return float(np.sum(blur.psf**2) ** (2 / max(self.rank, 1)))

    def beats(self, blur: FoundBlur, rival: FoundBlur, members: float) -> bool:
        return self.can_judge and self.fitter.is_decisive(blur.psf, rival.psf, members)

    def motion(self, model: models.Motion, shake: FoundBlur) -> FoundBlur:
        """The line along the `shake`. Edges give its length, which spectra can miss by 6 %."""
        fitted = self.fitter.fit(model, shake.psf)
        if isinstance(fitted, models.Motion) and fitted.length and model.length is None:
            lengths = np.round(fitted.length * np.linspace(0.92, 1.08, 5), 2).tolist()
            rivals = [fitted.model_copy(update={"length": length}) for length in lengths]
            gains = each(lambda line: self.edges.gain(self.fitter.render(line)[0]), rivals)
            fitted = rivals[int(np.argmax(gains))]
        return FoundBlur.of(fitted, self.fitter.render(fitted))

    def fitted(self, model: Model) -> FoundBlur:
        return FoundBlur.of(fitted := self.fit(model), self.fitter.render(fitted))

    def fit(self, model: M) -> M:
        self._rule_out_points()
        return cast(M, self.fitter.fit(model))

    def _rule_out_points(self) -> None:
        if not self.likelihood.is_extended:
            self.likelihood.is_extended = not self._has_points()

    @functools.cached_property
    def softness(self) -> Softness:
        return read_softness(self.filled, self.channel.noise)

    @functools.cached_property
    def widths(self) -> certainty.Widths:
        patches, side = self.patch_sigmas[-1], min(n for n in self.shape[-2:] if n > 1)
        return certainty.weigh_widths(self.softness, patches, not self.likelihood.is_extended, side)

    @functools.cached_property
    def patch_sigmas(self) -> Array:
        """Those of the Gaussian, round within the planes, that suits the patches best."""
        self._rule_out_points()
        return self.fitter.round_gaussian(GAUSSIAN).sigmas(len(self.shape))

    def shake(self) -> FoundBlur:
        """At night, a search from the lamps' trail competes with that from the edges alone."""
        picture, seen, noise = self.filled, self.channel.mask[0], self.channel.noise
        kernel = by_edges = find_shake(picture[0], seen, self._sigma, self.stop)
        if self.night and (trail := find_trail(*self.night)) is not None:
            rival = find_shake(picture[0], seen, self._sigma, self.stop, trail)
            first, second = (find_valleys(picture, noise, k[None]).overall for k in (kernel, rival))
            kernel = rival if second > first else kernel
        height, width = np.ptp(np.argwhere(kernel), axis=0) + 1
        blur = FoundBlur.of(models.Shake(type="shake"), kernel, f", {width} by {height} pixels")
        return blur if kernel is by_edges else replace(blur, error=_NIGHT_ERROR)

    @functools.cached_property
    def edges(self) -> EdgeTest:
        return EdgeTest(self.filled[0], self.channel.mask[0], self._sigma)

    @functools.cached_property
    def _rough(self) -> Array:
        """A Gaussian, fitted while the scene may still hold points."""
        return self.fitter.render(self.fitter.round_gaussian(GAUSSIAN))

    @functools.cached_property
    def _points(self) -> Measured | None:
        """Screening takes undersampled stars for hot pixels, so this goes without it."""
        channel, seen = self.channel, self._unscreened.mask
        filled = fill_missing(self._unscreened.data, seen)
        variance = np.maximum(channel.noise.variance(filled), 1e-12)
        if self.floor is None:
            # To a point, the structure of the light around it is noise too.
            light = filled - local_median(filled, _SURROUNDINGS)
            variance = np.maximum(variance, (clutter := robust_sigma(light[seen])) ** 2)
        else:
            clutter = 0.0
            light = filled - render_background(self.floor, filled.shape).astype(filled.dtype)
        blurs = np.array(channel.psf.shape) > 1
        # A lone bead leaves the spectra little to go by, so a usual width is tried as well.
        guesses = [np.maximum(widths(self._rough), 1)] * self.can_judge
        guesses.append(np.full(3, _USUAL_WIDTH))
        least = _CONTRAST * clutter
        measured = (
            measure_points(light, variance, seen, g * blurs, self.stop, least) for g in guesses
        )
        return next(filter(None, measured), None)

    def trusted_points(self, is_asked: bool = False) -> FoundBlur | None:
        """The PSF of the sources, unless they may be objects with a size of their own.

        They must be many and alike, unless they lie on a floor and it `is_asked`.
        """
        has_floor = self.floor is not None
        if (points := self._points) is None:
            return None
        # Among the many knots of a scene that fills the frame, a few are alike by chance.
        enough = max(_FEWEST_POINTS * (1 if has_floor else 2), _POINT_SHARE * points.found)
        most = _POINT_MISFIT if points.used < _CROWD else _CROWD_MISFIT
        if not ((points.used >= enough and points.misfit < most) or (has_floor and is_asked)):
            return None
        suggested = max(widths(self._rough)[-1], self._softness_beside(points.psf).width, 1)
        if widths(points.psf)[-1] > _POINT_SLACK * suggested and not self._has_points():
            return None
        detail = f", measured on {points.used} of them"
        return FoundBlur.of(models.Points(type="points"), points.psf, detail)

    def _softness_beside(self, psf: Array) -> Softness:
        """A floor has no texture, so grain on it that this PSF cannot pass is noise."""
        if self.floor is None:
            return self.softness
        measured = measure_of(self.channel.with_psf(psf))(None, np.empty(0, np.intp))
        noise = measured.noise(may_bend=False).scaled(1 / self.channel.data_unit)
        return read_softness(self.filled, noise)

    def _has_points(self) -> bool:
        return self.likelihood.need_for_points(self._rough) >= _HAS_POINTS[self.rank == 3]

    def stop(self) -> bool:
        self._steps += 1
        return self._monitor.report("finding the blur", self._steps)


def gaussian_of(sigmas: Array, angle: float | None = None) -> models.Gaussian:
    rounded = np.round(sigmas, 3).tolist()
    sigma = rounded if len(set(rounded)) > 1 else rounded[0]
    return models.Gaussian(type="gaussian", sigma=sigma, angle=angle)


def _richest_part(raw: Channel) -> Channel:
    is_picture = len(raw.data) == 1 and min(raw.data.shape[1:]) > 1
    prefer: Preference = "most_directions" if is_picture else "most_detailed"
    box = pick_crop(raw.data, raw.weights, _LARGEST, prefer)
    # A multiple of 8 keeps a JPEG's blocks where they were.
    return raw.cropped(tuple(slice(side.start // 8 * 8, side.stop) for side in box))
