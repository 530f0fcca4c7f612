"""The misfit between a scene's image and the data, under each family of noise.

Each likelihood gives the misfit and half its derivative in each sample, and leaves half the second
derivative of a quadratic model in `curvature`, where None stands for 1.
"""

from typing import Any

import numpy as np

from solvers.compute.elementary import log
from solvers.compute.jit import kernel
from solvers.compute.vectors import add_multiple, copy, dot, multiply, sweep
from solvers.result import Array


class GaussianLikelihood:
    """The sum of w r^2 over the residuals r, growing only linearly beyond a Huber threshold."""

    def __init__(self, like: Array, weights: Array | None, threshold: float | None) -> None:
        self._weights, self._threshold = weights, threshold
        self.curvature = weights if threshold is None else np.empty_like(like)
        self._slope = None if self.curvature is None else np.empty_like(like)

    def evaluate(self, residual: Array) -> tuple[float, Array]:
        if self._threshold is None:
            misfit = dot(residual, residual, self._weights)
        else:
            threshold = residual.dtype.type(self._threshold)
            misfit = float(sweep(_huber, residual, self._weights, threshold, self.curvature))
        if self.curvature is None or self._slope is None:
            return misfit, residual
        return misfit, multiply(self.curvature, residual, self._slope)


class PoissonLikelihood:
    """The deviance of `counts` z from their expectation m: 2 sum w (m - z + z log(z / m))."""

    def __init__(self, counts: Array, weights: Array | None) -> None:
        self.counts, self.weights, self.curvature = counts, weights, np.empty_like(counts)

    def evaluate(self, expected: Array, out: Array) -> tuple[float, Array]:
        misfit = sweep(_deviance, expected, self.counts, self.weights, out, self.curvature)
        return float(misfit), out


class UniformLikelihood:
    """As `PoissonLikelihood`, for Gaussian noise of one `variance`: sum w (m - z)^2 / variance."""

    def __init__(self, counts: Array, weights: Array | None, variance: float) -> None:
        self.counts, self.weights = counts, weights
        self.curvature = np.full_like(counts, 1 / variance) * (1 if weights is None else weights)

    def evaluate(self, expected: Array, out: Array) -> tuple[float, Array]:
        add_multiple(copy(expected, out), -1, self.counts)
        return dot(out, out, self.curvature), multiply(out, self.curvature, out)


@kernel
def _deviance(m: Array, z: Array, weights: Array | None, slope: Array, fisher: Array) -> float:
    """Return the misfit, and write half its first and expected second derivative in each m."""
    one, least = m.dtype.type(1), m.dtype.type(1e-6)
    total = 0.0
    for i in range(m.size):
        weight = one if weights is None else weights[i]
        excess = (z[i] - m[i]) / m[i]
        # The two terms cancel to second order, so close fits take the series.
        far = z[i] * log(max(z[i], least) / m[i]) - (z[i] - m[i])
        series = one / 2 - excess * (one / 6 - excess * (one / 12 - excess / 20))
        total += weight * (m[i] * excess * excess * series if abs(excess) < 1e-3 else far)
        slope[i], fisher[i] = -weight * excess, weight / m[i]
    return 2 * total


@kernel
def _huber(residual: Array, weights: Array | None, threshold: Any, curvature: Array) -> float:
    total = 0.0
    for i in range(residual.size):
        weight = residual.dtype.type(1) if weights is None else weights[i]
        size = np.sqrt(weight) * abs(residual[i])
        inner = min(size, threshold)
        curvature[i] = weight * threshold / max(size, threshold)
        total += inner * (size + size - inner)
    return total
