"""The majorize-minimize memory gradient iteration."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from solvers.operators.interface import Operator
from solvers.priors.penalty import Penalty
from solvers.result import Array

# These are numerical safeguards. Two directions are parallel below this squared sine.
_PARALLEL = 1e-6
_SHORTEST_STEP = 1e-6
# The gradient's data term vanishes in an exact fit. The data's contrast then sets the scale.
LEAST_DATA_GRADIENT = 1e-4
# A run has settled once so many steps remove less than this share of the misfit. On Set12 and
# generated scenes, going on to the default tolerance took four times the steps and added 0.04 dB.
_STEPS, _NEGLIGIBLE = 3, 3e-4


class DescentStep(NamedTuple):
    """One row of the history. The gradient's norm is relative to that of its data term."""

    iteration: int
    cost: float
    relative_gradient: float


class Descent(ABC):
    """Minimises a misfit plus `penalty`, moving `state` in place.

    Each iteration minimises a quadratic model of the cost over the plane spanned by the gradient
    and the last move. Gradients and curvatures are halved throughout.

    Attributes:
        state: The unknown that the penalty acts on.
        residual: The scene's image less the data, in working units.
        penalty: May be replaced between runs.
        history: That of the last run.
        misfit: The cost without the penalty.
        preconditioner: If there is one, it turns the gradient into the direction of a step.
        dispersion: The misfit per sample, which is near 1 where the noise explains it. Only a
            descent that can stall measures it.
    """

    state: Array
    residual: Array
    penalty: Penalty
    history: list[DescentStep]
    misfit: float
    dispersion = 1.0
    preconditioner: Operator | None = None

    def run(
        self,
        tol: float,
        max_iter: int,
        interrupt: Callable[[DescentStep], bool],
        may_settle: bool = False,
    ) -> str:
        """Iterate until there is a reason to stop, and return that reason."""
        floor, self.history = self.penalty.floor, []
        cost, relative_gradient = self._evaluate()
        damping, remembers = 1.0, False
        while True:
            step = DescentStep(len(self.history), cost + floor, relative_gradient)
            self.history.append(step)
            if relative_gradient <= tol or (may_settle and self._has_settled()):
                return "tolerance"
            if interrupt(step):
                return "callback"
            if step.iteration == max_iter:
                return "max_iter"
            while True:
                inexact = self._advance(damping * self._step_sizes())
                new_cost, relative_gradient = self._evaluate()
                if new_cost < cost:
                    break
                # A step from a true majorant cannot raise the cost, and a short enough step
                # along the gradient alone always lowers it.
                self._retreat()
                if not remembers and (not inexact or damping < _SHORTEST_STEP):
                    return "precision"
                self._evaluate()
                damping, remembers = (1.0 if remembers else damping / 4), False
            cost, damping, remembers = new_cost, 1.0, True

    def _has_settled(self) -> bool:
        """Preconditioned steps reach the scene's detail long before the gradient is small."""
        if self.preconditioner is None or len(self.history) <= _STEPS:
            return False
        return self.history[-1 - _STEPS].cost - self.history[-1].cost < _NEGLIGIBLE * self.misfit

    def has_stalled(self) -> bool:
        """Whether to give up before the default tolerance."""
        return False

    @abstractmethod
    def _evaluate(self) -> tuple[float, float]:
        """Compute the gradient at the state, and return the cost and the relative gradient."""

    @abstractmethod
    def _step_sizes(self) -> Array:
        """Equation (9): how far to go along the gradient and along the last move."""

    @abstractmethod
    def _advance(self, sizes: Array) -> bool:
        """Equation (6). Returns whether the model may have been no majorant for this move."""

    @abstractmethod
    def _retreat(self) -> None:
        """Undo the last move, and forget it."""


def minimise_in_plane(curvature: Array, slopes: Array) -> Array:
    """Minimise a quadratic in the plane, or along the gradient if the plane is only a line."""
    (a, b), (_, c) = curvature.tolist()
    p, q = slopes.tolist()
    determinant = a * c - b * b
    if determinant > _PARALLEL * a * c > 0:
        return np.array([b * q - c * p, b * p - a * q]) / determinant
    return np.array([-p / a if a > 0 else 0.0, 0.0])
