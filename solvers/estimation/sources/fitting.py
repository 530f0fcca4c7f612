"""Fits all points together, by Gauss-Newton in the whitened data. Only neighbours interact."""

import itertools

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from solvers.compute.filling import fill_missing
from solvers.estimation.noise.white import robust_sigma
from solvers.estimation.sources.drawing import (
    centred,
    coefficients,
    core_widths,
    filtered,
    imaged,
    odd,
    stamps,
)
from solvers.estimation.sources.whitening import aperture, whitener
from solvers.noise.model import Noise
from solvers.operators.spectra import convolved
from solvers.result import Array

PSF_ERROR = 0.03
"""A real PSF misses a point's image by about this share, since it changes across the frame."""
# In widths of the PSF: how far the whitening reaches, the core in which a point is fitted, and the
# wings for one that has no core.
_FILTER, _CORE, _WINGS, _MOST_REACH = 4.0, 2.5, 5.0, 20
# The residual's own variance counts where it exceeds the expected one by more than chance does.
_CHANCE = 1.25
# No step moves a point by more than this many widths.
_LONGEST_MOVE = 0.6
# The errors come from so many solves. Each serves points that lie far apart.
_PROBES = 32


class Field:
    """Data, and points that explain part of them.

    Attributes:
        image: What the points add to the data.
        residual: The data without them, whitened.
        expected: The variance that the residual should have, and `variance` that which counts.
        excess: By what factor the matched filter's scatter exceeds that.
    """

    def __init__(self, data: Array, weights: Array | None, noise: Noise, psf: Array) -> None:
        self._noise, self._precision, self.shape = noise, weights, data.shape
        self.seen = np.ones(data.shape, bool) if weights is None else weights > 0
        self._data, self.psf = data.astype(np.float32), odd(psf)
        self.live = np.array(psf.shape) > 1
        self.widths = np.maximum(core_widths(self.psf), 0.6) * self.live
        self.core = self._reach(_CORE)
        self.places, self.fluxes = np.zeros((0, 3)), np.zeros(0)
        self.image = np.zeros(data.shape, np.float32)
        self.rewhiten()

    def _reach(self, count: float) -> Array:
        most = np.minimum(_MOST_REACH, (np.array(self.shape) - 1) // 2)
        return np.asarray(np.minimum(np.ceil(count * self.widths + 1), most) * self.live, int)

    def _rest(self) -> Array:
        return fill_missing((self._data - self.image) * self.seen, self.seen)

    def _noise_variance(self, level: Array) -> Array:
        variance = np.maximum(self._noise.variance(level), 1e-12 + self._noise.gain**2 / 2)
        return variance / (
            1 if self._precision is None else np.where(self.seen, self._precision, 1)
        )

    def _own_variance(self, rest: Array) -> Array:
        return self._noise_variance(ndimage.uniform_filter(rest, 1 + 2 * self.live) + self.image)

    def rewhiten(self) -> None:
        """Fit the spectrum of what the points leave."""
        own = self._own_variance(rest := self._rest())
        usual = float(np.median(own.ravel()[:: own.size >> 14 | 1]))
        self.kernel = whitener(rest, self.psf, self._reach(_FILTER), usual, self._noise.spectrum)
        passed = filtered(own.astype(np.float32), self.kernel**2)
        share = usual * np.sum(self.kernel**2)
        whole = (
            robust_sigma(filtered(rest, self.kernel)[self.seen][:: rest.size >> 16 | 1]) ** 2 + 1e-6
        )
        self.expected = np.maximum(
            passed * min(whole / share, 1) + max(whole - share, 0), 0.05 * whole
        )
        self.use(self.psf)

    def coarsen(self) -> None:
        """See the points as an aperture would, and measure the `excess` under it."""
        own = self._own_variance(self._rest())
        self.kernel = aperture(self.widths, self._reach(_FILTER))
        self.expected = filtered(own.astype(np.float32), self.kernel**2)
        self.use(self.psf)
        self.matched()

    def use(self, psf: Array) -> None:
        self.psf, self.template = psf, self.whitened(psf)
        self._spline = coefficients(self.template)
        self.update()

    def whitened(self, psf: Array) -> Array:
        near = centred(psf, self.core + np.array(self.kernel.shape) // 2)
        return convolved(near, self.kernel)

    def update(self) -> None:
        """Follow a change of the points."""
        self.image = imaged(self.places, self.fluxes, self.psf, self.shape)
        self.residual = filtered(self._rest(), self.kernel)
        self.local = self.around(self.residual**2 * self.seen)
        self.variance = np.maximum(self.expected, self.local / _CHANCE)

    def around(self, values: Array) -> Array:
        return np.asarray(ndimage.uniform_filter(values, 2 * self.core + 1 + 4 * self.live))

    def matched(self) -> tuple[Array, Array]:
        """The residual's correlation with a point at each sample, and that over its scatter.

        A point's own light does not count against it, but the unrest around it does.
        """
        unit = self.template[::-1, ::-1, ::-1] / np.linalg.norm(self.template)
        match = filtered(self.residual, unit)
        others = self.local - match**2 / np.prod(2 * self.core + 1 + 4 * self.live)
        scores = match / np.sqrt(np.maximum(filtered(self.expected, unit**2), others / _CHANCE))
        self.excess = max(robust_sigma(scores[self.seen][:: scores.size >> 16 | 1]), 1.0)
        return match / np.linalg.norm(self.template), scores / self.excess

    def keep(self, places: Array, fluxes: Array) -> None:
        self.places, self.fluxes = places, fluxes
        self.update()

    def windows(self) -> tuple[Array, Array]:
        """The flat indices of each point's core, and the roots of their weights."""
        flat, is_used = self._within(self.places, self.core)
        return flat, is_used / np.sqrt(self.variance.flat[flat])

    def _within(self, places: Array, reach: Array) -> tuple[Array, Array]:
        """The flat indices of a box round each place, and which are seen and not in its corners."""
        offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        at = np.floor(places).astype(np.int32)[:, None] + offsets.astype(np.int32)
        inside = ((at >= 0) & (at < self.shape)).all(axis=2)
        inside &= np.linalg.norm(offsets / (reach + 0.5), axis=1) < 1
        flat = np.ravel_multi_index(tuple(np.moveaxis(at, 2, 0)), self.shape, "clip")
        return flat, inside & self.seen.flat[flat]

    def is_clipped(self) -> Array:
        """Whether each point lacks its peak, as a saturated one does."""
        nearest = np.rint(self.places).astype(int).clip(0, np.subtract(self.shape, 1))
        return np.asarray(~self.seen[*nearest.T])

    def _by_wings(self, clipped: Array) -> tuple[Array, Array]:
        """A step for each of these points and its flux's variance, over a level and unwhitened.

        Whitening would spread the core that is missing over the wings.
        """
        places, reach = self.places[clipped], self._reach(_WINGS)
        (flat, is_used), spline = (
            self._within(places, reach),
            coefficients(centred(self.psf, reach)),
        )
        orders = np.eye(4, 3, -1, int)[np.append(True, self.live)].tolist()
        columns = [stamps(spline, places, own) for own in orders]
        data = self._data.flat[flat].astype(float)
        light = data - data.min(axis=1, keepdims=True, where=is_used, initial=data.max())
        noise = self._noise_variance(self._data).flat[flat]
        roots = is_used / np.sqrt(noise + (PSF_ERROR * light) ** 2)
        design = np.stack([*columns, np.ones(flat.shape)], 2) * roots[..., None]
        inverse = np.linalg.pinv(design, 1e-6)
        steps = np.einsum("nks,ns->nk", inverse, (data - self.image.flat[flat]) * roots)
        return steps[:, :-1], np.sum(inverse[:, 0] ** 2, axis=1)

    def derivatives(self, order: int) -> Array:
        """Each point's stamp, differentiated along each choice of so many axes."""
        choices = itertools.combinations_with_replacement(np.flatnonzero(self.live), order)
        orders = (np.bincount(np.array(axes, int), minlength=3).tolist() for axes in choices)
        return np.stack([stamps(self._spline, self.places, own) for own in orders], 1)

    def own_columns(self) -> Array:
        """The change of each point's stamp with its flux, and with its flux times its place."""
        return np.concatenate([self.derivatives(0), self.derivatives(1)], 1)

    def fit(self, steps: int) -> Array:
        """Move the points, of which there must be some, and return the errors of their fluxes."""
        for _ in range(steps):
            flat, roots = self.windows()
            columns = self.own_columns() * roots[:, None]
            count, kinds, size = columns.shape
            indices = np.broadcast_to(flat[:, None], columns.shape).ravel()
            starts, shape = size * np.arange(count * kinds + 1), (count * kinds, self.image.size)
            jacobian = sparse.csr_array((columns.ravel().astype(float), indices, starts), shape)
            jacobian.eliminate_zeros()
            normal = jacobian @ jacobian.T
            # Places are damped a little, so that two points on top of each other stay regular.
            damping = normal.diagonal() * np.tile([1e-6] + [1e-3] * (kinds - 1), count) + 1e-20
            factors = splu(sparse.csc_array(normal + sparse.diags_array(damping)))
            pull = jacobian @ (self.residual / np.sqrt(self.variance)).ravel()
            step = factors.solve(pull).reshape(count, kinds)
            if (clipped := self.is_clipped()).any():
                step[clipped], by_wings = self._by_wings(clipped)
            fluxes = np.maximum(self.fluxes + step[:, 0], self.fluxes / 4)
            most, places = _LONGEST_MOVE * self.widths[self.live], self.places.copy()
            places[:, self.live] += np.clip(
                step[:, 1:] / np.maximum(fluxes, self.fluxes)[:, None], -most, most
            )
            # The frame is mirrored, so a point beyond its edge looks like one on it.
            self.keep(places.clip(-0.5, np.subtract(self.shape, 0.5)), fluxes)
        rows, probes = kinds * np.arange(count), np.zeros((count * kinds, _PROBES))
        turns = np.argsort(np.lexsort((self.places // 24).T)) % _PROBES
        probes[rows, turns] = 1
        variances = np.maximum(
            factors.solve(probes)[rows, turns], 1 / (normal.diagonal()[rows] + 1e-20)
        )
        variances *= self.excess**2
        variances[clipped] = by_wings if clipped.any() else 0
        return np.asarray(np.sqrt(variances))

    def regress(self, columns: Array) -> tuple[Array, Array]:
        """For each point, the normal equations for further `columns` times its flux.

        What a change of its flux or place could explain is left out of them.
        """
        flat, roots = self.windows()
        basis = np.linalg.qr((self.own_columns() * roots[:, None]).mT)[0]
        own = (columns * (roots * self.fluxes[:, None])[:, None]).mT / self.excess
        own -= basis @ (basis.mT @ own)
        residual = self.residual.flat[flat] * roots / self.excess
        return own.mT @ own, np.einsum("nsk,ns->nk", own, residual)
