"""The majorize-minimize memory gradient iteration."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from solvers.jit import kernel
from solvers.methods.mm_mg.fidelity import Fidelity
from solvers.methods.mm_mg.penalty import Penalty
from solvers.operators.identity import Identity
from solvers.operators.interface import Operator
from solvers.result import Array
from solvers.vectors import add_multiple, dot, gram, sweep

# The directions count as parallel when the squared sine of their angle is below this.
_PARALLEL = 1e-6
_SHORTEST_STEP = 1e-6
# The data's pull vanishes where they are fitted exactly; their contrast then sets the scale.
_LEAST_PULL = 1e-4


@dataclass(frozen=True)
class Objective:
    """F(x) = fidelity(Hx - data) + penalty(x) + ridge^2 |x|^2, for x within `bounds`."""

    operator: Operator
    data: Array
    fidelity: Fidelity
    penalty: Penalty
    ridge: float
    bounds: tuple[float, float] | None
    contrast: float


class Step(NamedTuple):
    """One row of the history. `imbalance` is the gradient's norm over that of the data's pull."""

    iteration: int
    cost: float
    imbalance: float


class Descent:
    """Minimises an objective, moving `scene` in place.

    Each iteration minimises a quadratic majorant of F over the plane spanned by the gradient g and
    the last move d. The residual and H d are kept up to date, so an iteration applies H once and
    its adjoint once. With bounds, samples held at a bound leave the gradient, and a move that
    crosses one is cut back to it, which costs one more product.

    Gradients and curvatures are halved throughout, which spares a pass over the residual.
    """

    def __init__(self, objective: Objective, scene: Array, inner_iter: int) -> None:
        self._objective, self.scene, self._inner_iter = objective, scene, inner_iter
        self._gradient, self._move = np.empty_like(scene), np.zeros_like(scene)
        # With no blur, the directions are their own images.
        self._direct = isinstance(objective.operator, Identity)
        self._gradient_image = self._gradient if self._direct else np.empty_like(objective.data)
        self._move_image = self._move if self._direct else np.zeros_like(objective.data)
        self._clip()
        self._move.fill(0)
        self.residual = objective.operator.forward(scene, np.empty_like(objective.data))
        self.residual -= objective.data
        self.history: list[Step] = []

    def run(self, tol: float, max_iter: int, interrupt: Callable[[Step], bool]) -> str:
        """Iterate until there is a reason to stop, and return that reason."""
        floor = self._objective.penalty.floor
        cost, imbalance = self._evaluate()
        damping, remembers = 1.0, False
        while True:
            step = Step(len(self.history), cost + floor, imbalance)
            self.history.append(step)
            if imbalance <= tol:
                return "tolerance"
            if interrupt(step):
                return "callback"
            if step.iteration == max_iter:
                return "max_iter"
            while True:
                clipped = self._advance(damping * self._step_sizes())
                new_cost, imbalance = self._evaluate()
                if new_cost < cost:
                    break
                # In exact arithmetic only clipping can raise the cost, and a short enough step
                # along the gradient alone always lowers it.
                self._retreat()
                if not remembers and (not clipped or damping < _SHORTEST_STEP):
                    return "precision"
                self._evaluate()
                damping, remembers = (1.0 if remembers else damping / 4), False
            cost, damping, remembers = new_cost, 1.0, True

    def _evaluate(self) -> tuple[float, float]:
        """Compute the gradient at the scene, and return the cost and the imbalance."""
        gradient = self._gradient
        cost, pull = self._differentiate(self.scene, self.residual, gradient)
        if bounds := self._objective.bounds:
            sweep(_hold_at_bounds, gradient, self.scene, *map(gradient.dtype.type, bounds))
        self._plane = gram(gradient, self._move)
        scale = max(pull, _LEAST_PULL * self._objective.contrast, np.finfo(float).tiny ** 0.5)
        return cost, math.sqrt(self._plane[0, 0]) / scale

    def _differentiate(self, scene: Array, residual: Array, out: Array) -> tuple[float, float]:
        """Write the gradient to `out`, and return the cost and the norm of the data's pull."""
        objective = self._objective
        cost, slope = objective.fidelity.evaluate(residual)
        objective.operator.adjoint(slope, out)
        pull = math.sqrt(dot(out, out))
        cost += objective.penalty.add_gradient(scene, out)
        if objective.ridge:
            cost += objective.ridge**2 * dot(scene, scene)
            add_multiple(out, objective.ridge**2, scene)
        return cost, pull

    def _step_sizes(self) -> Array:
        """Equation (9): how far to go along the gradient and along the last move."""
        self._objective.operator.forward(self._gradient, self._gradient_image)
        sizes = _minimise(self._curvature(self.scene), self._plane[0])
        for _ in range(1, self._inner_iter):
            a, b = sizes.tolist()
            scene = self.scene + a * self._gradient + b * self._move
            residual = self.residual + a * self._gradient_image + b * self._move_image
            gradient = np.empty_like(scene)
            self._differentiate(scene, residual, gradient)
            slopes = np.array([dot(gradient, self._gradient), dot(gradient, self._move)])
            sizes += _minimise(self._curvature(scene), slopes)
        return sizes

    def _curvature(self, scene: Array) -> Array:
        """The majorant's curvature B in the plane, at the scene last differentiated."""
        objective = self._objective
        weights = objective.fidelity.curvature
        if self._direct and weights is None:
            fit = self._plane
        else:
            fit = gram(self._gradient_image, self._move_image, weights)
        penalty = objective.penalty.curvature(scene, self._gradient, self._move)
        return fit + penalty + objective.ridge**2 * self._plane

    def _advance(self, sizes: Array) -> bool:
        """Equation (6). Returns whether a bound cut the move short."""
        a, b = sizes.astype(self.scene.dtype)
        sweep(_step, self.scene, self._move, self._gradient, a, b)
        clipped = self._clip()
        if clipped or self._direct:
            self._objective.operator.forward(self._move, self._move_image)
            add_multiple(self.residual, 1, self._move_image)
        else:
            sweep(_step, self.residual, self._move_image, self._gradient_image, a, b)
        return clipped

    def _retreat(self) -> None:
        """Undo the last move, and forget it."""
        self.scene -= self._move
        self.residual -= self._move_image
        self._clip()
        self._move.fill(0)
        self._move_image.fill(0)

    def _clip(self) -> bool:
        bounds = self._objective.bounds
        if bounds is None:
            return False
        return bool(sweep(_clip, self.scene, self._move, *map(self.scene.dtype.type, bounds)))


def _minimise(curvature: Array, slopes: Array) -> Array:
    """Minimise a quadratic in the plane, or along the gradient if the plane is only a line."""
    (a, b), (_, c) = curvature.tolist()
    p, q = slopes.tolist()
    determinant = a * c - b * b
    if determinant > _PARALLEL * a * c > 0:
        return np.array([b * q - c * p, b * p - a * q]) / determinant
    return np.array([-p / a if a > 0 else 0.0, 0.0])


@kernel
def _step(position: Array, move: Array, direction: Array, a: Any, b: Any) -> None:
    for i in range(position.size):
        move[i] = a * direction[i] + b * move[i]
        position[i] += move[i]


@kernel
def _clip(scene: Array, move: Array, low: Any, high: Any) -> int:
    count = 0
    for i in range(scene.size):
        inside = min(max(scene[i], low), high)
        count += inside != scene[i]
        move[i] += inside - scene[i]
        scene[i] = inside
    return count


@kernel
def _hold_at_bounds(gradient: Array, scene: Array, low: Any, high: Any) -> None:
    for i in range(scene.size):
        held = (scene[i] <= low) if gradient[i] > 0 else (scene[i] >= high)
        gradient[i] = gradient.dtype.type(0) if held else gradient[i]
