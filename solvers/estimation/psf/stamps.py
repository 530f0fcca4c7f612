"""Fits one PSF to the stamps of many point sources, each with its own flux, place and sky.

The PSF is a cubic spline, so that it can be read between samples. Its knots may be
finer than the samples, which recovers an undersampled PSF (Anderson and King, PASP 2000).
"""

import numpy as np
from scipy import ndimage

from solvers.result import Array

# Beside its noise, a sample may miss the model by this share. No one bright source then decides.
_MODEL_ERROR = 0.02
# A residual of this many standard deviations has half its weight.
_OUTLIER = 3.0
# Before the data are heard, the PSF is within this share of its peak from a Gaussian, and closer
# further out. So a neighbour's light does not fill a part that no clean source covers.
_FREEDOM = 0.2
_STEPS = 12


class Stamps:
    """Volumes of odd shape, each with a source near its middle, and the model of them.

    Attributes:
        fluxes: Each source's multiple of the PSF.
        offsets: How far each lies from the middle of its stamp, along each axis.
        kept: Which sources the PSF is fitted to.
    """

    def __init__(self, light: Array, variance: Array, widths: Array, knots: Array) -> None:
        """The PSF starts as a Gaussian of these `widths`. `knots` is their spacing by axis."""
        self._light, self._variance, self._knots = light, variance, knots
        self._reach = np.array(light.shape[1:]) // 2
        self._places = [
            np.arange(-(r + 2) / h, (r + 2) / h + 1) * h if r else np.zeros(1)
            for r, h in zip(self._reach, knots, strict=True)
        ]
        # The spline's own kernel adds a third of a knot spacing squared to the variance.
        squares = np.maximum(widths**2 - knots**2 / 3, 0.1)
        grid = np.ix_(*self._places)
        radii = np.sqrt(sum(g**2 / s for g, s in zip(grid, squares, strict=True)))
        self._start = np.exp(-(radii**2) / 2)
        self._spline, self._precision = self._start.copy(), (1 + radii**2 / 8) ** 3 / _FREEDOM**2
        self.offsets, self.kept = np.zeros((len(light), 3)), np.ones(len(light), bool)
        self.fluxes, self._skies = light[:, *self._reach].copy(), np.zeros(len(light))
        self._trust = np.ones_like(light)

    def locate(self) -> None:
        """Take one Gauss-Newton step on each source's flux, place and sky."""
        shape, slopes = self._shapes()
        fitted = self._regress([shape, np.ones_like(shape), *slopes])[0]
        self.fluxes, self._skies = np.maximum(fitted[:, 0], 1e-12), fitted[:, 1]
        self.offsets -= np.clip(fitted[:, 2:] / self.fluxes[:, None], -0.7, 0.7)
        self.offsets = self.offsets.clip(-1.5, 1.5)

    def refine(self) -> None:
        """Fit the PSF to the kept sources, by a few preconditioned conjugate gradients."""
        bases, fluxes = self._bases(self.offsets), _each(self.fluxes)
        weights = self._weights(model := fluxes * _render(bases, self._spline)) * _each(self.kept)
        residual = _gather(bases, fluxes * weights * (self._light - _each(self._skies) - model))
        residual += self._precision * (self._start - self._spline)
        weights = weights * fluxes**2
        cover = _gather(bases, weights) + self._precision
        cover += 0.02 * ndimage.maximum_filter(cover, 3) + 1e-30
        direction, previous = np.zeros_like(residual), 1.0
        for _ in range(_STEPS):
            size = np.sum(residual**2 / cover)
            direction = residual / cover + size / previous * direction
            product = _gather(bases, weights * _render(bases, direction))
            product += self._precision * direction
            if not (curvature := np.sum(direction * product)) > 0:
                break
            self._spline += size / curvature * direction
            residual, previous = residual - size / curvature * product, size

    def judge(self) -> tuple[Array, Array, Array]:
        """For each source: how much wider than the PSF it is, the error of that, and its misfit.

        The misfit is the residual in the core over its expected size. Outliers lose weight.
        """
        shape, slopes = self._shapes()
        grid = np.ix_(*(np.arange(-r, r + 1) for r in self._reach))
        growth = -sum(g * slope for g, slope in zip(grid, slopes, strict=True))
        self._trust = np.ones_like(shape)
        fitted, errors = self._regress([shape, np.ones_like(shape), *slopes, np.asarray(growth)])
        model = _each(self.fluxes) * shape
        squares = (self._light - _each(self._skies) - model) ** 2
        core, axes = shape > 0.1 * shape.max(), (1, 2, 3)
        self._trust = 1 / (1 + squares * self._weights(model) / _OUTLIER**2)
        squares /= self._variance + (_MODEL_ERROR * model.max(axes, keepdims=True)) ** 2
        misfits = np.sqrt(np.sum(squares * core, axes) / np.maximum(core.sum(axes), 1))
        return fitted[:, -1] / self.fluxes, errors[:, -1] / self.fluxes, misfits

    def psf(self) -> tuple[Array, float]:
        """The PSF, centred on the centroid of its core, and the noise in each of its samples."""
        offset = np.zeros((1, 3))
        for _ in range(4):
            psf = _render(self._bases(offset), self._spline)[0]
            if psf.max() > 0:
                offset += self._reach - ndimage.center_of_mass(np.maximum(psf - psf.max() / 5, 0))
        information = self.fluxes**2 / np.median(self._variance, axis=(1, 2, 3))
        return psf, float(information[self.kept].sum() + 1e-30) ** -0.5

    def _weights(self, model: Array) -> Array:
        return np.asarray(self._trust / (self._variance + (_MODEL_ERROR * model) ** 2))

    def _shapes(self) -> tuple[Array, list[Array]]:
        """Each source's image at a flux of 1, and its derivative along each axis."""
        step = 1e-3
        shape, *moved = (
            _render(self._bases(self.offsets - step * unit), self._spline)
            for unit in np.eye(4, 3, -1)
        )
        return shape, [(other - shape) / step for other in moved]

    def _regress(self, terms: list[Array]) -> tuple[Array, Array]:
        """The multiples of `terms` that fit each stamp, and their standard errors."""
        count = len(self._light)
        weights = self._weights(_each(self.fluxes) * terms[0]).reshape(count, 1, -1)
        design = np.stack(terms, axis=1).reshape(count, len(terms), -1)
        inverse = np.linalg.pinv((design * weights) @ design.swapaxes(1, 2), hermitian=True)
        fitted = inverse @ ((design * weights) @ self._light.reshape(count, -1, 1))
        return fitted[..., 0], np.sqrt(np.abs(np.diagonal(inverse, axis1=1, axis2=2)))

    def _bases(self, offsets: Array) -> list[Array]:
        """For each axis, each source's matrix from the spline's coefficients to its samples."""
        bases = []
        for axis, (reach, places) in enumerate(zip(self._reach, self._places, strict=True)):
            samples = np.arange(-reach, reach + 1) - offsets[:, axis, None] * (reach > 0)
            t = np.abs(samples[..., None] - places) / self._knots[axis]
            cubic = (np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6
            bases.append(cubic if reach else np.ones_like(t))
        return bases


def _each(values: Array) -> Array:
    return values[:, None, None, None]


def _render(bases: list[Array], spline: Array) -> Array:
    planes, rows, columns = bases
    deep = (planes @ spline.reshape(len(spline), -1)).reshape(*planes.shape[:2], *spline.shape[1:])
    return np.asarray(rows[:, None] @ deep @ columns.swapaxes(1, 2)[:, None])


def _gather(bases: list[Array], stamps: Array) -> Array:
    """The adjoint of `_render`."""
    planes, rows, columns = bases
    flat = rows.swapaxes(1, 2)[:, None] @ stamps @ columns[:, None]
    return np.tensordot(planes, flat, ((0, 1), (0, 1)))
