"""The patterns across planes that stand above the noise: in the whole frame, and block by block.

For m planes of n samples of white noise, the squared singular values end at (sqrt(m) + sqrt(n))^2
(Marchenko and Pastur). What lies beyond is the scene's. A faint pattern that is smooth in space
shows best at the low frequencies alone, so those are searched too.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage, special

from solvers.noise.spectrum import WHITE, Spectrum
from solvers.result import Array, Shape

# The sides of a block, by its number of axes. Blocks overlap by half within a plane. Sides of 8
# lost 1.2 dB on movies that flow, and gained nothing on still ones.
_SIDES = {0: (1, 1, 1), 1: (256, 256, 256), 2: (16, 16, 16), 3: (4, 8, 8)}
# The shares of the frequencies that are searched in turn, each counted from the lowest. A pattern
# that is first found among few is too rough, and its error passes for another.
_SCALES = (1 / 4, 1, 1 / 16)
# How often noise alone may pass for something that a single plane adds to a block.
_CHANCE = 1e-5
# In standard errors: a plane takes part in a pattern, or the other planes together do.
_SIGNIFICANT = 3.0


def principal_axes(planes: Array) -> Array:
    """Columns across the planes, the strongest first, that hold what stands above white noise."""
    cosines = fft.dctn(planes, axes=(1, 2, 3), norm="ortho").reshape(len(planes), -1)
    cosines[:, 0] = 0
    none = np.empty((len(planes), 0))
    basis = _above_noise(cosines[:, _by_frequency(planes.shape[1:])], none, is_sparse=False)
    parts = basis.T.astype(cosines.dtype) @ cosines
    return np.asarray(basis @ np.linalg.eigh(_gram(parts))[1][:, ::-1])


def leave_shared(
    planes: Array,
    variances: Array,
    common: Array | None,
    spectrum: Spectrum = WHITE,
    check_cancel: Callable[[], object] = lambda: None,
) -> tuple[Array, Array]:
    """The noise that can be told from the scene, and the share of its variance that stays.

    Each block is projected on the patterns that it shows, beside the `common` one if there is any.
    That mixes no neighbours, so the noise that stays has the `spectrum` that it had.
    """
    count, *shape = planes.shape
    sides = np.minimum(_SIDES[sum(n > 1 for n in shape)], shape)
    steps = [sides[0], *(sides[1:] + 1) // 2]
    window = math.prod(np.ix_(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in sides)))
    order, colour = _by_frequency(tuple(sides)), spectrum.on_cosines(tuple(sides)) ** 0.5
    noise, kept, total = np.zeros_like(planes), np.zeros_like(planes), np.zeros(shape, planes.dtype)
    firsts = (
        sorted({*range(0, n - s, d), n - s}) for n, s, d in zip(shape, sides, steps, strict=True)
    )
    for number, corner in enumerate(itertools.product(*firsts)):
        if not number % 256 and check_cancel():
            return np.zeros_like(noise), np.ones_like(kept)
        box = (slice(None), *map(slice, corner, corner + sides))
        # The variance is taken for a factor for each plane times one for each place. Dividing by
        # those leaves the number of patterns as it is.
        by_plane = variances[box].mean(axis=(1, 2, 3), keepdims=True, dtype=float) ** 0.5
        by_place = np.mean(variances[box] / by_plane**2, axis=0) ** 0.5
        block = planes[box] / by_plane
        cosines = fft.dctn(block / by_place, axes=(1, 2, 3), norm="ortho") / colour
        seed = np.empty((count, 0)) if common is None else common[:, None] / by_plane[:, 0, 0]
        seed = seed / np.linalg.norm(seed, axis=0)
        basis = _above_noise(cosines.reshape(count, -1)[:, order], seed, is_sparse=True)
        # Where many patterns stand above the noise, more lie just below it. With half of all, no
        # plane is changed; without this, wandering particles lost 1.3 dB.
        sure = max(1 - 2 * (basis.shape[1] - seed.shape[1]) / max(count - 1, 1), 0)
        removal = sure * (np.eye(count) - basis @ basis.T)
        noise[box] += window * by_plane * np.tensordot(removal, block, 1)
        kept[box] += window * np.sum((np.eye(count) - removal) ** 2, axis=1)[:, None, None, None]
        total[box[1:]] += window
    noise /= total
    # A block is too small to notice a slight change of a wide area, so each plane keeps its own.
    noise -= ndimage.gaussian_filter(noise, (0, *sides // 2), truncate=2.5)
    return noise, np.divide(kept, total, out=kept)


def _above_noise(cosines: Array, basis: Array, is_sparse: bool) -> Array:
    """`basis`, with the further patterns that these rows show. The lowest frequencies are first.

    If they may be `sparse`, patterns are sought that only a few planes take part in.
    """
    for share in _SCALES:
        length, free = max(round(share * cosines.shape[1]), 1), len(basis) - basis.shape[1]
        if not free:
            break
        gram = _gram(cosines[:, :length])
        powers, patterns = np.linalg.eigh(_outside(basis, _outside(basis, gram).T))
        edge = (length**0.5 + free**0.5) ** 2
        # Noise passes the edge by twice Tracy and Widom's scale in one case of a hundred.
        found = powers > edge + 2 * edge**0.5 * (length**-0.5 + free**-0.5) ** (1 / 3)
        powers, patterns = powers[found], patterns[:, found]
        for pattern, power in zip(patterns.T, powers, strict=True):
            pattern[...] = _confined(pattern * power**0.5, basis) if is_sparse else pattern
        basis = _joined(basis, patterns)
        if is_sparse:
            left = np.diag(_outside(basis, _outside(basis, gram).T))
            basis = _joined(basis, np.eye(len(basis))[:, left > special.chdtri(length, _CHANCE)])
    return basis


def _confined(loading: Array, basis: Array) -> Array:
    """A pattern, whose entries have errors of 1, without the planes that only have noise in it.

    A flash then leaks into no other frame. Any multiple of `basis` may be added to the pattern.
    """
    is_quiet = np.abs(loading) < max(_SIGNIFICANT, np.abs(loading).max() / 4)
    if not (count := is_quiet.sum() - basis.shape[1]) > 0 or is_quiet.all():
        return loading
    level = loading - basis @ np.linalg.lstsq(basis[is_quiet], loading[is_quiet])[0]
    is_noise = np.sum(level[is_quiet] ** 2) < count + _SIGNIFICANT * (2 * count) ** 0.5
    return np.where(is_quiet, 0, level) if is_noise else loading


def _joined(basis: Array, patterns: Array) -> Array:
    if not patterns.size:
        return basis
    new = _outside(basis, patterns / np.linalg.norm(patterns, axis=0))
    directions, lengths, _ = np.linalg.svd(new, full_matrices=False)
    return np.hstack([basis, directions[:, lengths > 1e-3]])


def _outside(basis: Array, columns: Array) -> Array:
    return np.asarray(columns - basis @ (basis.T @ columns))


def _gram(rows: Array) -> Array:
    """In double precision, since the scene's power may be a billion times the noise's."""
    pieces = (piece.astype(float) for piece in np.array_split(rows, rows.size >> 21 | 1, axis=1))
    return np.asarray(sum(piece @ piece.T for piece in pieces))


def _by_frequency(shape: Shape) -> Array:
    squares = sum(np.ix_(*((np.arange(n, dtype=np.float32) / n) ** 2 for n in shape)))
    return np.argsort(np.ravel(squares), kind="stable")
