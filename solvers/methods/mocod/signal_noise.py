"""The noise of signals: what is left of them once every atom that is worth its place is used."""

import math

import numpy as np

from solvers.methods.mocod.coding import Coder, Rule
from solvers.priors.coefficients import CoefficientPrior
from solvers.result import Array

# For speed only: the signals that are looked at, without gaps and with them, and the sizes of code.
_SIGNALS, _SIZES = (400, 60), 24
# Noise lets the best of K atoms explain about 2 log K variances, and seldom this many more.
_MARGIN = 4.0
# Safeguards. Below this share of the signals' norm, float32 cannot code them.
_MOST_PASSES, _LEAST = 100, 1e-4


def signal_noise(signals: Array, gaps: Array | None, atoms: Array) -> float:
    """The largest sigma that is itself left by the codes that are best for it.

    Each signal takes the size of OMP code that minimises its residual plus a price for each atom.
    """
    few = slice(None, None, math.ceil(len(signals) / _SIGNALS[gaps is not None]))
    signals, length = signals[few].astype(float), signals.shape[1]
    seen = np.ones(signals.shape, bool) if gaps is None else ~gaps[few]
    sizes = np.unique(np.geomspace(1, max(min(length // 2, len(atoms)), 1), _SIZES).round()).astype(
        int
    )
    left, used = [np.sum(signals**2, axis=1, where=seen)], [np.zeros(len(signals))]
    for size in sizes:
        rule = Rule(CoefficientPrior("laplace", 0, 1, 1), 0, 0.0, size)
        codes = Coder(atoms, rule, float).code_seen(signals, seen)
        left.append(np.sum((signals - codes @ atoms) ** 2, axis=1, where=seen))
        used.append(np.diff(codes.indptr))
    residuals, counts, each = np.array(left), np.array(used), np.arange(len(signals))
    price, variance = 2 * math.log(len(atoms)) + _MARGIN, residuals[0].sum() / seen.sum()
    for _ in range(_MOST_PASSES):
        best = np.argmin(residuals + price * variance * counts, axis=0), each
        last, variance = variance, residuals[best].sum() / max(seen.sum() - counts[best].sum(), 1)
        if variance >= last:
            break
    return max(math.sqrt(variance), _LEAST / math.sqrt(length))
