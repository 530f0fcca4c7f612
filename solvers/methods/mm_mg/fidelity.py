"""The misfit between a scene's image and the data."""

from typing import Any

import numpy as np

from solvers.jit import kernel
from solvers.result import Array
from solvers.vectors import dot, multiply, sweep


class Fidelity:
    """The sum of w r^2 over the residuals r, growing only linearly beyond a Huber threshold.

    Attributes:
        curvature: Half the majorant's second derivative in each residual, as last evaluated. None
            stands for 1.
    """

    def __init__(self, like: Array, weights: Array | None, threshold: float | None) -> None:
        self._weights, self._threshold = weights, threshold
        self.curvature = weights if threshold is None else np.empty_like(like)
        self._slope = None if self.curvature is None else np.empty_like(like)

    def evaluate(self, residual: Array) -> tuple[float, Array]:
        """The misfit, and half its derivative in each residual."""
        if self._threshold is None:
            misfit = dot(residual, residual, self._weights)
        else:
            threshold = residual.dtype.type(self._threshold)
            misfit = float(sweep(_huber, residual, self._weights, threshold, self.curvature))
        if self.curvature is None or self._slope is None:
            return misfit, residual
        return misfit, multiply(self.curvature, residual, self._slope)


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
