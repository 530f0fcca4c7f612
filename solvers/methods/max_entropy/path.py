"""Follows the path of maximum entropy images from the model to the one that fits."""

import math
from collections.abc import Iterator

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
    """Raises beta until the misfit is within `tol` of `target`.

    Iterating yields beta at each accepted point; `newton` then holds the image. A step that
    overshoots the target is shortened and not accepted, so the misfit falls from point to point.

    Attributes:
        end: Why the path ended: `tolerance` or `unreachable`. None until the last point.
    """

    def __init__(self, newton: Newton, target: float, tol: float) -> None:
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
            settled = self._settle(beta)
            step, fall = math.log(beta / last_beta), last_excess - self.excess
            retreats += self.excess < 0
            if self._fits:
                self.end = "tolerance"
            elif retreats > _MOST_RETREATS or self._has_levelled_off(step, fall, settled):
                self.end = "unreachable"
            if self.end or self.excess > 0:
                yield beta
            # The secant of log misfit against log beta, whose true slope is between -2 and 0.
            slope = min(max(fall / step, _LEAST_SLOPE), 2.0)
            last_beta, last_excess = beta, self.excess
            beta *= math.exp(min(max(self.excess / slope, -_LONGEST_STEP), _LONGEST_STEP))

    def towards(self, last: float) -> Iterator[float]:
        """Yield beta at each point of the path that ends at `last`, whatever the misfit there."""
        newton, rate = self._newton, self._newton.initial_rate()
        first = min(newton.misfit / rate, last) if rate > 0 else last
        count = math.ceil(math.log(last / first) / _LONGEST_STEP)
        for left in range(count, -1, -1):
            beta = last * math.exp(-left * _LONGEST_STEP)
            newton.relative_gradient(beta)
            for _ in range(_MOST_NEWTON_STEPS * (1 if left else 5)):
                if not newton.improve() or newton.relative_gradient(beta) <= (
                    _ROUGH if left else self._tol
                ):
                    break
            self.end = None if left else "tolerance"
            yield beta

    @property
    def _fits(self) -> bool:
        return abs(self._newton.misfit / self._target - 1) <= self._tol

    def _has_levelled_off(self, step: float, fall: float, settled: bool) -> bool:
        stalled = not settled or (step > 0.99 * _LONGEST_STEP and fall < _LEVEL)
        return stalled and self.excess > _PATIENCE * abs(fall)

    def _settle(self, beta: float) -> bool:
        """Move to the path at `beta`, more exactly the nearer its end. Returns whether it did."""
        self._newton.relative_gradient(beta)
        for _ in range(_MOST_NEWTON_STEPS):
            if not self._newton.improve():
                # The working precision allows no better.
                return True
            relative_gradient = self._newton.relative_gradient(beta)
            if self._fits:
                if self._newton.worst_slope() <= self._tol / 2:
                    return True
            elif relative_gradient <= min(abs(self.excess) / 2, _ROUGH):
                return True
        return False
