"""Learns a dictionary by alternating minimisation of the cost (11)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from solvers.methods.mocod.coding import Coder, Rule
from solvers.methods.mocod.dictionary import Incoherence, normalised, update_unit_atoms
from solvers.result import Array

# Set by trial: the updates of the dictionary in each round, and the extent of the head start.
_UPDATES = 2
_HEAD_START_SIGNALS = 2000
_HEAD_START_ROUNDS = 40


class LearningStep(NamedTuple):
    """One row of the history. `nonzeros` is the mean over the signals."""

    iteration: int
    cost: float
    residual: float
    nonzeros: float


def head_start(
    signals: Array,
    atoms: Array,
    rule: Rule,
    incoherence: Incoherence,
    max_iter: int,
    interrupt: Callable[[], bool],
    gaps: Array | None,
) -> Array:
    """Atoms from a short run with sparse l1 codes.

    Random ones show nothing of the noise, and from them OMP misses atoms that this finds.
    """
    few = slice(None, None, math.ceil(len(signals) / _HEAD_START_SIGNALS))
    learning = Learning(signals[few], atoms, rule, incoherence, None if gaps is None else gaps[few])
    learning.run(1e-3, min(_HEAD_START_ROUNDS, 4 * max_iter), interrupt)
    return normalised(learning.atoms)


class Learning:
    """The cost never rises: each signal keeps its old code unless the new one costs less.

    The cost leaves out the `gaps`. They are filled with the current fit, which majorises it.
    """

    def __init__(
        self,
        signals: Array,
        atoms: Array,
        rule: Rule,
        incoherence: Incoherence,
        gaps: Array | None = None,
    ) -> None:
        self._gaps = gaps
        self._signals, self._rule, self._incoherence = signals, rule, incoherence
        penalised = incoherence.zeta or incoherence.eta
        self._update = incoherence.update if penalised else update_unit_atoms
        self.atoms = normalised(atoms)
        self.history: list[LearningStep] = []

    def run(self, tol: float, max_iter: int, interrupt: Callable[[], bool]) -> str:
        """Iterate until there is a reason to stop, and return that reason."""
        signals, exact = self._signals, self._signals.astype(float)
        codes = sparse.csr_array((len(signals), len(self.atoms)), dtype=signals.dtype)
        costs, last = np.full(len(signals), np.inf), np.inf
        for iteration in range(1, max_iter + 1):
            fresh = Coder(self.atoms, self._rule, signals.dtype).code(signals)
            better = self._costs(fresh, self._residuals(fresh)) <= costs
            rows = np.arange(len(signals)) + len(signals) * better
            codes = sparse.vstack([codes, fresh], format="csr")[rows]
            if self._gaps is not None:
                np.copyto(exact, codes @ self.atoms, where=self._gaps)
                np.copyto(signals, exact, "same_kind", where=self._gaps)
            columns = codes.T.tocsr().astype(float)
            usage, target = (columns @ codes).toarray(), columns @ exact
            for _ in range(_UPDATES):
                self.atoms = self._update(self.atoms, usage, target)
            residuals = self._residuals(codes)
            costs = self._costs(codes, residuals)
            self._replace(np.flatnonzero(usage.diagonal() == 0), residuals, last - costs.sum())
            cost = float(costs.sum()) + self._incoherence.value(self.atoms)
            norm = float(np.linalg.norm(residuals))
            self.history.append(LearningStep(iteration, cost, norm, codes.nnz / len(signals)))
            if interrupt():
                return "callback"
            if last - cost <= tol * cost:
                return "tolerance"
            last = cost
        return "max_iter"

    def _residuals(self, codes: Any) -> Array:
        residuals = np.asarray(self._signals - codes @ self.atoms.astype(codes.dtype))
        return residuals if self._gaps is None else residuals * ~self._gaps

    def _costs(self, codes: Any, residuals: Array) -> Array:
        running = np.concatenate([[0], np.cumsum(self._rule.prior.value(np.abs(codes.data)))])
        return np.einsum("sn,sn->s", residuals, residuals) + np.diff(running[codes.indptr])

    def _replace(self, unused: Array, residuals: Array, allowance: float) -> None:
        """Give unused atoms the worst residuals, if the incoherence stays within `allowance`."""
        misfits = np.einsum("sn,sn->s", residuals, residuals) if unused.size else np.zeros(0)
        worst = np.argsort(-misfits)[: min(unused.size, np.count_nonzero(misfits))]
        trial = self.atoms.copy()
        trial[unused[: worst.size]] = normalised(residuals[worst])
        if self._incoherence.value(trial) <= allowance:
            self.atoms = trial
