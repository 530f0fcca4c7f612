"""Finds samples that no blurred scene could have given: hot pixels, tracks, saturation, borders.

They are sharper than the PSF allows, so a deconvolution can only fit them by ringing. The
thresholds were set by trial; the block size affects only speed.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from solvers.channel import Channel
from solvers.compute.jit import inlined, kernel
from solvers.estimation.faults.spectra import find_cosmic_spikes
from solvers.estimation.faults.tracks import find_tracks
from solvers.estimation.noise.estimate import CLEAN
from solvers.noise.model import Noise
from solvers.parallel import blocks, each
from solvers.psf.resampling import is_symmetric
from solvers.result import Array

# In standard deviations: how far a spike stands out, and how steeply a plateau ends along much
# of its shore; a blank ends in a cliff all round.
_SPIKE, _STEEP, _CLIFF = 6.0, 3.0, 10.0
_SHEER = 0.9
# A real PSF may be sharper than the given one, by this factor and this share of its peak.
_SHARPER, _SLACK = 1.5, 0.15
# Beyond this share of the samples, spikes or tracks are the scene's own.
_MOST_SPIKES, _MOST_TRACKS = 0.01, 0.03
# With no PSF, a spike must be this share of the whole range of its neighbourhood.
_UNBLURRED_SHARPNESS = 0.7
_SMALLEST_PLATEAU = 4
_WIDEST_RIM = 31
_BLOCK = 1 << 18
_IN_PLANE = np.ones((1, 3, 3), bool)


def find_faults(channel: Channel, insist: bool) -> Array:
    """Which of the seen samples to leave out, given the channel's noise."""
    data, seen, psf, noise = channel.data, channel.mask, channel.psf, channel.noise
    if not channel.is_blurred:
        faults = _unblurred_faults(data, seen, noise, insist)
        is_signal = max(data.shape) == data.size
        return find_cosmic_spikes(data, seen, noise, faults, insist) if is_signal else faults
    # Where photons are few, the least step is one of them, whatever the estimate of the noise.
    steps = np.abs(np.diff(data.reshape(-1)[:_BLOCK]))
    coarse = replace(
        noise, sigma=max(noise.sigma, steps.min(where=steps > 0, initial=steps.max(initial=0)) / 2)
    )
    faults = _spikes(data, seen, _sharpness(psf.astype(data.dtype), data.shape), noise)
    tracks = find_tracks(data, seen & ~faults, coarse, psf)
    if tracks.any() and not is_symmetric(psf):
        # Camera shake draws every point out into a track, so a fault must outshine the scene too.
        tracks = _marks_above(tracks, data, float(np.quantile(data[seen & ~tracks], 0.999)))
    faults |= tracks & (tracks.mean() <= _MOST_TRACKS)
    seen = seen & ~faults
    extremes = data.max(where=seen, initial=-np.inf), data.min(where=seen, initial=np.inf)
    for level in dict.fromkeys(map(float, (*extremes, 0))):
        plateau = (data == level) & seen & ~faults
        if np.count_nonzero(plateau) >= _SMALLEST_PLATEAU and _piles_up(data[seen], level):
            # Any other value can also turn up by chance, but not in solid patches.
            plateau = plateau if level in extremes else ndimage.binary_opening(plateau, _IN_PLANE)
            faults |= _rim(data, seen, plateau, level, psf, noise)
    return faults


def _piles_up(samples: Array, level: float) -> bool:
    """Whole numbers tie by chance, but then the next values are far more common."""
    distances = np.abs(samples - level)
    first = distances.min(where=distances > 0, initial=np.inf)
    second = distances.min(where=distances > first, initial=np.inf)
    ties, *others = (np.count_nonzero(distances == own) for own in (0, first, second))
    return bool(ties > min(others) / 2)


def blanks(volume: Array, faulty: Array) -> Array:
    """Of the samples at these flat indices, those in solid patches of zeros."""
    zeros = np.zeros(volume.shape, bool)
    zeros.flat[faulty] = volume.flat[faulty] == 0
    return ndimage.binary_opening(zeros, _IN_PLANE) if zeros.any() else zeros


def _unblurred_faults(data: Array, seen: Array, noise: Noise, insist: bool) -> Array:
    """With no PSF to say how sharp the scene can be, a fault must also lie outside its range.

    Unless the user chose to `insist`, spikes on an otherwise empty frame are taken for the scene.
    """
    spikes = _spikes(data, seen, _UNBLURRED_SHARPNESS, noise)
    tracks = find_tracks(data, seen & ~spikes, noise, np.ones((1, 1, 1)))
    tracks &= tracks.mean() <= _MOST_TRACKS
    if not (spikes.any() or tracks.any()):
        return spikes
    rest = data[seen & ~spikes & ~tracks]
    low, high = float(rest.min()), float(rest.max())
    faults = spikes & (insist | (data > high) | (data < low))
    faults |= _marks_above(tracks, data, high + (high - low) * (not insist))
    is_empty = rest.var() < 1.5 * noise.variance(rest).mean()
    is_stuck = np.count_nonzero(faults) > 2 and np.ptp(data[faults]) == 0
    return faults & (insist or is_stuck or not is_empty)


def _marks_above(marks: Array, data: Array, level: float) -> Array:
    """Those of the connected `marks` that rise above `level` somewhere."""
    labels = ndimage.label(marks, np.pad(_IN_PLANE, [(1, 1), (0, 0), (0, 0)]))[0]
    return np.isin(labels, labels[marks & (data > level)])


def _sharpness(psf: Array, shape: tuple[int, ...]) -> float:
    """How far a point may stand out from its neighbours, as a share of its height."""
    planes = np.pad(psf, [(0, 0), *((int(n > 1),) * 2 for n in shape[1:])])
    peaks = np.maximum(planes.max(axis=(1, 2)), 0.1 * np.abs(planes).max())
    return float(_SHARPER * (_prominence(planes).max(axis=(1, 2)) / peaks).max() + _SLACK)


def _spikes(data: Array, seen: Array, sharpness: float, noise: Noise) -> Array:
    """Samples that stand further above or below their neighbours than a point source would."""
    faults = np.zeros(data.shape, bool)
    if sharpness >= 1 or max(data.shape[1:]) < 5:
        return faults
    height = _prominence(data)
    # Where photons are few, the least step is one of them, whatever the estimate of the noise.
    sample = height.reshape(-1)[:: height.size // _BLOCK | 1]
    floor = _SPIKE * max(noise.sigma, sample.min(where=sample > 0, initial=np.inf))
    z, y, x = (index[:, None, None] for index in np.nonzero(height > floor))
    if z.size > 10 * _MOST_SPIKES * data.size:
        return faults
    dy, dx = np.ogrid[-2:3, -2:3]
    window = z, np.clip(y + dy, 0, data.shape[1] - 1), np.clip(x + dx, 0, data.shape[2] - 1)
    values, place = data[window], (z.ravel(), y.ravel(), x.ravel())
    allowed = _SPIKE * np.sqrt(noise.variance(values.max(axis=(1, 2))))
    allowed += sharpness * np.ptp(values, axis=(1, 2))
    found = (height[place] > allowed) & seen[window].all(axis=(1, 2))
    faults[place] = found & (found.sum() <= max(_MOST_SPIKES * data.size, 1))
    return faults


def _rim(data: Array, seen: Array, plateau: Array, level: float, psf: Array, noise: Noise) -> Array:
    """The part of a clipped plateau that the blur links to other samples.

    Further in, a flat scene explains it, and holds the result there at its level. But zeros with a
    cliff all round are a blank, which has no data anywhere.
    """
    shore = data[ndimage.binary_dilation(plateau, _IN_PLANE) & ~plateau & seen]
    spread = float(data.reshape(-1)[:: data.size // _BLOCK | 1].std())
    # Without noise, a plateau may be the scene's own.
    if not shore.size or noise.variance(np.array(level)) <= (1.5 * CLEAN * spread) ** 2:
        return np.zeros_like(plateau)
    # Samples also tie where they take few values, as photon counts in the dark do.
    steps = np.abs(shore - level)
    deviations = np.sqrt(noise.variance(np.maximum(shore, level)))
    usual = np.maximum(deviations, steps.min() * (steps.min() < 0.25 * spread))
    if np.mean(steps > _STEEP * usual) < 0.25:
        return np.zeros_like(plateau)
    if level == 0 and np.mean(steps > _CLIFF * usual) > _SHEER:
        return plateau
    other = seen & (np.abs(data - level) > _SPIKE * np.sqrt(noise.variance(data)))
    return plateau & ndimage.maximum_filter(other, np.minimum(psf.shape, _WIDEST_RIM))


def _prominence(volume: Array) -> Array:
    """How far each sample lies beyond all its neighbours in the plane, or all but one of eight."""
    out, (depth, height, width) = np.empty_like(volume), volume.shape
    strips = blocks(height, _BLOCK // (depth * width))
    each(lambda rows: _stand_out(volume, rows.start, rows.stop, out), strips)
    return out


@kernel
def _stand_out(volume: Array, first: int, last: int, out: Array) -> None:
    depth, height, width = volume.shape
    for z in range(depth):
        for y in range(first, last):
            is_inside = 0 < y < height - 1 and width > 2
            for x in range(0, width, width - 1 if is_inside else 1):
                out[z, y, x] = _beyond_all(volume[z], y, x)
            if is_inside:
                _beyond_seven(volume[z, y - 1], volume[z, y], volume[z, y + 1], out[z, y])


@inlined
def _beyond_all(plane: Array, y: int, x: int) -> float:
    top, bottom = -np.inf, np.inf
    for row in range(max(y - 1, 0), min(y + 2, plane.shape[0])):
        for column in range(max(x - 1, 0), min(x + 2, plane.shape[1])):
            if row != y or column != x:
                top, bottom = max(top, plane[row, column]), min(bottom, plane[row, column])
    return float(max(plane[y, x] - top, bottom - plane[y, x], 0))


@inlined
def _beyond_seven(above: Array, line: Array, below: Array, out: Array) -> None:
    for x in range(line.size - 2):
        top = low = max(line[x], line[x + 2])
        high = bottom = min(line[x], line[x + 2])
        for step in range(6):
            value = above[x + step] if step < 3 else below[x + step - 3]
            top, high = max(top, value), max(high, min(top, value))
            bottom, low = min(bottom, value), min(low, max(bottom, value))
        out[x + 1] = max(line[x + 1] - high, low - line[x + 1], line.dtype.type(0))
