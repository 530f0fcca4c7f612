"""One sparse problem: a system, the measurements that share a support, and the model for them."""

import functools
from dataclasses import dataclass

import numpy as np

from solvers.methods.focuss.search import GroupSearch
from solvers.methods.focuss.systems import System
from solvers.priors.diversity import Diversity
from solvers.result import Array

# A fit counts as exact with this relative residual, which data stored in float32 can reach.
EXACT = 1e-6
# Any m columns fit exactly, so a sparse fit has at most this share of m, which was set by trial.
SPARSE = 0.8
# Set by trial: how often a step is retaken, and the factor on the scaling of negative rows.
_MOST_SIGN_PASSES = 6
_NEGATIVE_SCALING = 1e-3


@dataclass(frozen=True)
class SparseProblem:
    """The unknown x has a row for each column of the system, and a column for each of `y`."""

    system: System
    y: Array
    diversity: Diversity
    group_size: int
    nonnegative: bool

    @functools.cached_property
    def search(self) -> GroupSearch | None:
        """Only a dense system is searched."""
        columns = self.system.columns
        return None if columns is None else GroupSearch(columns, self.group_size, self.y)

    @functools.cached_property
    def typical_norm(self) -> float:
        """That of a column."""
        return float(np.median(self.system.norms[self.system.norms > 0]))

    def threshold(self, weight: float) -> float:
        """The size below which a lone typical group drops out under `weight`."""
        return self.diversity.threshold_for(weight / self.typical_norm**2) if weight else 0.0

    def weight_for(self, size: float) -> float:
        """The weight under which a lone typical group drops out unless it explains this norm."""
        return self.typical_norm**2 * self.diversity.weight_for(size / self.typical_norm)

    @property
    def parts(self) -> int:
        """The real numbers in one sample."""
        return 2 if np.iscomplexobj(self.y) else 1

    def zeros(self) -> Array:
        return np.zeros((self.system.shape[1], self.y.shape[1]), self.y.dtype)

    def sizes(self, x: Array) -> Array:
        """The norm of each group of rows. Where x must be non-negative, of its positive part."""
        groups = (x.clip(0) if self.nonnegative else x).reshape(len(x) // self.group_size, -1)
        return np.abs(groups[:, 0]) if groups.shape[1] == 1 else np.linalg.norm(groups, axis=1)

    def remainder(self, x: Array) -> Array:
        """y - Ax."""
        live = np.flatnonzero(x.any(axis=1))
        return self.y - self.system.times(live, x[live]) if live.size else self.y

    def residual(self, x: Array) -> float:
        return float(np.linalg.norm(self.remainder(x)))

    def matches(self, residual: Array) -> Array:
        """The size of each group's correlation with a residual, for columns of norm 1."""
        norms = self.system.norms[:, None]
        return self.sizes(self.system.adjoint(residual) / np.where(norms > 0, norms, np.inf))

    def fits_exactly(self, x: Array) -> bool:
        return self.residual(x) <= EXACT * float(np.linalg.norm(self.y))

    def is_sparse(self, groups: Array) -> bool:
        """Whether the groups that are not zero here are too few to fit by chance."""
        return bool(np.count_nonzero(groups) * self.group_size <= SPARSE * len(self.y))

    def step(self, scaling: Array, weight: float, guess: Array, accuracy: float) -> Array:
        """Minimise |Ax - y|^2 + weight sum |x|^2 / scaling. Groups of scaling 0 stay at 0.

        Where x must be non-negative, the rows that come out negative get a far smaller scaling,
        and the step is taken again until the same rows come out negative.
        """
        scaling = np.repeat(scaling, self.group_size) * (self.system.norms > 0)
        live, x = np.flatnonzero(scaling), self.zeros()
        if live.size and not self.nonnegative:
            x[live] = self.system.solve(live, scaling[live], weight, self.y, guess[live], accuracy)
            return x
        held = self._negative(guess[live])
        for _ in range(_MOST_SIGN_PASSES if live.size else 0):
            reduced = np.where(held, _NEGATIVE_SCALING, 1) * scaling[live]
            x[live] = self.system.solve(live, reduced, weight, self.y, guess[live], accuracy)
            were_held, held = held, self._negative(x[live])
            if np.array_equal(held, were_held):
                break
        return x

    def settle_signs(self, scaling: Array, weight: float, x: Array) -> Array:
        """Make a step's result non-negative: optimally if dense, else by clipping."""
        if not self.nonnegative or x.min() >= 0:
            return x
        scaling = np.repeat(scaling, self.group_size)
        live = np.flatnonzero(scaling)
        x[live] = self.system.nonnegative(live, scaling[live], weight, self.y, x[live])
        return x.clip(0)

    def refit(self, groups: Array, guess: Array) -> Array:
        """Least squares on the groups marked true."""
        scaling = groups.astype(float)
        return self.settle_signs(scaling, 0.0, self.step(scaling, 0.0, guess, 1e-12))

    def _negative(self, rows: Array) -> Array:
        """Which rows break non-negativity. One of several measurements counts by its sum."""
        return rows.real.sum(axis=1) < 0
