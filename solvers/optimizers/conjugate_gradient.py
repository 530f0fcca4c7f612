"""Preconditioned conjugate gradients, in place, for real or complex arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from solvers.compute.jit import kernel
from solvers.compute.vectors import dot, sweep
from solvers.result import Array


def conjugate_gradient(
    apply: Callable[[Array, float], tuple[Array, float]],
    precondition: Callable[[Array], Array],
    x: Array,
    residual: Array,
    *,
    most: int,
    reduction: float = 0.0,
    floor: float = 0.0,
    stop: Callable[[], bool] = lambda: False,
    scratch: Array | None = None,
) -> None:
    """Move `x` towards the solution of Ax = b, and keep `residual` equal to b - Ax.

    It ends after `most` steps, when `stop` says so, or when the residual's norm under the
    preconditioner has fallen by `reduction` or below `floor`.

    Args:
        apply: Takes a direction p, and returns Ap and p'Ap. It also gets the multiple of the last
            direction that is part of p, so that it can build on its last product.
        precondition: Returns an approximation of A's inverse times the residual.
        scratch: An array like `x`, to hold the direction.
    """
    direction = np.empty_like(x) if scratch is None else scratch
    direction.fill(0)
    number, previous, least = x.real.dtype.type, math.inf, floor**2
    for step in range(most):
        if stop():
            return
        toward = precondition(residual)
        size = dot(*_real(residual, toward))
        least = least if step else max(least, reduction**2 * size)
        if not size > least:
            return
        sweep(_turn, *_real(direction, toward), number(size / previous))
        product, curvature = apply(direction, size / previous)
        if not curvature > 0:
            return
        sweep(_advance, *_real(x, residual, direction, product), number(size / curvature))
        previous = size


def _real(*arrays: Array) -> list[Array]:
    """Views in which a complex number is two real ones."""
    return [array.view(array.real.dtype) for array in arrays]


@kernel
def _turn(direction: Array, toward: Array, memory: Any) -> None:
    for i in range(direction.size):
        direction[i] = toward[i] + memory * direction[i]


@kernel
def _advance(x: Array, residual: Array, direction: Array, product: Array, length: Any) -> None:
    for i in range(x.size):
        x[i] += length * direction[i]
        residual[i] -= length * product[i]
