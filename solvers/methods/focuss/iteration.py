"""The affine-scaling iteration of Theorem 1, and its annealing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.methods.focuss.exchange import exchange, pursue, small_supports
from solvers.methods.focuss.problem import EXACT, SparseProblem
from solvers.result import Array

# These were all set by trial. The smoothing falls tenfold when a step is this small beside its
# root, or after this many steps.
_SETTLED = 0.02
_MOST_STEPS_PER_LEVEL = 30
_LAST_LEVEL = 1e-12
# Under a weight, smoothing below this share of the size at which entries drop out has no effect.
_FINEST = 0.3
# A column is dead below this share of the largest, and is tried as dead below the second.
_DEAD = 1e-10
_NEGLIGIBLE = 1e-4
# Conjugate gradients need a weight to be well conditioned. While annealing, they get at least this
# share of the least scaling, and cut their residual by the second factor.
_LEAST_WEIGHT = 0.2
_ROUGH = 0.1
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
class Iteration:
    """Minimises |Ax - y|^2 + weight d(x); at weight 0, d(x) subject to Ax = y.

    Each step is x = W^2 A'(A W^2 A' + weight I)^-1 y, with W^2 taken at the last x. Annealing takes
    it at sqrt(|x|^2 + epsilon), so that no column dies before the large ones are found.

    Attributes:
        interrupt: Gets the step count and the annealing's progress; true ends the run.
    """

    problem: SparseProblem
    anneal: bool
    tol: float
    max_iter: int
    interrupt: Callable[[int, float], bool]

    def run(self, weight: float) -> Solution:
        problem, history = self.problem, list[FocussStep]()
        # Non-negative steps without smoothing are dear until nearly all columns have died.
        x, threshold = self.start(weight), problem.threshold(weight * (not problem.nonnegative))
        level, steps_here = float(self.anneal), 0
        epsilon = level * problem.sizes(x).max() ** 2
        reason, tried = "max_iter", set[bytes]()
        while len(history) < self.max_iter:
            last, x = x, self.advance(x, weight, epsilon)
            history.append(self._record(len(history) + 1, x, epsilon))
            change = float(np.linalg.norm(x - last) / (np.linalg.norm(x) or 1))
            steps_here += 1
            if self.interrupt(len(history), np.log(level or _LAST_LEVEL) / np.log(_LAST_LEVEL)):
                reason = "callback"
                break
            if not epsilon and change <= self.tol:
                x = self._clean(x, last, weight)
                if (better := self._exchanged(x, weight, tried, len(history))) is None:
                    reason = "tolerance"
                    break
                x = better
            if epsilon and (change < _SETTLED * level**0.5 or steps_here == _MOST_STEPS_PER_LEVEL):
                if not weight and (exact := self._shortcut(x, epsilon)) is not None:
                    x, reason = exact, "exact_fit"
                    break
                goes_on = level > _LAST_LEVEL and epsilon > (_FINEST * threshold) ** 2
                level, steps_here = level / 10 * goes_on, 0
                epsilon = level * problem.sizes(x).max() ** 2
        if not weight and reason != "callback":
            x = self._sparser(x, len(history))
        x = x.clip(0) if problem.nonnegative else x
        history[-1] = self._record(len(history), x, history[-1].epsilon)
        return Solution(x, weight, reason, history)

    def start(self, weight: float) -> Array:
        """The solution of least norm; a little damped, unless it has to be feasible."""
        problem = self.problem
        damping = _START_DAMPING * np.mean(problem.system.norms**2) * bool(weight or self.anneal)
        x = problem.zeros()
        # A callback that raises ends the run here. One that returns true has it end a step later.
        self.interrupt(0, 0.0)
        x = problem.step(np.ones(len(problem.sizes(x))), float(damping), x, _ROUGH**2)
        self.interrupt(0, 0.0)
        return x

    def advance(self, x: Array, weight: float, epsilon: float) -> Array:
        problem = self.problem
        sizes = np.sqrt(problem.sizes(x) ** 2 + epsilon)
        # Under a weight every entry may vanish, so sizes are also compared with that of the data.
        reach = np.linalg.norm(problem.y) / problem.system.norms.max()
        alive = sizes > _DEAD * max(sizes.max(), reach if weight else 0)
        scaling = np.zeros(len(sizes))
        scaling[alive] = problem.diversity.scaling(sizes[alive])
        if epsilon:
            if not problem.system.direct:
                least = _LEAST_WEIGHT * scaling.min() * np.mean(problem.system.norms**2)
                weight = max(weight, float(least))
            return problem.step(scaling, weight, x, _ROUGH)
        return problem.settle_signs(scaling, weight, problem.step(scaling, weight, x, _ROUGH**3))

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
