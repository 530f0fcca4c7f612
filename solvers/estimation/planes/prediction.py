"""Predicts each plane from the others. That fills its gaps, and what is left over is its noise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from solvers.arrays import binary_unit
from solvers.compute.filling import fill_missing, local_mean
from solvers.compute.vectors import dot
from solvers.estimation.noise.estimate import measure_noise
from solvers.estimation.noise.growth import Growth
from solvers.estimation.noise.measured import Measured, lowest_levels
from solvers.estimation.noise.white import robust_sigma
from solvers.estimation.planes.components import principal_axes
from solvers.noise.spectrum import KNOTS, Spectrum, hats, variance_of
from solvers.noise.stabilising import smooth_guess
from solvers.optimizers.conjugate_gradient import conjugate_gradient
from solvers.result import Array

# A regression needs this many samples for each plane, which adds a tenth to its variance.
_SAMPLES_EACH = 10
# The noise is read between these quantiles of the level, since bright places are often few. Its
# spectrum is read from so many planes.
_QUANTILES, _FOR_A_SPECTRUM = (0.2, 0.4, 0.6, 0.8, 0.93, 0.985), 6
_FEWEST = 400
# Planes whose second component is this much weaker than the first are copies, noise and all.
_COPIES = 1e7
# Noise is at least this share of a residual's variance. With few bands, their leverage reads high:
# on 10 of Jasper's, sigma then came out within 7 %, and 41 % low without it.
_LEAST_SHARE = 0.7
# By less than the first factor, a correction does not matter. One by more than the second would
# have shown in a single frame, and so comes from the scene.
_MILD = (1.4, 3.0)
# These affect only how far the filling converges.
_ROUNDS, _STEPS, _ACCURACY = 4, 40, 1e-3


def band_noises(planes: Array, seen: Array, known: Spectrum | None) -> list[Measured] | None:
    """The noise of each plane, from the places that all have `seen`; None if they cannot tell.

    Within one plane, fine texture looks like noise. But the other planes have it too.
    """
    # Blank and saturated areas have no noise to show.
    is_level = np.mean(
        [
            ndimage.maximum_filter(p, 3) == ndimage.minimum_filter(p, 3)
            for p in planes[:: len(planes) // 8 + 1]
        ],
        axis=0,
    )
    seen = seen & ~ndimage.maximum_filter(is_level > 0.5, (1, 3, 3))
    count, is_whole = np.count_nonzero(seen), ndimage.minimum_filter(seen, (1, 3, 3))
    if np.count_nonzero(is_whole) < max(_SAMPLES_EACH * len(planes), _FEWEST):
        return None
    unit = binary_unit(float(np.abs(planes).max()))
    centred = seen * (planes - planes[:, seen].mean(axis=1)[:, None, None, None]) / unit
    precision = _precision(centred[:, seen])
    residuals = np.tensordot(precision / np.diag(precision)[:, None], centred, 1)
    sizes = np.diag(precision) ** -0.5
    powers = np.linalg.eigvalsh(np.cov(centred[:, seen]))
    if powers[-1] > _COPIES * powers[-2]:
        return None
    # A residual also has the noise that came with the prediction, less what the fit took.
    leverages = np.sum(principal_axes(centred / sizes[:, None, None, None]) ** 2, axis=1)
    shares = np.maximum(1 - leverages, _LEAST_SHARE) * count / (count - len(planes))
    some = np.linspace(0, len(planes) - 1, _FOR_A_SPECTRUM).astype(int)
    pooled = np.concatenate(residuals[some] / sizes[some, None, None, None])
    spectrum = known or measure_noise([pooled], np.tile(seen, (some.size, 1, 1)))[0].spectrum
    # What one band alone shows is in its residual too, but hardly in the finest detail of that.
    response = _finest(spectrum.draw(seen.shape, np.random.default_rng(0))).std()
    found = []
    for plane, residual, share in zip(planes / unit, residuals, shares, strict=True):
        levels, finest = local_mean(plane - residual, seen)[is_whole], _finest(residual)[is_whole]
        growth = _growth(levels, finest * share**0.5 / response)
        lowest = lowest_levels(plane, seen, 1.0)
        found.append(
            Measured(growth, spectrum, unit, plane[seen][::4].copy(), lowest, levels[::4].copy())
        )
    return found


def with_flicker(found: Measured, frames: Array) -> Measured:
    """`found`, with the mild correlation that successive `frames` show, and that one cannot.

    A scanner smears its noise along one axis. So the spectrum along each axis is read at the high
    frequencies of the other, where a scene that moves has hardly any power.
    """
    variances = (
        found.noise()
        .scaled(1 / found.unit)
        .variance(smooth_guess(frames[len(frames) // 2] / found.unit))
    )
    changes = np.diff(frames / found.unit, 2, axis=0) / np.sqrt(6 * variances + 1e-60)
    power = np.mean(fft.dctn(changes, axes=(2, 3), norm="ortho") ** 2, axis=(0, 1))
    rows, columns = (hats(np.arange(n) / n, np.linspace(0, 1, KNOTS)) for n in power.shape)
    model = found.spectrum.tables(1)[0]
    ratios = (rows / rows.sum(axis=0)).T @ power @ (columns / columns.sum(axis=0)) / model
    high = slice(KNOTS // 2 + 1, None)
    factors = np.outer(ratios[:, high].mean(axis=1), ratios[high].mean(axis=0)) / (
        ratios[high, high].mean() + 1e-60
    )
    if not _MILD[0] < factors.max() < _MILD[1]:
        return found
    tables = (model * np.maximum(factors, 1 / _MILD[0]))[None]
    spectrum = Spectrum.of_tables(tables).with_offsets(found.spectrum)
    return replace(found, growth=found.growth.times(variance_of(tables)), spectrum=spectrum)


def fill_across(planes: Array, seen: Array, check_cancel: Callable[[], bool]) -> None:
    """Fill the gaps of `planes`, in place, with the values that are likeliest beside all the rest.

    The model is Gaussian. Each sample less a share of its neighbours' mean is independent of other
    places, and has one covariance between the planes. The share and the covariance are fitted.
    """
    holed = np.flatnonzero(~seen.all(axis=(1, 2, 3)))
    for index in holed:
        planes[index] = fill_missing(np.where(seen[index], planes[index], 0), seen[index])
    partial = ~seen[holed] & seen.any(axis=0)
    if not partial.any():
        return
    means = planes.mean(axis=(1, 2, 3), keepdims=True)
    planes -= means
    # Where few places are complete, the fit has to take in the guesses, and improves with them.
    complete = ndimage.minimum_filter(seen.all(axis=0), 3)
    is_enough = complete.sum() >= max(_SAMPLES_EACH * len(planes), complete.size / 10)
    places = np.flatnonzero(complete | (not is_enough))
    places = places[:: places.size >> 16 | 1]
    for _ in range(1 if is_enough else _ROUNDS):
        own, near = (a.reshape(len(planes), -1)[:, places] for a in (planes, _neighbours(planes)))
        rows = _precision(own)[holed]
        share = float(
            np.clip(np.vdot(rows @ own, rows @ near) / (np.sum((rows @ near) ** 2) + 1e-300), 0, 1)
        )
        _descend(planes, holed, partial, _precision(own - share * near), share, check_cancel)
    planes += means


def _descend(
    planes: Array,
    holed: Array,
    free: Array,
    precision: Array,
    share: float,
    check_cancel: Callable[[], bool],
) -> None:
    """Move the `free` samples of the planes `holed` to where the model is likeliest."""
    scales = np.diag(precision)[holed, None, None, None] ** -0.5

    def gradient(rows: Array, volumes: Array) -> Array:
        pull = np.tensordot(rows, volumes, 1)
        for _ in range(2):
            pull -= share * _neighbours(pull)
        return np.asarray(pull * scales * free)

    def apply(direction: Array, _: float) -> tuple[Array, float]:
        product = gradient(precision[np.ix_(holed, holed)], direction * scales)
        return product, dot(direction, product)

    residual = -gradient(precision[holed], planes)
    change = np.zeros_like(residual)
    conjugate_gradient(
        apply, lambda r: r, change, residual, most=_STEPS, reduction=_ACCURACY, stop=check_cancel
    )
    planes[holed] += change * scales


def _neighbours(planes: Array) -> Array:
    axes = [axis for axis in (1, 2, 3) if planes.shape[axis] > 1] or [3]
    pair = np.array([1, 0, 1]) / (2 * len(axes))
    return np.asarray(sum(ndimage.correlate1d(planes, pair, axis) for axis in axes))


def _precision(rows: Array) -> Array:
    rows = rows.astype(float)
    covariance = rows @ rows.T / rows.shape[1]
    scales = np.outer(*[(np.diag(covariance) + 1e-200) ** 0.5] * 2)
    return np.asarray(np.linalg.inv(covariance / scales + 1e-9 * np.eye(len(rows))) / scales)


def _finest(volume: Array) -> Array:
    for axis in (axis for axis in (1, 2) if volume.shape[axis] > 2):
        volume = ndimage.correlate1d(volume, [1, -2, 1], axis, mode="mirror")
    return volume


def _growth(levels: Array, noise: Array) -> Growth:
    classes = np.split(np.argsort(levels), np.multiply(_QUANTILES, levels.size).astype(int))
    sigmas = np.array([robust_sigma(noise[own]) for own in classes])
    # A level that is clipped shows next to none.
    logs = 2 * np.log(np.maximum(sigmas, 0.03 * sigmas.max() + 1e-7))
    # A median is less efficient than a mean, and neighbours in the finest detail are alike.
    errors = np.diag([10 / own.size for own in classes])
    return Growth(np.array([levels[own].mean() for own in classes]), logs, errors)
