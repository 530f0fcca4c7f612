"""The affine-scaling iteration of the paper's Theorem 1."""

from collections.abc import Iterator

import numpy as np

from solvers.methods.focuss.problem import SparseProblem
from solvers.result import Array

ROUGH = 0.1
"""The factor by which conjugate gradients cut their residual while annealing. Set by trial."""
# A safeguard: a column is dead below this share of the largest.
_DEAD = 1e-10
# Conjugate gradients need a weight to be well conditioned. While annealing, they get at least this
# share of the least scaling.
_LEAST_WEIGHT = 0.2


def iterates(
    problem: SparseProblem, x: Array, weight: float, epsilon: float
) -> Iterator[tuple[Array, float]]:
    """Each x after this one, and how far it has moved beside its norm."""
    while True:
        last, x = x, advance(problem, x, weight, epsilon)
        yield x, float(np.linalg.norm(x - last) / (np.linalg.norm(x) or 1))


def advance(problem: SparseProblem, x: Array, weight: float, epsilon: float) -> Array:
    """One step. With `weight` and `epsilon` at 0, it is equations (8) and (9):

        W = Pi(x)^(-1/2),   q = (AW)^+ y,   x = Wq

    A `weight` damps the pseudoinverse, which gives x = W^2 A'(A W^2 A' + weight I)^-1 y.
    """
    scaling = _squared_scaling(problem, x, weight, epsilon)
    if not epsilon:
        return problem.settle_signs(scaling, weight, problem.step(scaling, weight, x, ROUGH**3))
    if not problem.system.direct:
        least = _LEAST_WEIGHT * scaling.min() * np.mean(problem.system.norms**2)
        weight = max(weight, float(least))
    return problem.step(scaling, weight, x, ROUGH)


def _squared_scaling(problem: SparseProblem, x: Array, weight: float, epsilon: float) -> Array:
    """W^2, taken at sqrt(|x|^2 + epsilon). It is 0 for the columns that have died."""
    sizes = np.sqrt(problem.sizes(x) ** 2 + epsilon)
    # Under a weight every entry may vanish, so sizes are also compared with that of the data.
    reach = np.linalg.norm(problem.y) / problem.system.norms.max()
    alive = sizes > _DEAD * max(sizes.max(), reach if weight else 0)
    scaling = np.zeros(len(sizes))
    scaling[alive] = problem.diversity.scaling(sizes[alive])
    return scaling
