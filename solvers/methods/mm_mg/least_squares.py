"""The paper's iteration, for Gaussian noise."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.compute.jit import kernel
from solvers.compute.vectors import add_multiple, dot, gram, sweep
from solvers.noise.likelihoods import GaussianLikelihood
from solvers.operators.interface import Operator
from solvers.optimizers.subspace import LEAST_DATA_GRADIENT, Descent, minimise_in_plane
from solvers.priors.penalty import Penalty
from solvers.result import Array


@dataclass(frozen=True)
class LeastSquares:
    """F(x) = likelihood(Hx - data) + penalty(x) + ridge^2 |x|^2, for x within `bounds`."""

    operator: Operator
    data: Array
    likelihood: GaussianLikelihood
    ridge: float
    bounds: tuple[float, float] | None
    contrast: float


class LeastSquaresDescent(Descent):
    """A `Descent` whose state is the scene x.

    The residual and the image of the last move are kept up to date, so an iteration applies H once
    and its adjoint once. With bounds, samples held at a bound leave the gradient, and a move that
    crosses one is cut back to it, which costs one more product.
    """

    def __init__(
        self,
        model: LeastSquares,
        penalty: Penalty,
        scene: Array,
        inner_iter: int,
        preconditioner: Operator | None = None,
    ) -> None:
        self._model, self.penalty, self.state = model, penalty, scene
        self._inner_iter, self.preconditioner = inner_iter, preconditioner
        self._spare = scene if preconditioner is None else np.empty_like(scene)
        self._gradient, self._move = np.empty_like(scene), np.zeros_like(scene)
        self._gradient_image = model.operator.image_buffer(self._gradient)
        self._move_image = model.operator.image_buffer(self._move)
        # With no blur, the directions are their own images.
        self._direct = self._move_image is self._move
        self._clip()
        self._move.fill(0)
        self.residual = model.operator.forward(scene, np.empty_like(model.data))
        self.residual -= model.data

    def _evaluate(self) -> tuple[float, float]:
        gradient = self._gradient
        cost, data_term = self._differentiate(self.state, self.residual, gradient)
        if bounds := self._model.bounds:
            sweep(_hold_at_bounds, gradient, self.state, *map(gradient.dtype.type, bounds))
        self._plane = gram(gradient, self._move)
        least = max(LEAST_DATA_GRADIENT * self._model.contrast, np.finfo(float).tiny ** 0.5)
        return cost, math.sqrt(self._plane[0, 0]) / max(data_term, least)

    def _differentiate(self, scene: Array, residual: Array, out: Array) -> tuple[float, float]:
        """Write the gradient to `out`, and return the cost and the norm of its data term."""
        model = self._model
        cost, slope = model.likelihood.evaluate(residual)
        self.misfit = cost
        model.operator.adjoint(slope, out)
        data_term = math.sqrt(dot(out, out))
        cost += self.penalty.add_gradient(scene, out)
        if model.ridge:
            cost += model.ridge**2 * dot(scene, scene)
            add_multiple(out, model.ridge**2, scene)
        return cost, data_term

    def _step_sizes(self) -> Array:
        slopes = self._plane[0].copy()
        if self.preconditioner:
            direction = self.preconditioner.forward(self._gradient, self._spare)
            slopes[0] = dot(direction, self._gradient)
            self._gradient, self._spare = direction, self._gradient
            self._plane = gram(direction, self._move) if self._model.ridge else self._plane
        self._model.operator.forward(self._gradient, self._gradient_image)
        sizes = minimise_in_plane(self._curvature(self.state), slopes)
        for _ in range(1, self._inner_iter):
            a, b = sizes.tolist()
            scene = self.state + a * self._gradient + b * self._move
            residual = self.residual + a * self._gradient_image + b * self._move_image
            gradient = np.empty_like(scene)
            self._differentiate(scene, residual, gradient)
            slopes = np.array([dot(gradient, self._gradient), dot(gradient, self._move)])
            sizes += minimise_in_plane(self._curvature(scene), slopes)
        return sizes

    def _curvature(self, scene: Array) -> Array:
        """The majorant's curvature B in the plane, at the scene last differentiated."""
        model = self._model
        weights = model.likelihood.curvature
        if self._direct and weights is None:
            fit = self._plane
        else:
            fit = gram(self._gradient_image, self._move_image, weights)
        penalty = self.penalty.curvature(scene, self._gradient, self._move)
        return fit + penalty + model.ridge**2 * self._plane

    def _advance(self, sizes: Array) -> bool:
        a, b = sizes.astype(self.state.dtype)
        sweep(_step, self.state, self._move, self._gradient, a, b)
        clipped = self._clip()
        if clipped or self._direct:
            self._model.operator.forward(self._move, self._move_image)
            add_multiple(self.residual, 1, self._move_image)
        else:
            sweep(_step, self.residual, self._move_image, self._gradient_image, a, b)
        return clipped or not self.penalty.is_majorant

    def _retreat(self) -> None:
        self.state -= self._move
        self.residual -= self._move_image
        self._clip()
        self._move.fill(0)
        self._move_image.fill(0)

    def _clip(self) -> bool:
        bounds = self._model.bounds
        if bounds is None:
            return False
        return bool(sweep(_clip, self.state, self._move, *map(self.state.dtype.type, bounds)))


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
