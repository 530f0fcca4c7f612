"""The iteration for photon noise, on the root of the scene.

With z the counts, b those of darkness, and m = H u^2 + b what the scene u^2 would give, the cost is

    2 sum(m - z + z log(z / m)) + penalty(u)

Moving u moves the scene along its own gradient scaled by itself, as Richardson-Lucy does, and keeps
it from turning negative. The quadratic model is Gauss-Newton's, which is no majorant, so `Descent`
shortens a step that fails. An iteration applies H twice and its adjoint once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.compute.jit import kernel
from solvers.compute.vectors import dot, gram, sweep
from solvers.noise.likelihoods import PoissonLikelihood, UniformLikelihood
from solvers.operators.interface import Operator
from solvers.optimizers.subspace import LEAST_DATA_GRADIENT, Descent, minimise_in_plane
from solvers.priors.penalty import EdgePrior, Penalty
from solvers.priors.transforms import penalty_for
from solvers.result import Array

# Except for the least root, these were set by trial, the first on the EPFL bars stack. In one step
# a root keeps at least this share of itself, since at zero it would be stuck.
_KEPT = 0.3
# Squares of smaller roots would be subnormal, and slow.
_LEAST_ROOT = 1e-6
# A margin that the data see less of than this is not sped up any further.
_LEAST_SENSITIVITY = 0.3
# A run has stalled if so many steps remove less than this share of the dispersion above that level.
_STALL_STEPS, _LEAST_FALL, _EXPLAINED = 10, 0.15, 1.2
# So has one in which they remove less than this much for each sample: in general, and under haze,
# where five times as many steps would then add 0.4 dB at most.
_NEGLIGIBLE = (0.0001, 0.005)
# The iterations of each round that comes before a change of prior.
_ROUNDS = (14, 8, 8)


@dataclass(frozen=True)
class Counts:
    """The data in photons, with `dark` of them that are not from the scene: a level, or haze too.

    Attributes:
        gain: A photon in working units.
        bounds: On the root.
    """

    operator: Operator
    likelihood: PoissonLikelihood | UniformLikelihood
    dark: float | Array
    gain: float
    bounds: tuple[float, float]


class PhotonDescent(Descent):
    """A `Descent` whose state is the root u. Its attribute `expected` is m."""

    def __init__(
        self, data: Counts, penalty: Penalty, root: Array, preconditioner: Operator | None = None
    ) -> None:
        self.preconditioner = preconditioner
        self._data, self.penalty, self.state = data, penalty, root
        self._number = root.dtype.type
        self._limits = tuple(self._number(max(bound, _LEAST_ROOT)) for bound in data.bounds)
        np.clip(root, *self._limits, out=root)
        self._direction, self._stiffness, self._spare = np.empty((3, *root.shape), root.dtype)
        self._counts, self._weights = data.likelihood.counts, data.likelihood.weights
        self.expected, self._image = np.empty((2, *self._counts.shape), root.dtype)
        self._move, self._move_image = np.zeros_like(root), np.zeros_like(self._counts)
        self._scales = np.ones_like(root) if preconditioner else self._scale_margins()
        self._expect(self.expected)
        weights = self._weights
        self._seen = self._counts.size if weights is None else int(np.count_nonzero(weights))

    @property
    def residual(self) -> Array:  # type: ignore[override]
        return np.asarray((self.expected - self._counts) * self._data.gain)

    def has_stalled(self) -> bool:
        """Whether the misfit stays well above the noise's, so that more steps only fit errors."""
        if len(self.history) <= _STALL_STEPS:
            return False
        fall = self.history[-1 - _STALL_STEPS].cost - self.history[-1].cost
        least = _NEGLIGIBLE[np.ndim(self._data.dark) > 0]
        return fall < max(_LEAST_FALL * (self.dispersion - _EXPLAINED), least) * self._seen

    def roughness(self) -> float:
        """The product of the root with half the penalty's gradient."""
        self._spare.fill(0)
        self.penalty.add_gradient(self.state, self._spare)
        return dot(self.state, self._spare)

    def _scale_margins(self) -> Array:
        """What the gradient is multiplied by, so that dimly seen samples keep up with the rest."""
        self._image[...] = 1 if self._weights is None else self._weights
        seen = self._data.operator.adjoint(self._image, np.empty_like(self.state))
        seen /= max(float(seen.max()), 1e-30)
        return np.reciprocal(np.maximum(seen, _LEAST_SENSITIVITY, out=seen), out=seen)

    def _expect(self, out: Array) -> None:
        self._data.operator.forward(np.square(self.state, out=self._spare), out)
        np.maximum(out, 0, out=out)
        out += self._data.dark

    def _evaluate(self) -> tuple[float, float]:
        data, gradient = self._data, self._direction
        cost, slope = data.likelihood.evaluate(self.expected, self._image)
        self.misfit, self.dispersion = cost, cost / self._seen
        data.operator.adjoint(slope, gradient)
        data_term = sweep(_chain, gradient, self.state, self._stiffness)
        cost += self.penalty.add_gradient(self.state, gradient)
        arguments = self.state, self._move, self._scales, self._spare, *self._limits
        size, *self._slopes = sweep(_direct, gradient, *arguments)
        least = LEAST_DATA_GRADIENT * math.sqrt(self._seen)
        return cost, math.sqrt(size) / max(math.sqrt(data_term), least)

    def _step_sizes(self) -> Array:
        if self.preconditioner:
            self.preconditioner.forward(self._direction, self._spare)
            self._slopes[0] = dot(self._direction, self._spare)
            self._direction[...] = self._spare
            self._spare *= 2 * self.state
        self._data.operator.forward(self._spare, self._image)
        curvature = gram(self._image, self._move_image, self._data.likelihood.curvature)
        curvature += gram(self._direction, self._move, self._stiffness)
        curvature += self.penalty.curvature(self.state, self._direction, self._move)
        return minimise_in_plane(curvature, np.array(self._slopes))

    def _advance(self, sizes: Array) -> bool:
        a, b = sizes.astype(self.state.dtype)
        sweep(_step, self.state, self._move, self._direction, a, b, *self._limits)
        self._expect(self._image)
        np.subtract(self._image, self.expected, out=self._move_image)
        self.expected, self._image = self._image, self.expected
        return True

    def _retreat(self) -> None:
        self.state -= self._move
        np.clip(self.state, *self._limits, out=self.state)
        self._expect(self.expected)
        self._move.fill(0)
        self._move_image.fill(0)


def run_rounds(
    descent: PhotonDescent,
    tol: float,
    next_prior: Callable[[], EdgePrior],
    stop: Callable[[], bool],
) -> None:
    """The way to a stack's start: a few short descents, each followed by a change of prior."""
    for iterations in _ROUNDS:
        descent.run(tol, iterations, lambda _: stop())
        descent.penalty = penalty_for(next_prior(), descent.state)


@kernel
def _chain(gradient: Array, root: Array, stiffness: Array) -> float:
    """Turn a gradient in the scene into one in its root, and return its squared norm."""
    total = 0.0
    for i in range(root.size):
        twice = gradient[i] + gradient[i]
        stiffness[i], gradient[i] = abs(twice), twice * root[i]
        total += gradient[i] * gradient[i]
    return total


@kernel
def _direct(
    gradient: Array,
    root: Array,
    move: Array,
    preconditioner: Array,
    change: Array,
    low: Any,
    high: Any,
) -> tuple[float, float, float]:
    """Turn the gradient into a direction, and write how that changes the scene.

    Returns the gradient's squared norm, and its products with the direction and the last move.
    """
    size = along = behind = 0.0
    for i in range(root.size):
        held = (root[i] <= low) if gradient[i] > 0 else (root[i] >= high)
        slope = root.dtype.type(0) if held else gradient[i]
        gradient[i] = slope * preconditioner[i]
        change[i] = (root[i] + root[i]) * gradient[i]
        size += slope * slope
        along += slope * gradient[i]
        behind += slope * move[i]
    return size, along, behind


@kernel
def _step(root: Array, move: Array, direction: Array, a: Any, b: Any, low: Any, high: Any) -> None:
    kept = root.dtype.type(_KEPT)
    for i in range(root.size):
        moved = min(max(root[i] + a * direction[i] + b * move[i], kept * root[i], low), high)
        move[i], root[i] = moved - root[i], moved
