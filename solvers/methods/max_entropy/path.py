"""Follows the path of maximum entropy images from the model to the one that fits."""

import math
from collections.abc import Iterator

from solvers.methods.max_entropy.dense import DualNewton
from solvers.methods.max_entropy.newton import Newton

# These were set by trial, except for the last two, which are safeguards.
_LONGEST_STEP = math.log(8)
# Far from the end a point only has to lead to the next, and may be this far off the path.
_ROUGH = 0.3
_MOST_NEWTON_STEPS = 25
# Over the longest step, a misfit that falls by less than this share has levelled off...
_LEVEL = 0.15
# ...unless this many such steps would reach the target.
_PATIENCE = 3
_MOST_RETREATS = 20
_LEAST_SLOPE = 1e-3


class Path:
    """Steps 3 to 12 of the paper's algorithm, with beta for lambda and the misfit for Q.

    Iterating yields beta at each accepted point; `newton` then holds the image. A step that
    overshoots the target is shortened and not accepted, so the misfit falls from point to point.

    Attributes:
        end: Why it ended: `tolerance`, `unreachable` or `stalled`. None until the last point.
    """

    def __init__(self, newton: Newton | DualNewton, target: float, tol: float) -> None:
        self._newton, self._target, self._tol = newton, target, tol
        self.end: str | None = None

    @property
    def excess(self) -> float:
        """The logarithm of the misfit over the target."""
        return math.log(max(self._newton.misfit / self._target, 1e-300))

    def __iter__(self) -> Iterator[float]:
        rate = self._newton.initial_rate()
        if not rate > 0:
            self.end = "unreachable"
            return
        # The misfit is convex in beta, so its tangent stops short of the target.
        beta = (self._newton.misfit - self._target) / rate
        last_beta, last_excess = beta / math.e, self.excess
        retreats = 0
        while self.end is None:
            # Steps 5 and 6: the image at this beta, and its misfit.
            settled = self._newton.settle(beta, self._is_near_enough, _MOST_NEWTON_STEPS)
            step, fall = math.log(beta / last_beta), last_excess - self.excess
            retreats += self.excess < 0
            # Steps 7 and 8: whether to stop.
            self.end = self._ending(step, fall, settled, retreats)
            if self.end or self.excess > 0:
                yield beta
            # Steps 10 and 11, by the secant of log misfit against log beta. Its slope is below 2.
            slope = min(max(fall / step, _LEAST_SLOPE), 2.0)
            last_beta, last_excess = beta, self.excess
            beta *= math.exp(min(max(self.excess / slope, -_LONGEST_STEP), _LONGEST_STEP))

    def towards(self, last: float) -> Iterator[float]:
        """Yield beta at each point of the path that ends at `last`, whatever the misfit there."""
        newton, rate = self._newton, self._newton.initial_rate()
        first = min(newton.misfit / rate, last) if rate > 0 else last
        for left in range(math.ceil(math.log(last / first) / _LONGEST_STEP), 0, -1):
            beta = last * math.exp(-left * _LONGEST_STEP)
            newton.settle(beta, lambda gradient, _: gradient <= _ROUGH, _MOST_NEWTON_STEPS)
            yield beta
        newton.settle(last, lambda gradient, _: gradient <= self._tol, 5 * _MOST_NEWTON_STEPS)
        self.end = "tolerance"
        yield last

    @property
    def _fits(self) -> bool:
        return abs(self._newton.misfit / self._target - 1) <= self._tol

    def _is_near_enough(self, relative_gradient: float, worst_slope: float) -> bool:
        if self._fits:
            return worst_slope <= self._tol / 2
        return relative_gradient <= min(abs(self.excess) / 2, _ROUGH)

    def _ending(self, step: float, fall: float, settled: bool, retreats: int) -> str | None:
        """A point that has not settled says nothing of what can be reached.

        Nor does a plateau under a small matrix, whose target is known to be within reach.
        """
        if self._fits:
            return "tolerance"
        is_far = self.excess > _PATIENCE * abs(fall)
        if retreats > _MOST_RETREATS or (is_far and not settled):
            return "stalled"
        is_level = is_far and step > 0.99 * _LONGEST_STEP and fall < _LEVEL
        return "unreachable" if is_level and isinstance(self._newton, Newton) else None
