"""What leads the iteration of Theorem 1 to a sparser minimum than the first that it meets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.methods.focuss.exchange import exchange, pursue, small_supports
from solvers.methods.focuss.iteration import ROUGH, iterates
from solvers.methods.focuss.problem import EXACT, SparseProblem
from solvers.result import Array

# These were all set by trial. The smoothing falls tenfold when a step is this small beside its
# root, or after this many steps.
_SETTLED = 0.02
_MOST_STEPS_PER_LEVEL = 30
_LAST_LEVEL = 1e-12
# Under a weight, smoothing below this share of the size at which entries drop out has no effect.
_FINEST = 0.3
# A column is tried as dead below this share of the largest.
_NEGLIGIBLE = 1e-4
# The start's weight, as a share of the mean squared norm of a column.
_START_DAMPING = 0.01


class FocussStep(NamedTuple):
    """One row of the history. `epsilon` is the annealing's smoothing."""

    iteration: int
    residual: float
    diversity: float
    nonzeros: int
    epsilon: float


@dataclass(frozen=True)
class Solution:
    x: Array
    weight: float
    stop_reason: str
    history: list[FocussStep]


@dataclass(frozen=True)
class Annealing:
    """Minimises |Ax - y|^2 + weight d(x); at weight 0, d(x) subject to Ax = y.

    With `anneal`, the iteration first settles under a smoothing epsilon that falls tenfold each
    time, so that no column dies before the large ones are found.

    Attributes:
        interrupt: Gets the step count and the annealing's progress; true ends the run.
    """

    problem: SparseProblem
    anneal: bool
    tol: float
    max_iter: int
    interrupt: Callable[[int, float], bool]

    def run(self, weight: float) -> Solution:
        history, tried = list[FocussStep](), set[bytes]()
        x, reason = self.start(weight), None
        if self.anneal:
            x, reason = self._anneal(x, weight, history)
        while reason is None:
            last, x, reason = self._settle(x, weight, 0.0, history)
            if reason is None:
                x = self._clean(x, last, weight)
                better = self._exchanged(x, weight, tried, len(history))
                x, reason = (x, "tolerance") if better is None else (better, None)
        if not weight and reason != "callback":
            x = self._sparser(x, len(history))
        x = x.clip(0) if self.problem.nonnegative else x
        history[-1] = self._record(len(history), x, history[-1].epsilon)
        return Solution(x, weight, reason, history)

    def _anneal(
        self, x: Array, weight: float, history: list[FocussStep]
    ) -> tuple[Array, str | None]:
        # Non-negative steps without smoothing are dear until nearly all columns have died.
        finest = _FINEST * self.problem.threshold(weight * (not self.problem.nonnegative))
        level = 1.0
        while epsilon := level * self.problem.sizes(x).max() ** 2:
            _, x, reason = self._settle(x, weight, level, history)
            if reason:
                return x, reason
            if not weight and (exact := self._shortcut(x, epsilon)) is not None:
                return exact, "exact_fit"
            level *= (level > _LAST_LEVEL and epsilon > finest**2) / 10
        return x, None

    def _settle(
        self, x: Array, weight: float, level: float, history: list[FocussStep]
    ) -> tuple[Array, Array, str | None]:
        """Iterate under one smoothing. Returns the last two iterates, and any reason to end."""
        epsilon, last = level * self.problem.sizes(x).max() ** 2, x
        steps = iterates(self.problem, x, weight, epsilon)
        for count in range(1, self.max_iter - len(history) + 1):
            last, (x, change) = x, next(steps)
            history.append(self._record(len(history) + 1, x, epsilon))
            if self.interrupt(len(history), np.log(level or _LAST_LEVEL) / np.log(_LAST_LEVEL)):
                return last, x, "callback"
            is_late = bool(level) and count == _MOST_STEPS_PER_LEVEL
            if is_late or change <= (_SETTLED * level**0.5 if level else self.tol):
                return last, x, None
        return last, x, "max_iter"

    def start(self, weight: float) -> Array:
        """The solution of least norm; a little damped, unless it has to be feasible."""
        problem = self.problem
        damping = _START_DAMPING * np.mean(problem.system.norms**2) * bool(weight or self.anneal)
        x = problem.zeros()
        # A callback that raises ends the run here. One that returns true has it end a step later.
        self.interrupt(0, 0.0)
        x = problem.step(np.ones(len(problem.sizes(x))), float(damping), x, ROUGH**2)
        self.interrupt(0, 0.0)
        return x

    def _shortcut(self, x: Array, epsilon: float) -> Array | None:
        """The exact sparse fit that the annealing is heading for, if it already shows."""
        problem = self.problem
        standing = problem.sizes(x) ** 2 > epsilon
        if problem.diversity.convex or not (standing.any() and problem.is_sparse(standing)):
            return None
        fit = problem.refit(standing, x)
        exact = fit if problem.fits_exactly(fit) else pursue(problem, standing, fit)
        return None if exact is None else self._clean(exact, exact, 0.0)

    def _exchanged(self, x: Array, weight: float, tried: set[bytes], steps: int) -> Array | None:
        """A fit on a better support to go on from, if there is one that has not been `tried`."""
        problem = self.problem
        if not (weight and self.anneal) or problem.diversity.convex:
            return None
        support = problem.sizes(x) > 0
        if not support.any():
            return None
        tried.add(support.tobytes())
        # A group is worth what a lone one removes from the squared residual where it drops out.
        price = (problem.typical_norm * problem.threshold(weight)) ** 2
        better = small_supports(
            problem,
            exchange(problem, support),
            lambda groups, residual: residual**2 + price * groups,
            lambda: self.interrupt(steps, 1.0),
        )
        if better.tobytes() in tried:
            return None
        tried.add(better.tobytes())
        return problem.refit(better, x)

    def _sparser(self, x: Array, steps: int) -> Array:
        """An exact fit by fewer groups than `x` has, if the search finds one; or else `x`."""
        problem, support = self.problem, self.problem.sizes(x) > 0
        if not self.anneal or problem.diversity.convex or problem.group_size == 1:
            return x
        allowed = EXACT * float(np.linalg.norm(problem.y))
        fewer = small_supports(
            problem,
            support,
            lambda groups, residual: groups if residual <= allowed else len(x) + residual / allowed,
            lambda: self.interrupt(steps, 1.0),
        )
        if fewer is support or not problem.fits_exactly(fit := problem.refit(fewer, x)):
            return x
        return fit

    def _clean(self, x: Array, last: Array, weight: float) -> Array:
        """Set to zero what the iteration was only taking there slowly."""
        problem = self.problem
        sizes = problem.sizes(x)
        if weight:
            dying = (sizes < _NEGLIGIBLE * sizes.max()) & (sizes < 0.999 * problem.sizes(last))
            return x * np.repeat(~dying, problem.group_size)[:, None]
        allowed = 2 * problem.residual(x) + 1e-12 * np.linalg.norm(problem.y)
        most = len(problem.y) * x.shape[1]
        vertex = np.sort(sizes)[-most - 1] if len(sizes) > most else 0.0
        for floor in (max(_NEGLIGIBLE * sizes.max(), vertex), max(1e-7 * sizes.max(), vertex)):
            kept = sizes > floor
            if np.count_nonzero(kept) * problem.group_size <= len(problem.y):
                fit = problem.refit(kept, x)
                if problem.residual(fit) <= allowed:
                    return fit
        return x

    def _record(self, iteration: int, x: Array, epsilon: float) -> FocussStep:
        diversity = self.problem.diversity.value(self.problem.sizes(x))
        nonzeros = int(np.count_nonzero(x.any(axis=1)))
        return FocussStep(iteration, self.problem.residual(x), diversity, nonzeros, epsilon)
