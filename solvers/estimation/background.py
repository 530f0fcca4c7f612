"""Finds the smooth background under objects in the dark, and tests whether it is a floor."""

import math

import numpy as np
from scipy import interpolate, ndimage

from solvers.channel import Channel
from solvers.compute.layout import Window
from solvers.estimation.haze import makes_haze
from solvers.psf.resampling import widths
from solvers.result import Array, Shape

# The background is a spline whose knots are at least this many samples and PSF widths apart.
_LEAST_SPACING, _SPACING_IN_WIDTHS, _MOST_KNOTS = 24, 12, 16
# The data are averaged over bins of at least this side, and over at most this many bins a side.
_BIN, _MOST_BINS = 3, 192
_PASSES = 12
# How much bending the spline costs, beside the weight of all the bins that one knot covers.
_STIFFNESS = 0.003
# In standard deviations of a bin: above this it holds an object; below minus this, no floor holds.
_OBJECT, _DIP, _HOLE = 2.0, 3.0, 5.5
# A floor must be bare in at least this share of the bins.
_FAINTEST, _LEAST_BARE, _DARK, _DEEP_DARK = 0.05, 0.2, 0.05, 0.3


def find_background(channel: Channel, insist: bool) -> Array | None:
    """The spline coefficients of the level that the scene nowhere falls below, if there is one.

    It is the lower envelope of the data: bins above it are left out, and it is fitted again. It
    counts only if much of the frame lies on it, something stands above it, and nothing below,
    unless the user chose to `insist`.
    """
    means, counts = _bins(channel)
    known = counts > 0
    if not insist and (min(channel.data.shape[1:]) < _LEAST_SPACING or known.mean() < 0.5):
        return None
    bases = [_basis(n, k) for n, k in zip(means.shape[1:], _knots(channel), strict=True)]
    grain = min(channel.noise.coarse_power(channel.data.shape), counts.max()) ** 0.8
    weights = counts * (means <= np.quantile(means[known], 0.6))
    stiffness = _STIFFNESS * counts.sum()
    for _ in range(_PASSES):
        coefficients = _fit(bases, weights.sum(axis=0), np.sum(weights * means, axis=0), stiffness)
        level = bases[0] @ coefficients @ bases[1].T
        variance = np.maximum(channel.noise.variance(level), channel.noise.gain**2 / counts.max())
        excess = (means - level) / np.sqrt(
            np.maximum(variance, 1e-14) * grain / np.maximum(counts, 1)
        )
        # The wings of an object are too faint to see in one bin, but not in nine.
        around = 3 * ndimage.uniform_filter(np.clip(excess * known, -4, 4), (1, 3, 3))
        bare = (excess < 1.5 * _OBJECT) & (around < _OBJECT)
        # In a crowded field no bin is bare, and the faintest stand in for the background.
        bare |= excess <= np.quantile(excess[known], _FAINTEST)
        weights = counts * np.where(
            excess < -_DIP, np.minimum(excess + _DIP - 1, 0) ** 2, bare
        ).clip(0, 30)
    clear = known & ~ndimage.maximum_filter(
        (around > 1.5 * _OBJECT) | (excess > 2 * _OBJECT), (1, 3, 3)
    )
    if clear.mean() >= _LEAST_BARE:
        # Leaving out the high bins has pulled the envelope a little below the bare background.
        coefficients = coefficients + np.average((means - level)[clear], weights=counts[clear])
    excess = excess[known]
    holes, objects = np.mean(excess < -_HOLE), np.mean(excess > _HOLE)
    is_bare = np.mean(np.abs(excess) < _OBJECT) >= _LEAST_BARE
    usual, brightest = np.quantile((means - level)[known], [0.5, 0.995])
    is_dark = usual < (_DEEP_DARK if channel.mixes_planes else _DARK) * brightest
    is_floor = (is_bare or is_dark) and holes < objects / 100 and excess.min() > -3 * _HOLE
    if makes_haze(channel.psf):
        # Haze would pass for the background's shape. Where nothing is bare, it hides its level too.
        lowest = (bases[0] @ coefficients @ bases[1].T).min()
        dark = channel.noise.offset if channel.noise.gain else 0.0
        return np.full_like(coefficients, lowest if is_floor else min(lowest, dark))
    return coefficients if insist or is_floor else None


def render_background(coefficients: Array, shape: Shape, window: Window | None = None) -> Array:
    """The floor in one plane of data of this shape, which may be a `window` on its frame."""
    corner, whole = window or ((0, 0, 0), shape)
    rows, columns = (
        _basis(whole[axis], knots)[corner[axis] : corner[axis] + shape[axis]]
        for axis, knots in enumerate(coefficients.shape, 1)
    )
    return np.asarray(rows @ coefficients @ columns.T)[None]


def _knots(channel: Channel) -> list[int]:
    spacing = max(
        _LEAST_SPACING,
        _SPACING_IN_WIDTHS * widths(channel.psf)[1:].max(),
        max(channel.psf.shape[1:]),
    )
    return [3 + min(max(int(n / spacing), 1), _MOST_KNOTS) for n in channel.data.shape[1:]]


def _bins(channel: Channel) -> tuple[Array, Array]:
    """The mean of the seen samples in each bin of each plane, and their number."""
    step = math.ceil(len(channel.data) / 32)
    sums, counts = channel.data[::step], channel.mask[::step]
    for axis, n in enumerate(channel.data.shape[1:], 1):
        starts = np.linspace(0, n, min(max(n // _BIN, 1), _MOST_BINS), endpoint=False).astype(int)
        sums, counts = (np.add.reduceat(a, starts, axis, np.float64) for a in (sums, counts))
    return sums / np.maximum(counts, 1), counts


def _basis(length: int, knots: int) -> Array:
    """Cubic B-splines at the centres of `length` equal steps."""
    places = (np.arange(length) + 0.5) / length * (knots - 3)
    return np.asarray(
        interpolate.BSpline.design_matrix(places, np.arange(-3.0, knots + 1), 3).toarray()
    )


def _fit(bases: list[Array], weights: Array, sums: Array, stiffness: float) -> Array:
    """A spline whose coefficients are penalised for bending, so that it is flat across gaps."""
    (rows, columns), (m, n) = bases, (basis.shape[1] for basis in bases)
    pairs = [np.einsum("pi,pj->pij", basis, basis).reshape(len(basis), -1) for basis in bases]
    gram = (pairs[0].T @ weights @ pairs[1]).reshape(m, m, n, n).swapaxes(1, 2).reshape(m * n, -1)

    def roughness(size: int) -> Array:
        first, second = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
        return 0.1 * first.T @ first + second.T @ second

    penalty = np.kron(roughness(m), np.eye(n)) + np.kron(np.eye(m), roughness(n))
    system = gram + stiffness / (m * n) * (penalty + 1e-9 * np.eye(m * n))
    return np.linalg.solve(system, (rows.T @ sums @ columns).ravel()).reshape(m, n)
