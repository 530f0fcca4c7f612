"""How likely an image is under a PSF, with the scene unknown.

Each small patch is taken to show one kind of thing at some contrast: points, texture, or an edge or
a line in some direction. Each kind has a known spectrum, so under a given PSF the patch's
periodogram has Whittle's likelihood. Averaging over kinds and contrasts leaves that of the PSF.
Unlike the misfit of a deconvolution, it falls when the PSF is too wide.
"""

import functools
import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from solvers.channel import Channel
from solvers.compute.filling import fill_missing
from solvers.operators import spectra
from solvers.result import Array, Shape

# The side of a patch in a plane and in a stack, and how many are used: the most detailed of a
# larger number. Larger or more patches cost time, and did no better in the field trial.
_SIDE, _DEEP_SIDE, _MOST, _CANDIDATES = 24, 16, 120, 1000
_DIRECTIONS = 12
# Contrasts are tried in steps of this logarithm of the power.
_CONTRAST_STEP = 0.5
# No model of a patch is trusted further below its strongest frequency than this.
_DYNAMIC_RANGE = 1e-5
# A patch's noise may be this many times the variance that was estimated.
_NOISES = np.array([1, 3], np.float32)
# A patch is left out if more than this share of it is filled in, or if the errors of that are this
# many times its noise's variance.
_MOST_MISSING, _MOST_FILLING = 0.05, 10.0
# A patch shows a point if its largest square is this many times the mean, for each axis. It counts
# if the window leaves it this share of its energy; any other patch needs half of that.
_POINT, _CENTRAL = 4.0, 0.9


class PatchSpectra:
    """The periodograms of a channel's most detailed patches, over their noise.

    Attributes:
        count: How many patches there are. With none, nothing can be asked.
        overlap: How many of them a sample is in, on average.
    """

    def __init__(self, channel: Channel, side: int = _SIDE) -> None:
        side = _DEEP_SIDE if channel.mixes_planes else side
        sides = [
            min(n, side) if m > 1 else 1
            for n, m in zip(channel.data.shape, channel.psf.shape, strict=True)
        ]
        self._shape = shape = tuple(sides)
        window, axes = spectra.taper(shape).astype(np.float32), (1, 2, 3)
        places = _places(channel, shape)
        patches = sliding_window_view(channel.data, shape)[places]
        filling = np.zeros(len(patches))
        if channel.weights is not None:
            seen = sliding_window_view(channel.weights, shape)[places] > 0
            patches, filling = _filled(patches, seen, window)
        variance = np.sum(channel.noise.variance(patches) * window**2, axes)
        patches = patches - np.sum(patches * window, axes, keepdims=True) / window.sum()
        # The window would narrow a point on its slope, so a point counts only where it is central.
        energy = np.mean(patches**2, axes)
        is_point = (
            np.max(patches**2, axes, initial=0) > _POINT ** sum(n > 1 for n in shape) * energy
        )
        central = (
            np.sum((patches * window) ** 2, axes)
            >= np.where(is_point, _CENTRAL, _CENTRAL / 2) * energy
        )
        central &= filling < _MOST_FILLING * variance
        power = np.abs(fft.rfftn((patches * window)[central], axes=axes)[:, _band(shape)]) ** 2
        power = (power / np.maximum((variance + filling)[central, None], 1e-14)).astype(np.float32)
        most_detailed = np.argsort(-np.log1p(power).sum(axis=1), kind="stable")[:_MOST]
        self._power = power[most_detailed]
        self._grain = channel.noise.spectrum.on_fourier(shape)[_band(shape)].astype(np.float32)
        self.count = len(most_detailed)
        cells = {
            tuple(corner) for corner in (np.transpose(places)[central][most_detailed] * 2 // shape)
        }
        self.overlap = max(self.count / max(len(cells), 1), 1.0)
        peaks = self._power.max(axis=1, initial=1.0)
        logs = np.arange(
            math.log(max(peaks.min(initial=1e30) / 8, 1)),
            math.log(2 * peaks.max(initial=1)),
            _CONTRAST_STEP,
        )
        self._contrasts = np.exp(logs).astype(np.float32)

    def likelihoods(self, psf: Array, own_blur: float = 0.0) -> Array:
        """Each patch's log likelihood, if the scene has a Gaussian blur of sigma `own_blur`.

        Each row is for a sort of scene. The first allows every kind, and the second all but points
        and thin lines. The third has only points, and the fourth only bodies.
        """
        kinds, is_broad, lags, squares = _kinds(self._shape)
        axes, padded = (1, 2, 3), lags.shape
        passed = spectra.otf(psf, padded) ** 2 * np.exp(-((2 * np.pi * own_blur) ** 2) * squares)
        # The window mixes each frequency with its neighbours.
        covariances = fft.irfftn(kinds * passed.astype(np.float32), padded, axes=axes)
        expected = fft.rfftn(covariances * lags, axes=axes).real[:, ::2, ::2, ::2][
            :, _band(self._shape)
        ]
        expected = np.maximum(expected / expected.max(axis=1, keepdims=True), 0) + _DYNAMIC_RANGE
        models = expected[:, None, None] * self._contrasts[:, None, None] + np.outer(
            _NOISES, self._grain
        )
        models = models.reshape(-1, expected.shape[1])
        # Neighbouring frequencies of a tapered patch count about half.
        logs = -(self._power @ (1 / models).T + np.log(models).sum(axis=1)) / 2
        best = logs.max(axis=1)
        shares = np.exp(np.maximum(logs - best[:, None], -60))
        by_kind = shares.reshape(len(logs), len(kinds), -1).mean(axis=2)
        mixed = by_kind.mean(axis=1), by_kind[:, is_broad].mean(axis=1)
        return best + np.log([*mixed, by_kind[:, 0], by_kind[:, 2]], dtype=float)


def _filled(patches: Array, seen: Array, window: Array) -> tuple[Array, Array]:
    """The patches with their gaps filled, and the variance that the errors of that add to each."""
    variances = np.zeros(len(patches))
    sides = [min(n, 3) for n in window.shape]
    for index in np.flatnonzero(~seen.all(axis=(1, 2, 3))):
        patches[index] = filled = fill_missing(patches[index], seen[index])
        errors = ndimage.morphological_gradient(filled, sides) * window * ~seen[index]
        # Neighbouring errors add up, as in the flat top that fills a saturated star.
        variances[index] = max(np.sum(errors**2) / 9, np.sum(errors) ** 2 / 25)
    return patches, variances


def _places(channel: Channel, shape: Shape) -> tuple[Array, ...]:
    """The corners of patches from all over the channel, but for those with gaps."""
    lines = [
        np.arange(0, n - m + 1, max(m // 4, 1))
        for n, m in zip(channel.data.shape, shape, strict=True)
    ]
    total = math.prod(map(len, lines))
    count = min(total, _CANDIDATES * 576 // max(math.prod(shape), 576))
    picks = np.sort(np.random.default_rng(0).choice(total, count, replace=False))
    indices = np.unravel_index(picks, tuple(map(len, lines)))
    places = tuple(line[index] for line, index in zip(lines, indices, strict=True))
    if channel.weights is None:
        return places
    gaps = sliding_window_view(channel.weights, shape)[places] == 0
    return tuple(corner[gaps.mean(axis=(1, 2, 3)) <= _MOST_MISSING] for corner in places)


def _frequencies(shape: Shape) -> tuple[Array, ...]:
    return np.ix_(fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]))


@functools.lru_cache(8)
def _band(shape: Shape) -> Array:
    """The frequencies to use: clear of the mean that was taken off, and no finer than Nyquist's."""
    frequencies = _frequencies(shape)
    cycles = sum((f * n) ** 2 for f, n in zip(frequencies, shape, strict=True))
    return np.asarray((cycles > 1.9**2) & (sum(f**2 for f in frequencies) <= 0.25))


@functools.lru_cache(8)
def _kinds(shape: Shape) -> tuple[Array, Array, Array, Array]:
    """The kinds' spectra, which kinds are broad, the window's lags and the squared frequency."""
    padded, rank = tuple(2 * n if n > 1 else 1 for n in shape), sum(n > 1 for n in shape)
    frequencies = _frequencies(padded)
    squares = np.asarray(sum(f**2 for f in frequencies))
    softened = squares + (0.5 / max(shape)) ** 2
    # Points, texture, and bodies with sharp surfaces.
    kinds = [softened ** (-slope / 2) for slope in (0, 2, rank + 1)]
    live = [f for f, n in zip(frequencies, shape, strict=True) if n > 1]
    if rank == 2:
        for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
            across = (live[0] * math.sin(angle) + live[1] * math.cos(angle)) ** 2
            ridge = (1 + across / (0.012**2 + softened * (0.3 * np.pi / _DIRECTIONS) ** 2)) ** -2
            kinds += [ridge / softened**1.5, ridge / softened**0.5]
    elif rank == 3:
        # Sheets seen from all sides, and filaments along the axes and the diagonals of the faces.
        kinds.append(softened**-0.5)
        for heading in itertools.product((-1, 0, 1), repeat=3):
            if heading > (0, 0, 0) and not all(heading):
                along = sum(h * f for h, f in zip(heading, live, strict=True)) ** 2 / np.dot(
                    heading, heading
                )
                kinds.append(np.exp(-along / (0.003 + 0.1 * squares)))
    lags = fft.irfftn(np.abs(fft.rfftn(spectra.taper(shape), padded)) ** 2, padded)
    is_broad = np.arange(len(kinds)) > 0
    is_broad[4::2] &= rank != 2
    return np.array(kinds, np.float32), is_broad, lags.astype(np.float32), squares
