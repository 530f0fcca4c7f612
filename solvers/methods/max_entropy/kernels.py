"""The elementwise passes of a Newton step. `f` is the image and `model` its default."""

from typing import Any

from solvers.compute.elementary import exp, log, log1p
from solvers.compute.jit import kernel
from solvers.result import Array

# Set by trial. The curve need not be exact, since each step is checked against the cost.
_BENDING_STEPS = 4


@kernel
def downhill(f: Array, model: Array, beta: Any, floor: Any, gradient: Array) -> None:
    """Turn `gradient`, the misfit's half gradient, into the cost's negative gradient.

    A pixel at the floor that would go lower counts as settled.
    """
    for i in range(f.size):
        slope = -log(f[i] / model[i]) - beta * gradient[i]
        gradient[i] = f.dtype.type(0) if (f[i] <= floor) & (slope < 0) else slope


@kernel
def relative_gradient_sums(f: Array, model: Array, slope: Array) -> tuple[float, float]:
    """The squared norms of `slope` and of log(f / model), weighted by f + model."""
    top = bottom = 0.0
    for i in range(f.size):
        weight, x = f[i] + model[i], log(f[i] / model[i])
        top, bottom = top + weight * slope[i] * slope[i], bottom + weight * x * x
    return top, bottom


@kernel
def finish_product(f: Array, beta: Any, direction: Array, product: Array) -> float:
    """Turn the misfit's curvature along `direction` into the cost's, and return their product."""
    total = 0.0
    for i in range(f.size):
        product[i] = direction[i] / f[i] + beta * product[i]
        total += direction[i] * product[i]
    return total


@kernel
def divide_by_diagonal(f: Array, energy: Array, beta: Any, slope: Array, out: Array) -> None:
    for i in range(f.size):
        out[i] = f[i] * slope[i] / (f.dtype.type(1) + beta * energy[i] * f[i])


@kernel
def finish_faint(f: Array, beta: Any, slope: Array, step: Array) -> None:
    """Add a step that is safe for every pixel, and exact for those too faint to move the fit."""
    for i in range(f.size):
        step[i] += f[i] * slope[i] / (f.dtype.type(1) + beta * f[i])


@kernel
def bend(
    f: Array, energy: Array, beta: Any, step: Array, length: Any, floor: Any, out: Array
) -> None:
    """Go `length` along the curve that leaves f in the direction `step`.

    On that curve log f + beta energy f, a pixel's own part of the gradient, changes linearly. So
    bright pixels move in a line, faint ones exponentially, and none reaches zero.
    """
    one = f.dtype.type(1)
    for i in range(f.size):
        # Solve u + w (e^u - 1) = z for the log ratio u, by Newton's method from an upper bound.
        w, relative = beta * energy[i] * f[i] + floor, length * step[i] / f[i]
        z = relative * (one + w)
        u = min(relative, log1p(abs(z) / w) if z > 0 else z + w)
        for _ in range(_BENDING_STEPS):
            grown = w * exp(u)
            u -= (u + (grown - w) - z) / (one + grown)
        out[i] = max(f[i] * exp(u), floor)


@kernel
def entropy_cost_change(f: Array, trial: Array, model: Array) -> float:
    """How much the sum of f (log(f / model) - 1) grows from `f` to `trial`."""
    total = 0.0
    for i in range(f.size):
        change = trial[i] - f[i]
        total += change * log(f[i] / model[i]) + (trial[i] * log(trial[i] / f[i]) - change)
    return total
