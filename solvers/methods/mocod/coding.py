"""Sparse coding of signals, which are the rows of an array here, as atoms are."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from solvers.methods.mocod import kernels
from solvers.parallel import blocks, each
from solvers.priors.coefficients import CoefficientPrior
from solvers.result import Array

BLOCK = 1024  # Signals coded at a time, for speed only.


@dataclass(frozen=True)
class Rule:
    """How to code: by `passes` reweighted l1 problems, or if that is 0, by OMP.

    Attributes:
        error: The squared residual at which OMP stops.
        most: The most non-zeros in a code.
    """

    prior: CoefficientPrior
    passes: int
    error: float
    most: int


class Coder:
    """Codes signals over one dictionary."""

    def __init__(self, atoms: Array, rule: Rule, dtype: Any) -> None:
        self.atoms, self._rule = atoms.astype(dtype), rule
        self._gram = (atoms @ atoms.T).astype(dtype)
        self._epsilon = self._gram.dtype.type(np.finfo(dtype).eps)

    def code(self, signals: Array) -> Any:
        """A CSR array of signals by atoms, computed on all threads."""
        parts = each(lambda rows: self.code_block(signals[rows]), blocks(len(signals), BLOCK))
        return sparse.vstack(parts, format="csr")

    def code_seen(self, signals: Array, seen: Array) -> Any:
        """As `code`, fitting only the `seen` samples. Signals with the same gaps share a coder."""
        patterns, kinds = np.unique(seen, axis=0, return_inverse=True)
        members = np.split(
            order := np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]
        )

        def code(index: int) -> Any:
            rule = replace(self._rule, error=self._rule.error * patterns[index].mean())
            coder = Coder(self.atoms[:, patterns[index]], rule, self.atoms.dtype)
            return coder.code(signals[members[index]][:, patterns[index]])

        return sparse.vstack(each(code, range(len(patterns))), format="csr")[np.argsort(order)]

    def code_block(self, signals: Array) -> Any:
        rule, gram, count = self._rule, self._gram, len(self.atoms)
        # An l1 code may hold one atom more than there are samples, on its way to a better one.
        most = min(rule.most, count, signals.shape[1] + bool(rule.passes))
        indices = np.zeros((len(signals), most), np.int32)
        values, counts = np.zeros(indices.shape, gram.dtype), np.zeros(len(signals), np.int32)
        code, scores = (indices, values, counts), np.empty(count, np.float32)
        correlations, bits = signals @ self.atoms.T, scores.view(np.int32)
        if not rule.passes:
            energies = np.einsum("sn,sn->s", signals, signals)
            excess = energies * (1 - 10 * self._epsilon) - rule.error
            work = np.empty((most + 2, count), gram.dtype), scores, bits
            kernels.pursue(gram, correlations, excess, 100 * self._epsilon, code, work)
        for _ in range(rule.passes):
            used = np.abs(values[:, : max(counts.max(), 1)])
            thresholds = (rule.prior.slope(used) / 2).astype(gram.dtype)
            base = gram.dtype.type(rule.prior.tau / rule.prior.beta / 2)
            scratch = np.empty((2, count), gram.dtype), scores, bits, np.empty((most + 2, most))
            kernels.lasso(gram, correlations, thresholds, base, self._epsilon, code, scratch)
        kept = np.arange(most) < counts[:, None]
        starts = np.concatenate([[0], np.cumsum(counts)], dtype=np.int32)
        return sparse.csr_array((values[kept], indices[kept], starts), (len(signals), count))
