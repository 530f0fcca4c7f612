"""Refines a deblurred image with groups of similar patches. In units of the noise, each round is

x <- argmin |Hx - y|^2 + rho |x - (v - u)|^2
v <- the group filter of x + u, with v as its pilot
u <- u + x - v
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from solvers.noise.whitening import from_opponent, to_opponent
from solvers.optimizers.plug_and_play import DataStep, plug_and_play
from solvers.priors.group_filter import Grouping, filter_groups
from solvers.result import Array

# The filter takes this share of 1 / rho for the noise's variance. It was set together with rho.
_NOISE_SHARE = 0.6


class Refinement(NamedTuple):
    """The same for all channels of a bundle."""

    rounds: int
    rho: float
    noise_scale: float

    def run(
        self,
        steps: Sequence[DataStep],
        frames: Sequence[Array],
        colours: int,
        interrupt: Callable[[float], bool],
    ) -> list[Array]:
        """Scenes from the first `frames` of a bundle: so many `colours`, at every time point."""
        shape, pairs = steps[0].variances.shape, list(zip(steps, frames, strict=True))
        if any(step.variances.shape != shape for step in steps):
            return [self.run([step], [frame], 1, interrupt)[0] for step, frame in pairs]
        # The channels are in the user's units, over one sigma, so that colours and frames compare.
        sigma = np.mean([step.sigma * step.channel.scene_unit for step in steps])
        units = np.array([sigma / s.channel.scene_unit for s in steps], steps[0].variances.dtype)

        def joined(scenes: Iterable[Array]) -> Array:
            return np.stack(list(scenes)).reshape(colours, -1, *shape[1:])

        def fit(x: Array, target: Array) -> Array:
            starts, goals = x.reshape(-1, *shape), target.reshape(-1, *shape)
            for step, start, goal, unit in zip(steps, starts, goals, units, strict=True):
                rho = float(step.sigma / unit) ** 2 * self.rho / step.variances
                goal[...] = step.towards(start * unit, goal * unit, rho) / unit
            return goals.reshape(x.shape)

        relative = joined(step.variances for step in steps).mean(axis=0)
        grouping = Grouping.for_volume(relative.shape, is_lapse=len(steps) > colours)
        centre = int(np.ravel_multi_index([n // 2 for n in grouping.patch], relative.shape))
        shares = _NOISE_SHARE * self.noise_scale**2 / self.rho * np.array([1, 2, 2][:colours])

        def variances(members: Array) -> Array:
            return relative.flat[members[:, :1] + centre].mean(axis=-1) * shares

        def denoise(noisy: Array, pilot: Array, index: int) -> Array | None:
            def report(done: float) -> bool:
                return interrupt((index + done) / self.rounds)

            noisy, pilot = to_opponent(noisy), to_opponent(pilot)
            filtered = filter_groups(noisy, pilot, pilot, variances, grouping, index, report)
            return None if report(1.0) else from_opponent(filtered)

        starts = (s.scene_round(f) / unit for (s, f), unit in zip(pairs, units, strict=True))
        refined = plug_and_play(fit, denoise, joined(starts), self.rounds)
        return list(refined.reshape(-1, *shape) * units[:, None, None, None])
