"""What a channel has shown of its noise, and the models that can be made of that."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from solvers.estimation.noise.growth import Growth, NoiseFamily
from solvers.noise.model import Noise
from solvers.noise.spectrum import Spectrum, variance_of
from solvers.result import Array

# Blocks give the steadier gain, unless points show one that differs by this factor.
_UNLIKE = 1.3
# Noise takes no small region further below its level than this many standard deviations.
_DEEPEST_NOISE = 6.5
# So many rows are looked at together, which affects only memory.
_ROWS = 256


@dataclass(frozen=True)
class Measured:
    """What one channel shows of its noise. Levels and variances are in multiples of `unit`.

    Attributes:
        seen: Some of its samples.
        lowest: Its `lowest_levels`.
        means: Those of its blocks.
        doubt: What became of a grain that might be either texture or noise.
        points: In the data's units, the level of a floor and the `relative_gain` of points on it.
    """

    growth: Growth
    spectrum: Spectrum
    unit: float
    seen: Array
    lowest: tuple[float, float]
    means: Array
    doubt: Literal["kept", "removed", None] = None
    is_rough: bool = False
    points: tuple[float, float] = (0.0, 0.0)

    def noise(
        self, family: NoiseFamily = "auto", gain: float | None = None, may_bend: bool = True
    ) -> Noise:
        """The noise of this `family`, in the units of the data. Its `gain` may be known."""
        noise, seen = self.growth.simplest(self.seen, family, may_bend), self.seen
        noise = noise if noise.gain or noise.sigma > 1e-100 else Noise(0)
        floor, relative = self.points[0] / self.unit, self.points[1] * self.unit
        dark = self.growth.mean(np.array([floor]))
        is_alike = noise.gain / _UNLIKE < dark * relative < noise.gain * _UNLIKE
        if family != "gaussian" and relative and not is_alike:
            noise = Noise(math.sqrt(dark), dark * relative, floor)
        if family == "poisson" and not noise.gain:
            # With no range of levels to go by, all the noise is put down to photons.
            level = float(np.median(seen)) if np.median(seen) > 0 else float(np.abs(seen).mean())
            own = gain / self.unit if gain else noise.sigma**2 / (level or 1)
            noise = replace(noise, gain=own, offset=level)
        if noise.gain:
            noise = noise.from_level(self._darkness(noise))
        # The last bits of the fit depend on where its arrays lie in memory, and must not show.
        sigma, own = (float(f"{value:.5g}") for value in (noise.sigma, noise.gain))
        noise = replace(noise, sigma=sigma, gain=own, spectrum=self.spectrum)
        return replace(noise, is_rough=self.is_rough).scaled(self.unit)

    def _darkness(self, noise: Noise) -> float:
        """A level that the scene stays above.

        In a mostly dark image that is its background, unless some samples lie far below it. Any
        other may hide detail that is darker than all of its blocks, so the level is zero, or that
        at which the noise would vanish.
        """
        darkest = float(np.quantile(self.means, 0.01))
        median, brightest = np.quantile(self.seen, [0.5, 0.999]) - darkest
        silent = noise.offset - noise.sigma**2 / noise.gain
        # A blank of zeros is no part of the scene, if the detector could not have given it.
        lowest = min(self.lowest[silent > darkest / 2], darkest)
        share = min(self.spectrum.coarse_power((1, 2, 2)) / 4, 1)
        is_floor = lowest >= darkest - _DEEPEST_NOISE * noise.from_level(darkest).sigma * share**0.5
        if is_floor and median < 0.15 * brightest:
            return darkest
        darkest = darkest if is_floor else lowest
        return min(darkest, max(silent, 0.0) if darkest >= 0 else silent)


def lowest_levels(volume: Array, seen: Array | None, unit: float) -> tuple[float, float]:
    """The least mean of two by two samples over `unit`: of all such, and of those with no zero.

    In a signal, it is that of four in a row.
    """
    least, (height, width) = [np.inf, np.inf], volume.shape[1:]
    down = min(height, 2 if width > 1 else 4)
    right = min(width, 4 // down)
    for z, rows in itertools.product(range(len(volume)), range(0, height - down + 1, _ROWS)):
        box = np.s_[z, rows : min(rows + _ROWS, height // down * down), : width // right * right]
        samples = np.where(True if seen is None else seen[box], volume[box], np.inf) / unit
        corners = [samples[y::down, x::right] for y in range(down) for x in range(right)]
        means, is_lit = np.mean(corners, axis=0), np.all(corners, axis=0)
        least = np.minimum(least, [means.min(), means.min(where=is_lit, initial=np.inf)]).tolist()
    return least[0], least[1]


def with_added(found: list[Measured], tables: Array, is_rough: bool = False) -> list[Measured]:
    """The noise of these colours with a further one, which has these `tables` at all levels."""
    own = [one.growth.mean(one.seen) * one.spectrum.tables(len(found)) for one in found]
    spectrum, added = Spectrum.of_tables(np.mean(own, axis=0) + tables), variance_of(tables)
    return [
        replace(one, growth=one.growth.plus(added), spectrum=spectrum, is_rough=is_rough)
        for one in found
    ]
