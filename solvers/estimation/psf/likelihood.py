"""The likelihood of a PSF of any size, from the spectra of patches at several scales."""

from dataclasses import replace

import numpy as np

from solvers.channel import Channel
from solvers.estimation.psf.patch_spectra import PatchSpectra
from solvers.noise.spectrum import WHITE
from solvers.psf.resampling import stretch
from solvers.result import Array

# A patch of this side tells defocus from a Gaussian up to a radius of about 8 samples. For a blur
# with a larger standard deviation than this, the data are binned.
_SIDE, _WIDEST = 32, 4.0
# A binned copy with a shorter side than the last figure has too few patches to have a say.
_BINNINGS, _SMALLEST = (1, 2, 4, 8), 72
# The sigma of a sharp scene's edges. On Set12 it reads from 0.35 to 0.59, with a median of 0.46.
_OWN_BLUR = 0.42
# A camera sharpens, compresses and aliases, and its blur varies over the frame. No PSF explains a
# photograph more closely than about this share of its spread.
_MODEL_ERROR = 0.04


class BlurLikelihood:
    """Scores PSFs for one channel, whose operator says only along which axes they blur.

    Attributes:
        independent: About how many independent patches the scores rest on.
        is_extended: Whether the scene is taken to have slightly soft edges, and no points.
    """

    def __init__(self, channel: Channel, is_extended: bool) -> None:
        least = _MODEL_ERROR * float(channel.seen[:: channel.seen.size >> 18 | 1].std())
        noise = replace(channel.noise, sigma=max(channel.noise.sigma, least * is_extended))
        self._channel, self.is_extended = replace(channel, noise=noise), is_extended
        self._spectra: dict[int, PatchSpectra] = {}
        self._binned_axes = (np.array(channel.psf.shape) > 1) & [False, True, True]
        shortest = min(np.array(channel.data.shape)[self._binned_axes], default=0)
        self._binnings = [b for b in _BINNINGS if b == 1 or shortest >= _SMALLEST * b]
        self.independent = self._patches(1).count / self._patches(1).overlap

    @property
    def widest(self) -> float:
        """The largest standard deviation of a PSF that can be judged."""
        return 1.25 * _WIDEST * self._binnings[-1]

    def binning_for(self, deviation: float) -> int:
        """The finest scale that resolves a PSF with this standard deviation."""
        return next((b for b in self._binnings if deviation <= _WIDEST * b), self._binnings[-1])

    def at(self, psf: Array, binning: int) -> float:
        """The log likelihood at one scale, as if that had as many patches as the finest."""
        return float(self._by_patch(psf, binning).mean()) * self.independent

    def up_to(self, psf: Array, binning: int) -> float:
        """The mean over all scales as far as this one."""
        return float(np.mean([self.at(psf, b) for b in self._binnings if b <= binning]))

    def need_for_points(self, psf: Array) -> float:
        """How much likelier a patch is, on average, if the scene may hold points and thin lines."""
        if not self._patches(1).count:
            return 0.0
        with_points, without = self._patches(1).likelihoods(psf)[:2].mean(axis=1)
        return float(with_points - without)

    def _by_patch(self, psf: Array, binning: int) -> Array:
        patches = self._patches(binning)
        if not patches.count:
            return np.zeros(1)
        psf = stretch(psf, np.where(self._binned_axes, 1 / binning, 1))
        rows = patches.likelihoods(psf, _OWN_BLUR * self.is_extended / binning)
        return np.asarray(rows[int(self.is_extended)])

    def _patches(self, binning: int) -> PatchSpectra:
        if binning not in self._spectra:
            sides = np.where(self._binned_axes, binning, 1)
            self._spectra[binning] = PatchSpectra(_binned(self._channel, sides), _SIDE)
        return self._spectra[binning]


def _binned(channel: Channel, sides: Array) -> Channel:
    if (count := int(sides.prod())) == 1:
        return channel
    shape = channel.data.shape // sides

    def sums(volume: Array) -> Array:
        whole = volume[tuple(map(slice, shape * sides))]
        return np.asarray(whole.reshape(np.ravel([shape, sides], "F")).sum((1, 3, 5), np.float32))

    seen, noise = sums(channel.mask), channel.noise
    share = min(noise.coarse_power(channel.data.shape) / count, 1)
    return replace(
        channel,
        data=sums(channel.data) / np.maximum(seen, 1),
        weights=None if channel.weights is None else (seen > count / 2).astype(np.float32),
        noise=replace(
            noise, sigma=noise.sigma * share**0.5, gain=noise.gain * share, spectrum=WHITE
        ),
    )
