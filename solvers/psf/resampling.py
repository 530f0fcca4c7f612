"""Stretches and shifts a PSF, and measures its shape."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, interpolate

from solvers.compute import allowance
from solvers.result import Array

# A PSF this close to a width has it already. Rounding to float32 stays well within this.
_SAME_WIDTH = 1e-4
# Noise and a centre between samples leave a lens's PSF at least this much like itself turned round.
_SYMMETRIC = 0.95
_MOST_STEPS = 30
_MOST_CACHED = 256


def stretch(
    psf: Array, factors: Sequence[float] | Array, centre: Sequence[float] | Array = (0, 0, 0)
) -> Array:
    """`psf` made `factors` times as wide about `centre`, which becomes its origin.

    Each new sample holds the light that falls on it, so the sum is kept.
    """
    result = psf
    for axis, (n, factor, offset) in enumerate(zip(psf.shape, factors, centre, strict=True)):
        if n > 1 and (factor != 1 or offset):
            reach = math.ceil((n // 2 + 0.5 + abs(offset)) * factor - 0.5)
            edges = (np.arange(-reach, reach + 2) - 0.5) / factor + offset + n // 2 + 0.5
            allowance.borrow((32 * edges.size + 96 * n * (n > _MOST_CACHED)) * result.size / n)
            lines = np.moveaxis(result, axis, 0)
            if n <= _MOST_CACHED:
                lines = np.tensordot(np.diff(_shares(n)(edges.clip(0, n)), axis=0), lines, 1)
            else:
                lines = np.diff(_cumulative(lines)(edges.clip(0, n)), axis=0)
            result = np.moveaxis(lines, 0, axis)
    if result is psf or psf.min() < 0:
        return result
    result = np.maximum(result, 0)
    return np.ascontiguousarray(result * (psf.sum() / result.sum()))


def widths(psf: Array) -> Array:
    """Along each axis, the sigma of the Gaussian whose square is as wide as that of `psf`."""
    power, found = psf**2 / np.sum(psf**2), []
    for axis, n in enumerate(psf.shape):
        profile, places = np.moveaxis(power, axis, 0).reshape(n, -1).sum(axis=1), np.arange(n)
        found.append(math.sqrt(2 * profile @ (places - profile @ places) ** 2))
    return np.array(found)


def extents(psf: Array) -> Array:
    """Along each axis, the length about the origin that holds 99 % of the PSF's squares."""
    found = []
    for axis, n in enumerate(psf.shape):
        profile = np.moveaxis(psf**2, axis, 0).reshape(n, -1).sum(axis=1)
        inside = np.cumsum(np.bincount(np.abs(np.arange(n) - n // 2), profile))
        found.append(2 * np.searchsorted(inside, 0.99 * inside[-1]))
    return np.array(found)


def is_symmetric(psf: Array) -> bool:
    """Whether `psf` is the same when turned half round about its centre, as a lens's is."""
    size = [2 * n for n in psf.shape]
    return bool(fft.irfftn(fft.rfftn(psf, size) ** 2, size).max() >= _SYMMETRIC * np.sum(psf**2))


def has_widths(psf: Array, wanted: Array) -> bool:
    return bool(np.allclose(widths(psf), wanted, rtol=_SAME_WIDTH, atol=1e-6))


def with_widths(psf: Array, wanted: Array) -> Array:
    """`psf`, stretched along each axis until it has these `widths`."""
    factors, result = np.ones(3), psf
    for _ in range(_MOST_STEPS):
        if has_widths(result, wanted):
            break
        now = widths(result)
        change = np.divide(wanted, now, out=np.ones(3), where=now > 0) ** np.clip(now, 0.3, 1)
        factors = np.clip(factors * np.where(np.isclose(change, 1, atol=1e-6), 1, change), 0.05, 4)
        result = stretch(psf, factors)
    return result


def half_widths(psf: Array) -> list[float]:
    """The full width at half maximum along each axis through the peak, in samples."""
    peak, found = np.argwhere(psf == psf.max())[0].tolist(), []
    for axis, place in enumerate(peak):
        line = np.pad(psf[*peak[:axis], :, *peak[axis + 1 :]] / psf.max(), 1)
        sides = (line[place + 1 :], line[place + 1 :: -1])
        ends = ((side, int(np.argmax(side < 0.5))) for side in sides)
        found.append(float(sum(n - (0.5 - s[n]) / (s[n - 1] - s[n]) for s, n in ends)))
    return found


def with_shape(psf: Array, shape: Sequence[int] | Array) -> Array:
    """`psf`, cut or padded about its origin."""
    before = np.floor_divide(shape, 2) - np.floor_divide(psf.shape, 2)
    after = np.subtract(shape, psf.shape) - before
    padded, first = np.pad(psf, np.transpose([before, after]).clip(0)), (-before).clip(0)
    return padded[tuple(map(slice, first, first + shape))]


def stacked(psfs: Sequence[Array]) -> Array:
    """PSFs along a first axis, each padded to the shape of the largest."""
    shape = np.max([psf.shape for psf in psfs], axis=0)
    allowance.borrow(24 * len(psfs) * np.prod(shape, dtype=float))
    return np.stack([with_shape(psf, shape) for psf in psfs])


def _cumulative(lines: Array) -> interpolate.CubicSpline:
    """The light that lies before a place along the first axis."""
    sums = np.cumsum(np.insert(lines, 0, 0, axis=0), axis=0, dtype=float)
    return interpolate.CubicSpline(np.arange(len(sums)), sums)


@functools.lru_cache(16)
def _shares(n: int) -> interpolate.CubicSpline:
    """The same for each of `n` samples alone, which makes stretching a short axis one product."""
    return _cumulative(np.eye(n))
