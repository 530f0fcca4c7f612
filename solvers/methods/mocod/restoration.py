"""Denoises and fills in a volume with a dictionary. Its noise has standard deviation 1 here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from solvers.compute.plate import bend
from solvers.methods.mocod.coding import BLOCK, Coder, Rule
from solvers.noise.spectrum import Spectrum
from solvers.noise.whitening import coloured
from solvers.priors import group_filter
from solvers.priors.group_filter import USUAL_GROUP, Grouping
from solvers.priors.patch_groups import code_groups
from solvers.priors.patches import Patches
from solvers.result import Array, Shape

# These were set by trial, except for the block of groups, which affects only speed.
_CODING_STRIDE = 2
_GROUP_STRIDE = 5
_GROUP_BLOCK = 64
_HALVINGS, _PATCHES_TO_HALVE = 2, 6
# The smaller volume's noise is taken to be this factor stronger than white noise would be.
_COARSE_MARGIN = 1.04
# The width of the Gaussian below whose frequencies the smaller volume's estimate takes over.
_CROSSOVER = 2.0
_COARSE_ROUNDS = 3
_FILLING_PASSES = 8
# Filling treats the guesses as noisy: from the first of these shares of the data's spread, down to
# the second.
_FILLING_NOISE = (0.5, 0.08)
# Slopes that run on freely overshoot in a photograph. So the first guess has this tension, and only
# so many of the last passes follow slopes. The benchmark `mocod.gaps` measures both kinds of scene.
_TENSION, _SLOPED_PASSES = 0.3, 4


@dataclass(frozen=True)
class Restorer:
    """`rounds` of the group filter follow the coding. With none, groups are coded once."""

    atoms: Array
    rule: Rule
    shape: Shape
    groups: bool
    rounds: int = 0
    is_lapse: bool = False
    group_size: int = USUAL_GROUP

    def restore(
        self,
        volume: Array,
        seen: Array | None,
        spectra: Sequence[Spectrum],
        interrupt: Callable[[float], bool],
    ) -> Array:
        """`volume` holds a first guess wherever `seen` is false, and is overwritten there.

        The noise of its channels has these `spectra`. Only once it has no gaps can it be whitened.
        """
        first = 0.0 if seen is None else _FILLING_PASSES / (_FILLING_PASSES + 1)
        if seen is not None:
            self._fill(volume, seen, lambda done: interrupt(first * done))
            if interrupt(first):
                return volume
        white, halvings = coloured(volume, spectra, -1), _HALVINGS * self.groups
        estimate = self._denoise_by_scale(
            white, 1.0, halvings, lambda done: interrupt(first + (1 - first) * done)
        )
        return coloured(estimate, spectra)

    def _fill(self, volume: Array, seen: Array, interrupt: Callable[[float], bool]) -> None:
        """Denoise ever more gently, and put the known samples back each time.

        What denoising took from the samples around a gap, it also took from within. So in the last
        passes that loss is continued into the gaps, and given back.
        """
        levels = np.geomspace(*_FILLING_NOISE, _FILLING_PASSES) * float(volume.std())
        self._bend(volume, seen, _TENSION, partial(interrupt, 0.0))
        for index, level in enumerate(levels.clip(1).tolist()):

            def report(done: float, index: int = index) -> bool:
                return interrupt((index + done) / len(levels))

            estimate = replace(self, rounds=0)._denoise(volume, level, report)
            loss = (volume - estimate) * seen
            if index >= len(levels) - _SLOPED_PASSES:
                self._bend(loss, seen, 0.0, partial(report, 1.0))
            np.add(estimate, loss, out=volume, where=~seen)
            if report(1.0):
                return

    def _bend(self, volume: Array, seen: Array, tension: float, stop: Callable[[], bool]) -> None:
        for place in np.ndindex(volume.shape[: 1 + self.is_lapse]):
            bend(volume[place], seen[place], tension, stop)

    def _denoise_by_scale(
        self, volume: Array, sigma: float, halvings: int, interrupt: Callable[[float], bool]
    ) -> Array:
        """Patches cannot tell noise that is coarser than they are from signal. So the lowest
        frequencies come from denoising the volume again at half its size."""
        axes = [a for a in (1, 2, 3) if 1 < self.shape[a] <= volume.shape[a] / _PATCHES_TO_HALVE]
        if not (halvings and axes):
            return self._denoise(volume, sigma, interrupt)
        estimate = self._denoise(volume, sigma, lambda done: interrupt(0.75 * done))
        if interrupt(0.75):
            return estimate
        # Scaled so that the smaller volume's noise is as strong as this one's.
        factor = math.sqrt(2 ** len(axes)) / _COARSE_MARGIN
        smaller = replace(self, rounds=min(self.rounds, _COARSE_ROUNDS), group_size=USUAL_GROUP)
        coarse = smaller._denoise_by_scale(
            factor * _halve(volume, axes),
            sigma,
            halvings - 1,
            lambda done: interrupt(0.75 + done / 4),
        )
        change = coarse / factor - _halve(estimate, axes)
        for axis in axes:
            change = change.take(np.arange(volume.shape[axis]) // 2, axis)
            change = ndimage.gaussian_filter1d(change, _CROSSOVER, axis, truncate=3)
        estimate += change
        return estimate

    def _denoise(self, volume: Array, sigma: float, interrupt: Callable[[float], bool]) -> Array:
        prior = replace(self.rule.prior, tau=self.rule.prior.tau * sigma)
        rule = replace(self.rule, prior=prior, error=self.rule.error * sigma**2)
        coder = Coder(self.atoms, rule, volume.dtype)

        def code(noisy: Patches, starts: Array) -> tuple[Array, Array]:
            patches = noisy.cut(starts)
            means = noisy.centre(patches)
            return starts, coder.code_block(patches) @ coder.atoms + means

        stride, share = (_CODING_STRIDE, 0.5) if self.groups else (1, 1.0)
        parts = [Patches(own, self.shape) for own in np.split(volume, len(volume) // self.shape[0])]
        pilot = np.concatenate(
            [
                own.rebuild(
                    partial(code, own),
                    stride,
                    BLOCK,
                    lambda done: interrupt(share * done / len(parts)),
                )
                for own in parts
            ]
        )
        if not self.groups or interrupt(1 / 2):
            return pilot
        if self.rounds:
            grouping = Grouping.for_volume(volume.shape[1:], self.is_lapse, self.group_size)
            return group_filter.denoise(
                volume, pilot, grouping, self.rounds, lambda x: interrupt((1 + x) / 2)
            )
        noisy, model = (Patches(own, (len(volume), *self.shape[1:])) for own in (volume, pilot))
        groups = partial(code_groups, noisy, model, sigma)
        return noisy.rebuild(groups, _GROUP_STRIDE, _GROUP_BLOCK, lambda x: interrupt((1 + x) / 2))


def _halve(volume: Array, axes: list[int]) -> Array:
    for axis in axes:
        first = np.arange(0, volume.shape[axis], 2)
        volume = (volume.take(first, axis) + volume.take(first + 1, axis, mode="clip")) / 2
    return np.ascontiguousarray(volume)
