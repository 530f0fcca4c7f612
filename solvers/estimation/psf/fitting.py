"""Fits the members that were left out of a PSF model: on a grid, and then by Nelder and Mead."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
from scipy import optimize

from solvers.compute.layout import volume_shape
from solvers.psf.models import FWHM_PER_SIGMA, Airy, Disk, Gaussian, Moffat, Motion
from solvers.psf.rendering import Model
from solvers.result import Array, Shape

M = TypeVar("M", bound=Model)
Make = Callable[[Array], M]
"""Builds a model from the logarithms of its lengths, and its angles in radians."""

# The log likelihood that each further member must gain: in all, and for each independent patch.
# The grain of round-blurred photographs makes an ellipse gain a little on every one.
_DECISIVE, _DECISIVE_PER_PATCH = 10.0, 1.0
_NARROWEST = 0.3
# The standard deviation of each blur along its longest axis, over the member that gives its size.
_DISK, _AIRY, _LINE = 0.5, 0.345, 12**-0.5
# The transfer functions of a disk and a line have zeros, so their likelihoods have narrow peaks.
_SMOOTH_STEP, _ZEROS_STEP = 0.3, 0.09


class Score(Protocol):
    """Says how well a PSF agrees with the data. `BlurLikelihood` describes the members."""

    independent: float

    @property
    def widest(self) -> float: ...

    def binning_for(self, deviation: float) -> int: ...

    def at(self, psf: Array, binning: int) -> float: ...

    def up_to(self, psf: Array, binning: int) -> float: ...


class Fitter:
    """Fits models for data of one spatial `shape`. Once `stop` says so, it returns what it has."""

    def __init__(self, score: Score, shape: Shape, stop: Callable[[], bool]) -> None:
        self._score, self._shape, self._stop = score, shape, stop

    def render(self, model: Model) -> Array:
        psf = model.render(self._shape, None)
        return np.asarray(psf.reshape(volume_shape(psf.shape)) / psf.sum())

    def gains(self, psfs: Sequence[Array], rival: Array) -> list[float]:
        """The log likelihood of each PSF over that of their `rival`, on the scales they need."""
        binning = self._score.binning_for(max(map(deviation, [*psfs, rival])))
        base = self._score.up_to(rival, binning)
        return [self._score.up_to(psf, binning) - base for psf in psfs]

    def is_decisive(self, psf: Array, rival: Array, members: float = 1) -> bool:
        """Whether `psf` is so much likelier as to justify that many further `members`."""
        least = max(_DECISIVE, _DECISIVE_PER_PATCH * self._score.independent)
        return self.gains([psf], rival)[0] > members * least

    def fit(self, model: Model, hint: Array | None = None) -> Model:
        """`model` with all its members. `hint` is a kernel that shows the way of a motion."""
        match model:
            case Gaussian():
                return self._gaussian(model)
            case Disk():
                return self._sized(lambda r: Disk(type="disk", radius=r), _DISK, _ZEROS_STEP)
            case Airy():
                return self._sized(lambda r: Airy(type="airy", radius=r), _AIRY, _SMOOTH_STEP)
            case Moffat():
                return self._unless_default(model, self._moffat(model))
            case Motion():
                return self._unless_default(model, self._motion(model, hint))
        return model

    def _unless_default(self, given: Model, fitted: Model) -> Model:
        is_better = given.is_open or self.is_decisive(self.render(fitted), self.render(given), 2)
        return fitted if is_better else given

    def round_gaussian(self, model: Gaussian) -> Gaussian:
        """The best Gaussian whose open widths are the same in the plane."""
        is_open = np.isnan(model.sigmas(ndim := len(self._shape)))
        best = self._sized(lambda sigma: self._with_sigmas(model, sigma), 1, _SMOOTH_STEP)
        if ndim == 3 and is_open[0] and is_open[1:].any():
            start = np.log(best.sigmas(3)[[0, 2]])
            return self._refine(
                lambda v: self._with_sigmas(model, np.exp(v[[0, 1, 1]])), start, 0.2
            )
        return best

    def _with_sigmas(self, model: Gaussian, fitted: Array | float, angle: float = 0) -> Gaussian:
        given = model.sigmas(len(self._shape))
        sigmas = [_rounded(sigma) for sigma in np.where(np.isnan(given), fitted, given)]
        if len(set(sigmas)) == 1:
            return Gaussian(type="gaussian", sigma=sigmas[0])
        return Gaussian(type="gaussian", sigma=sigmas, angle=angle or model.angle)

    def _gaussian(self, model: Gaussian) -> Model:
        """Round in the plane, unless an ellipse is clearly likelier."""
        best, ndim = self.round_gaussian(model), len(self._shape)
        if ndim == 1 or not np.isnan(model.sigmas(ndim)[-2:]).all():
            return best
        sigmas = best.sigmas(ndim)

        def ellipse(v: Array) -> Gaussian:
            # The stretch and the angle as a vector, which is smooth where the ellipse is a circle.
            stretch, angle = math.hypot(v[1], v[2]), _degrees(math.atan2(v[2], v[1]) / 2)
            if model.angle is not None or ndim == 3:
                stretch, angle = v[1], model.angle or 0.0
            in_plane = np.exp(v[0] + np.array([-stretch, stretch]))
            return self._with_sigmas(model, np.r_[sigmas[:-2], in_plane], angle)

        oval = self._refine(ellipse, np.array([math.log(sigmas[-1]), 0, 0]), 0.12)
        return oval if self.is_decisive(self.render(oval), self.render(best), 2) else best

    def _moffat(self, model: Moffat) -> Model:
        given = None if model.has_defaults else model.beta

        def make(fwhm: float, beta: float = 3.0) -> Moffat:
            beta = given or _rounded(min(beta, 20))
            return Moffat(type="moffat", fwhm=model.fwhm or _rounded(fwhm), beta=beta)

        first = make(0) if model.fwhm else self._sized(make, 1 / FWHM_PER_SIGMA, _SMOOTH_STEP)
        start = np.log([first.fwhm or 1, 2])
        return self._refine(lambda v: make(math.exp(v[0]), 1.2 + math.exp(v[1])), start, 0.25)

    def _motion(self, model: Motion, hint: Array | None) -> Model:
        given = None if model.has_defaults else model.angle

        def make(v: Array) -> Motion:
            angle = _degrees(v[1]) if given is None else given
            return Motion(
                type="motion", length=model.length or _rounded(math.exp(v[0])), angle=angle
            )

        if given is not None or len(self._shape) == 1:
            lengths = self._sizes(_LINE, _ZEROS_STEP / 2) if model.length is None else [0.0]
            return self._search(make, [np.array([length, 0]) for length in lengths], 0.04)
        if model.length:
            angles = np.linspace(0, np.pi, max(round(2 * model.length), 12), endpoint=False)
            return self._search(make, [np.array([0, angle]) for angle in angles], 0.04)
        if hint is None or hint.size == 1:
            starts = [(n, a) for n in np.log([3, 4.5, 7, 10]) for a in np.arange(8) * np.pi / 8]
            return self._search(make, list(np.array(starts)), 0.1)
        (across, along), vectors = np.linalg.eigh(_covariance(hint)[1:, 1:])
        length = math.log(max(math.sqrt(along - across) / _LINE, 1.5))
        angle = math.atan2(-vectors[0, 1], vectors[1, 1])
        starts_near = [np.array([length + change, angle]) for change in np.linspace(-0.2, 0.1, 7)]
        return self._search(make, starts_near, 0.03)

    def _sizes(self, deviation_per_size: float, step: float) -> Sequence[float]:
        widest = min(self._score.widest, max(self._shape) / 12)
        logs = np.arange(math.log(_NARROWEST), math.log(max(widest, 1)), step)
        return list(logs - math.log(deviation_per_size))

    def _sized(self, make: Callable[[float], M], per_size: float, step: float) -> M:
        """The best of a family that differs only in size."""
        starts = [np.array([size]) for size in self._sizes(per_size, step)]
        return self._search(lambda v: make(_rounded(math.exp(v[0]))), starts, step / 2)

    def _search(self, make: Make[M], starts: Sequence[Array], step: float) -> M:
        """Refine the start that is best at its own scale, and then against those of the others."""
        favourites: dict[int, tuple[float, Array, Array]] = {}
        for start in starts:
            psf = self.render(make(start))
            binning = self._score.binning_for(deviation(psf))
            value = self._score.at(psf, binning)
            if binning not in favourites or value > favourites[binning][0]:
                favourites[binning] = value, start, psf
            if self._stop():
                break
        (_, best, best_psf), *others = favourites.values()
        for _, start, psf in others:
            best, best_psf = (
                (start, psf) if self.gains([psf], best_psf)[0] > 0 else (best, best_psf)
            )
        return self._refine(make, best, step)

    def _refine(self, make: Make[M], start: Array, step: float) -> M:
        binning = self._score.binning_for(deviation(self.render(make(start))))

        def cost(v: Array) -> float:
            is_out = self._stop() or np.abs(v - start).max() > 12 * step
            return 1e30 if is_out else -self._score.up_to(self.render(make(v)), binning)

        simplex = start + step * np.eye(start.size + 1, start.size, -1)
        options = {"initial_simplex": simplex, "xatol": 0.008, "fatol": 1e30}
        options["maxfev"] = 16 * start.size
        return make(optimize.minimize(cost, start, method="Nelder-Mead", options=options).x)


class ShapeScore:
    """Scores a model by how closely it follows a PSF that has been measured."""

    independent = 0.0
    # At this scale, a member is decisive if it explains a further 0.05 % of the PSF's square.
    _SCALE = 2e4

    def __init__(self, psf: Array) -> None:
        self._psf = psf / np.linalg.norm(psf)
        self.widest = max(psf.shape) / 3

    def binning_for(self, deviation: float) -> int:
        return 1

    def at(self, psf: Array, binning: int) -> float:
        reach = np.minimum(psf.shape, self._psf.shape) // 2
        ours, theirs = (
            a[tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(a.shape, reach, strict=True))]
            for a in (self._psf, psf)
        )
        return self._SCALE * float(np.sum(ours * theirs) / np.linalg.norm(psf)) ** 2

    up_to = at


def deviation(psf: Array) -> float:
    """The standard deviation of a PSF along its longest axis in the plane, without faint wings."""
    core = psf * (psf > 0.02 * psf.max())
    return math.sqrt(max(np.linalg.eigvalsh(_covariance(core)[1:, 1:])[-1], 0))


def _covariance(psf: Array) -> Array:
    return np.cov(np.argwhere(psf > 0).T, aweights=psf[psf > 0], bias=True)


def _rounded(length: float) -> float:
    return float(f"{min(max(length, 0.1), 400):.4g}")


def _degrees(radians: float) -> float:
    return round((math.degrees(radians) + 90) % 180 - 90, 1)
