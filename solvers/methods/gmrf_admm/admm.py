"""Algorithm 2: the alternating direction method of multipliers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from solvers.methods.gmrf_admm.constraint import Constraint
from solvers.methods.gmrf_admm.fit import Fit
from solvers.methods.gmrf_admm.proximity import Proximity
from solvers.priors.markov import MarkovPrior
from solvers.result import Array

# These were set by trial, and affect the speed of convergence but not the minimiser.
_RELAXATION = 1.6
# Each H step cuts its own residual by this factor, if that takes no more steps than these.
_INNER_REDUCTION = 0.3
_MOST_INNER_STEPS = 20
# Gamma is reviewed this often, and changed only if it is off by more than this factor.
_REVIEW = 4
_IMBALANCE = 1.5
# ADMM is sure to converge only once gamma has stopped changing.
_MOST_CHANGES = 30
# Safeguards against division by zero. Curvatures count as at least this share of the largest.
_FLATTEST = 1e-5
_TINY = 1e-300


class AdmmStep(NamedTuple):
    """One row of the history. Both residuals are relative."""

    iteration: int
    primal_residual: float
    dual_residual: float
    gamma: float


class _Moves(NamedTuple):
    """The norms of H - U, of U's last move, of U and of G."""

    apart: float
    moved: float
    size: float
    dual_size: float


def natural_gamma(fit: Fit, prior: MarkovPrior) -> float:
    """The geometric mean of the extreme curvatures at a pixel."""
    return math.sqrt(math.prod(_curvatures(fit, prior)[1:]))


def _curvatures(fit: Fit, prior: MarkovPrior) -> tuple[Array, float, float]:
    """Each component's share of the curvature at a pixel, and the least and greatest once even."""
    curvature = fit.gram + np.diag(prior.spectrum.mean(axis=(1, 2)))
    own = np.maximum(np.diag(curvature), _FLATTEST * np.diag(curvature).max())
    shares = own / own.mean()
    extremes = np.linalg.eigvalsh(curvature / np.sqrt(np.outer(shares, shares)))
    return shares, float(max(extremes[0], _FLATTEST * extremes[-1])), float(extremes[-1])


class Admm:
    """Minimises f(H) + g(H), where f is the data term with the prior.

    Each component's gamma is the common one times that component's share of f's curvature, so a dim
    spectrum converges as fast as a bright one.

    Attributes:
        split: U, the iterate that meets the constraint.
    """

    def __init__(self, fit: Fit, prior: MarkovPrior, constraint: Constraint, dtype: str) -> None:
        self._constraint = constraint
        self._shares, self._flattest, steepest = _curvatures(fit, prior)
        # Keeps the systems regular where the basis is not. Iterating removes its effect.
        self._least_gamma = 10 * float(np.finfo(dtype).eps) ** 0.9 * steepest
        self._proximity = Proximity(fit, prior, self._least_gamma * self._shares, dtype)
        self.split = np.zeros_like(self._proximity.maps)
        self._dual = np.zeros_like(self.split)
        # Far inside a gap, the prior alone moves the maps, for thousands of iterations and to no
        # effect on the pixels that have data. So only those are asked whether the run has settled.
        self._seen = (fit.counts > 0).astype(dtype)
        self.history: list[AdmmStep] = []

    def run(
        self, gamma: float, adapt: bool, tol: float, max_iter: int, interrupt: Callable[[], bool]
    ) -> str:
        """Iterate from the solution without g until there is a reason to stop, and return that."""
        free, changes = self._constraint.absent, 0
        gamma = self._least_gamma if free else max(gamma, self._least_gamma)
        self._start(gamma, interrupt)
        for iteration in range(1, max_iter + 1):
            # H <- the proximity operator of f / gamma at U + G, which is Algorithm 1
            unsettled = self._proximity.settle(_INNER_REDUCTION, _MOST_INNER_STEPS, interrupt)
            # U <- the proximity operator of g / gamma at H - G;  G <- G - (H - U)
            moves = self._update_split_and_dual(1.0 if free else _RELAXATION)

            self.history.append(step := self._step(iteration, gamma, unsettled, moves))
            if interrupt():
                return "callback"
            if max(step.primal_residual, step.dual_residual) <= tol:
                return "tolerance"
            if adapt and not free and iteration % _REVIEW == 0 and changes < _MOST_CHANGES:
                factor = min(max(math.sqrt(moves.apart / max(moves.moved, _TINY)), 0.2), 5.0)
                if not 1 / _IMBALANCE < factor < _IMBALANCE and gamma * factor > self._least_gamma:
                    gamma, changes = gamma * factor, changes + 1
                    self._scale_gamma(factor)
        return "max_iter"

    def _start(self, gamma: float, interrupt: Callable[[], bool]) -> None:
        """H is the solution without g, U its projection, and G zero.

        A large cube spends seconds here. A request to stop is noted, and takes effect after the
        first iteration, when there is a result.
        """
        proximity = self._proximity
        interrupt()
        if not self._seen.all():
            proximity.start_from_filled_data()
        proximity.settle(_INNER_REDUCTION**2, _MOST_INNER_STEPS, interrupt)
        if not self._constraint.absent:
            proximity.set_gamma(gamma * self._shares)
        self._update_split_and_dual(1.0)
        self._dual.fill(0)
        interrupt()
        proximity.recentre(self.split)
        interrupt()

    def _update_split_and_dual(self, relaxation: float) -> _Moves:
        """One pass over the pixels does both, and moves the centre of the next H step."""
        h, update = self._proximity, self._constraint.update
        sums = update(h.maps, self.split, self._dual, h.downhill, self._seen, h.gamma, relaxation)
        return _Moves(*np.sqrt(sums @ self._shares).tolist())

    def _step(self, iteration: int, gamma: float, unsettled: float, moves: _Moves) -> AdmmStep:
        size = max(moves.size, _FLATTEST * moves.dual_size, _TINY)
        dual = (gamma * moves.moved + unsettled) / (self._flattest * size)
        return AdmmStep(iteration, moves.apart / size, max(dual, moves.moved / size), gamma)

    def _scale_gamma(self, factor: float) -> None:
        """The multiplier gamma G stays as it is, so only the gradient towards U changes."""
        proximity = self._proximity
        growth = ((factor - 1) * proximity.gamma).astype(self.split.dtype)
        proximity.downhill += growth[:, None, None, None] * (self.split - proximity.maps)
        self._dual /= factor
        proximity.set_gamma(factor * proximity.gamma)
