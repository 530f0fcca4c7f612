"""Samples small blocks of an image, and measures their power in bands of frequency."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from solvers.compute.filling import fill_missing
from solvers.result import Array, Shape

FREQUENCIES = (np.arange(48) + 0.5) / 96
"""Where a spectrum is evaluated along each axis, to see what it gives in the bands."""

# The blocks that are looked at, and those kept for each colour. More change sigma by under 0.5 %.
_CANDIDATES, _MOST, FEWEST = 3000, 400, 6
# The sides to try, in an image and in a signal; and the cosines at which the bands meet.
_SIDES = {2: (16, 8, 4), 1: (64, 32, 16)}
_EDGES = (0, 1, 2, 3, 5, 8, 12, 16, 23, 32, 42, 53, 64)
# A block may have this share of its samples filled in, or at the least or greatest value.
_MOST_FILLED, _MOST_CLIPPED = 0.02, 0.1
# A step whose square is above this share of a block's variance is taken for a whole photon.
_WHOLE_PHOTON = 0.3
# A sample that is this many typical steps beyond all its neighbours is a hot or a dead pixel.
_SPIKE = 6.0
# The share of neighbours that may tie, unless their squared steps are this many variances. White
# noise gives 2.
_MOST_TIED, _ROUGH = 0.5, 1.5
# Levels are sorted into this many groups, of which the rare ones get more than their share.
_GROUPS = 6


class Bands(NamedTuple):
    """The bands along one side of a block.

    Attributes:
        members: Bands by cosines: 1 where a band has that cosine.
        response: Bands by `frequencies`: the weights that give each band's power from a spectrum.
    """

    cosines: Array
    members: Array
    frequencies: Array
    response: Array


@dataclass(frozen=True)
class Blocks:
    """Blocks that are not drawn or clipped, without their spikes.

    Attributes:
        samples: Blocks by colours, Y and X.
        overlap: How many blocks a sample is in, on average.
    """

    samples: Array
    overlap: float

    @property
    def window(self) -> Shape:
        return self.samples.shape[2:]

    @functools.cached_property
    def levels(self) -> Array:
        return np.asarray(self.samples.mean(axis=(1, 2, 3)))

    @functools.cached_property
    def coefficients(self) -> Array:
        rows, columns = map(bands, self.window)
        return np.asarray(rows.cosines @ self.samples @ columns.cosines.T)

    @property
    def counts(self) -> Array:
        """The cosines in each band. The first band, which is the block's mean, is left out."""
        rows, columns = map(bands, self.window)
        return np.outer(rows.members.sum(axis=1), columns.members.sum(axis=1)).ravel()[1:]

    def by_band(self, squares: Array) -> Array:
        """The mean in each band of what is given for each cosine."""
        rows, columns = map(bands, self.window)
        sums = rows.members @ squares @ columns.members.T
        return np.asarray(sums.reshape(*squares.shape[:-2], -1)[..., 1:] / self.counts)

    def response(self, spectra: Array) -> Array:
        """The power in each band of spectra that are given at `FREQUENCIES`."""
        rows, columns = map(bands, self.window)
        power = rows.response @ spectra @ columns.response.T
        return np.asarray(power.reshape(*spectra.shape[:-2], -1)[..., 1:])


@functools.cache
def bands(side: int) -> Bands:
    cosines, orders = fft.dct(np.eye(side), norm="ortho", axis=0), np.arange(side)
    edges = [edge for edge in _EDGES if edge < side] + [side]
    members = np.array([(a <= orders) & (orders < b) for a, b in itertools.pairwise(edges)], float)
    frequencies = FREQUENCIES if side > 1 else np.zeros(1)
    response = members @ np.abs(cosines @ np.exp(2j * np.pi * np.outer(orders, frequencies))) ** 2
    return Bands(cosines, members, frequencies, response / response.sum(axis=1, keepdims=True))


def sample_blocks(colours: Sequence[Array], seen: Array | None, unit: float) -> Blocks | None:
    """The same blocks of each volume over `unit`, as large as the gaps allow. None if too few."""
    shape = colours[0].shape
    is_wide = [n >= _SIDES[2][-1] for n in shape[1:]]
    for side in _SIDES.get(sum(is_wide), ()):
        window = tuple(side if wide else 1 for wide in is_wide)
        if np.less(shape[1:], window).any() or math.prod(shape) < FEWEST * math.prod(window):
            continue
        samples = (_cut(colours, seen, window) / unit).clip(-1e30, 1e30)
        if len(samples) >= FEWEST and len(samples := samples[_are_sound(samples)]) >= FEWEST:
            samples = _despiked(samples[_from_all_levels(samples)[: _MOST * len(colours)]])
            return Blocks(samples, max(samples[:, 0].size / math.prod(shape), 1))
    return None


def stretched(levels: Array, samples: Array) -> Array:
    """Levels from 0 to 1, on a scale that gives the dark ones more room if most are dark."""
    light = levels - levels.min()
    logs = np.log1p(light / (np.quantile(light, 0.25) + samples.std(axis=(1, 2, 3)).min() / 2))
    return np.asarray(logs / (logs.max() or 1))


def _cut(colours: Sequence[Array], seen: Array | None, window: Shape) -> Array:
    def grid(volume: Array) -> Array:
        views = sliding_window_view(volume, window, (1, 2))
        return np.asarray(views[:, :: -(-window[0] // 2), :: -(-window[1] // 2)])

    count = math.prod(extent := grid(colours[0]).shape[:3])
    picks = np.random.default_rng(0).choice(count, min(count, _CANDIDATES), replace=False)
    places = np.unravel_index(picks, extent)
    samples = np.stack([grid(volume)[places] for volume in colours], axis=1, dtype=float)
    if seen is None:
        return samples
    known = grid(seen)[places] > 0
    is_whole = known.mean(axis=(1, 2)) >= 1 - _MOST_FILLED
    samples, known = samples[is_whole], known[is_whole]
    if not known.all():
        # Blocks are laid side by side, which the fill of a lone sample hardly notices.
        mask = known.reshape(1, -1, window[1])
        for own in samples.swapaxes(0, 1):
            own[...] = fill_missing(np.where(mask, own.reshape(mask.shape), 0), mask).reshape(
                own.shape
            )
    return samples


def _are_sound(samples: Array) -> Array:
    rows = samples.reshape(len(samples), -1)
    squares = (rows - rows.mean(axis=1, keepdims=True)) ** 2
    steps = np.diff(samples, axis=3 if samples.shape[3] > 1 else 2).reshape(len(rows), -1) ** 2
    # Without noise, neighbours tie. They also do between lone photons, which are rough.
    is_rough = steps.mean(axis=1) > _ROUGH * squares.mean(axis=1)
    sound = is_rough | (np.mean(steps == 0, axis=1) < _MOST_TIED)
    for extreme in (rows.max(), rows.min()):
        is_there = rows == extreme
        piled = sound & is_there.any(axis=1)
        if np.mean(is_there[piled], axis=1).max(initial=0) > _MOST_CLIPPED:
            # Where photons are few, zeros pile up too, but all values are whole photons apart.
            gap = np.unique(np.abs(rows[piled] - extreme))[1]
            is_photon = gap**2 > _WHOLE_PHOTON * np.median(squares[piled].mean(axis=1))
            clipped = np.mean(is_there, axis=1) > _MOST_CLIPPED
            if not is_photon and np.count_nonzero(sound & ~clipped) >= FEWEST:
                sound &= ~clipped
    return np.asarray(sound)


def _despiked(samples: Array) -> Array:
    around = []
    for axis in (axis for axis in (2, 3) if samples.shape[axis] > 1):
        places = np.pad(np.arange(samples.shape[axis]), 1, "reflect")
        around += [samples.take(places[2:], axis), samples.take(places[:-2], axis)]
    step = np.median(np.abs(samples - around[-1]), axis=(2, 3), keepdims=True)
    beyond = np.abs(samples - samples.clip(np.min(around, axis=0), np.max(around, axis=0)))
    # Between lone photons the typical step is 0.
    return np.where((beyond > _SPIKE * step) & (step > 0), np.mean(around, axis=0), samples)


def _from_all_levels(samples: Array) -> Array:
    groups = (stretched(samples.mean(axis=(1, 2, 3)), samples) * (_GROUPS - 0.01)).astype(int)
    members = groups[:, None] == np.arange(_GROUPS)
    turns = (np.cumsum(members, axis=0) / np.sqrt(members.sum(axis=0) + 1))[members]
    return np.argsort(turns, kind="stable")
