"""The one criterion by which explanations of the data are compared: how briefly they describe them.

An explanation is a support, which may be empty, and a model for what it leaves:

    y = A x + A e + n

The noise n is white. The error e is a little of every column, as when the model is slightly wrong;
with no support, it stands for a solution that is not sparse at all. Either may be absent. The
length is that of Hansen and Yu's gMDL, with the restricted likelihood for the residual.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from solvers.methods.focuss.problem import EXACT, SparseProblem
from solvers.result import Array

PARAMETER = 5.0
"""The nats that a further parameter must save. Chance saves as many about once in a thousand."""

# The error's power over that of the noise, from hardly visible to where rounding begins.
_RATIOS = np.geomspace(0.1, 1e12, 18)


class Explanation(NamedTuple):
    """Those that are shorter compare as less.

    Attributes:
        sigma: The most noise that the data allow, within two standard errors.
        may_be_exact: Whether they also allow none.
        error: The norm of what the columns could explain of the residual, or 0 if that is white.
    """

    length: float
    sigma: float
    may_be_exact: bool = False
    error: float = 0.0


def with_white_noise(problem: SparseProblem, groups: int, residual: float) -> Explanation:
    """The nats that code a support, its coefficients and its residual."""
    total, used = float(np.linalg.norm(problem.y)), groups * problem.group_size * problem.y.shape[1]
    left, choices = problem.y.size - used, problem.system.shape[1] // problem.group_size
    if left <= 0:
        return Explanation(math.inf, 0.0, True)
    noise = max(residual, EXACT * total) ** 2 / left
    signal = max((total**2 - residual**2) / max(used, 1), noise)
    values = (left * math.log(noise) + used * math.log(signal)) / 2
    places = -special.betaln(groups + 1, choices - groups + 1)
    return Explanation(problem.parts * values + places, math.sqrt(noise), residual <= EXACT * total)


def explain(problem: SparseProblem, fit: Array) -> Explanation:
    """The shorter explanation for a least-squares `fit`: with an error in the model, or without."""
    residual, live = problem.remainder(fit), np.flatnonzero(fit.any(axis=1))
    squares = float(np.linalg.norm(residual)) ** 2
    white = with_white_noise(problem, int(np.count_nonzero(problem.sizes(fit))), math.sqrt(squares))
    if white.may_be_exact or (spectrum := problem.system.spectrum) is None:
        return white
    powers, turn = spectrum
    inside, (rows, count) = turn @ residual, residual.shape
    span = np.linalg.qr(turn @ problem.system.times(live, np.eye(len(live))))[0]
    # Generalised least squares, for all ratios at once.
    variances = 1 + _RATIOS[:, None] * powers * rows / powers.sum()
    basis, triangles = np.linalg.qr(span / np.sqrt(variances)[..., None])
    scaled = inside / np.sqrt(variances)[..., None]
    scaled -= basis @ (basis.conj().mT @ scaled)
    outside = np.linalg.norm(residual - turn.conj().T @ inside) ** 2
    shares = (np.linalg.norm(scaled, axis=(1, 2)) ** 2 + outside) / squares
    volumes = np.log(variances).sum(axis=1) + 2 * np.log(abs(triangles.diagonal(0, 1, 2))).sum(
        axis=1
    )
    changes = problem.parts * count * ((rows - len(live)) * np.log(shares + 1e-300) + volumes) / 2
    if changes.min() + PARAMETER >= 0:
        return white
    allowed = changes <= changes.min() + 2
    sigma, length = white.sigma * math.sqrt(shares[allowed][0]), changes.min() + PARAMETER
    return Explanation(white.length + length, sigma, allowed[-1], float(np.linalg.norm(inside)))
