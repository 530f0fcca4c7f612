"""Denoises and fills in a volume with a dictionary. Its noise has standard deviation 1 here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from solvers.methods.mocod.coding import BLOCK, Coder, Rule
from solvers.methods.mocod.groups import code_groups
from solvers.methods.mocod.patches import Patches
from solvers.operators.interface import Shape
from solvers.result import Array

_CODING_STRIDE = 2
_GROUP_STRIDE = 5
_GROUP_BLOCK = 64
_FILLING_PASSES = 8
# Filling treats the guesses as noisy: from the first of these shares of the data's spread, down to
# the second.
_FILLING_NOISE = (0.5, 0.08)


@dataclass(frozen=True)
class Restorer:
    atoms: Array
    rule: Rule
    shape: Shape
    groups: bool

    def restore(
        self, volume: Array, seen: Array | None, interrupt: Callable[[float], bool]
    ) -> Array:
        """`volume` holds a first guess wherever `seen` is false, and is overwritten there."""
        levels = [1.0]
        if seen is not None:
            spread = float(volume.std())
            levels[:0] = np.geomspace(*_FILLING_NOISE, _FILLING_PASSES) * spread
        for index, level in enumerate(levels):

            def report(done: float, index: int = index) -> bool:
                return interrupt((index + done) / len(levels))

            estimate = self._denoise(volume, max(float(level), 1.0), report)
            if seen is not None:
                np.copyto(volume, estimate, where=~seen)
            if report(1.0):
                break
        return estimate

    def _denoise(self, volume: Array, sigma: float, interrupt: Callable[[float], bool]) -> Array:
        prior = replace(self.rule.prior, tau=self.rule.prior.tau * sigma)
        rule = replace(self.rule, prior=prior, error=self.rule.error * sigma**2)
        coder, noisy = Coder(self.atoms, rule, volume.dtype), Patches(volume, self.shape)

        def code(starts: Array) -> tuple[Array, Array]:
            patches = noisy.cut(starts)
            means = noisy.centre(patches)
            return starts, coder.code_block(patches) @ coder.atoms + means

        if not self.groups:
            return noisy.rebuild(code, 1, BLOCK, interrupt)
        pilot = noisy.rebuild(code, _CODING_STRIDE, BLOCK, lambda done: interrupt(done / 2))
        if interrupt(1 / 2):
            return pilot
        together = partial(code_groups, noisy, Patches(pilot, self.shape), sigma)
        return noisy.rebuild(
            together, _GROUP_STRIDE, _GROUP_BLOCK, lambda x: interrupt((1 + x) / 2)
        )
