"""Algorithm 1: the proximity operator of the data term and the prior together."""

import math
from collections.abc import Callable

import numpy as np

from solvers.methods.gmrf_admm.fit import Fit
from solvers.methods.gmrf_admm.prior import Prior
from solvers.methods.gmrf_admm.sylvester import Sylvester
from solvers.result import Array
from solvers.vectors import add_multiple, copy, dot


class Proximity:
    """Tracks the minimiser of f(H) + sum_i gamma_i |h_i - centre_i|^2 / 2 as the centre moves.

    Whoever moves the centre adds gamma times the move to `pull`, and calls `settle`. With periodic
    edges and nothing missing, one Sylvester solve is then exact. Otherwise that solve preconditions
    conjugate gradients, which only have the edges and the gaps to put right.

    Attributes:
        maps: H, with shape (components, planes, rows, columns).
        pull: The negative gradient there.
    """

    def __init__(self, fit: Fit, prior: Prior, gamma: Array, dtype: str) -> None:
        self._fit, self._prior, self._dtype = fit, prior, dtype
        self.maps = np.zeros((len(gamma), *fit.grid), dtype)
        self.pull = fit.pull(self._flat(self.maps)).astype(dtype).reshape(self.maps.shape)
        self.set_gamma(gamma)

    def set_gamma(self, gamma: Array) -> None:
        """Factorise for another gamma. `pull` is the caller's to keep right."""
        self.gamma = gamma
        matrix = self._fit.gram + np.diag(gamma)
        self._sylvester = Sylvester(matrix, self._prior.spectrum, self._dtype)

    def recentre(self, centre: Array) -> None:
        """Put the centre anywhere. This also clears the rounding that `pull` has gathered."""
        pull = self._fit.pull(self._flat(self.maps)).reshape(self.maps.shape)
        pull -= self._prior.gradient(self.maps)
        self.pull[...] = pull + self.gamma[:, None, None, None] * (centre - self.maps)

    def settle(self, reduction: float, most: int, interrupt: Callable[[], bool]) -> float:
        """Cut the norm of `pull` by `reduction` in `most` steps or fewer, and return that norm."""
        pull = self.pull
        if self._fit.complete and self._prior.circulant:
            add_multiple(self.maps, 1, self._sylvester.solve(pull))
            pull.fill(0)
            return 0.0
        first = norm = math.sqrt(dot(pull, pull))
        direction, product, previous = np.zeros_like(pull), np.zeros_like(pull), math.inf
        for _ in range(most):
            if norm <= reduction * first or interrupt():
                break
            # The curvature along a Sylvester solution is its right-hand side, once corrected.
            solution, curved = self._sylvester.solve(pull), copy(pull, np.empty_like(pull))
            self._prior.correct_edges(solution, curved)
            self._fit.remove_missing(self._flat(solution), self._flat(curved))
            size = dot(pull, solution)
            add_multiple(solution, size / previous, direction)
            add_multiple(curved, size / previous, product)
            direction, product, previous = solution, curved, size
            curvature = dot(direction, product)
            if not (curvature > 0 and size > 0):
                break
            add_multiple(self.maps, size / curvature, direction)
            add_multiple(pull, -size / curvature, product)
            norm = math.sqrt(dot(pull, pull))
        return norm

    @staticmethod
    def _flat(maps: Array) -> Array:
        return maps.reshape(len(maps), -1)
