"""Finds the point of the path that belongs to one multiplier, by Newton's method."""

import math
from collections.abc import Callable

import numpy as np

from solvers.channel import Channel
from solvers.compute.vectors import add_multiple, dot, multiply, sweep
from solvers.methods.max_entropy import kernels
from solvers.methods.max_entropy.clusters import Clusters
from solvers.optimizers.conjugate_gradient import conjugate_gradient
from solvers.result import Array

# A safeguard: the faintest pixel, beside data of order 1. Fainter ones give slow subnormal
# products.
_FLOORS = {"float32": 1e-20, "float64": 1e-150}
# Set by trial: each linear solve cuts its residual by this factor, within this many steps.
_FORCING = 0.35
_MOST_GRADIENT_STEPS = 60
# Safeguards that bound the line search and the correction of the total.
_LENGTHS = [2.0**-halvings for halvings in range(12)]
_MOST_TOTAL_STEPS = 30


class Newton:
    """Minimises sum f (log(f / model) - 1) + beta |Hf - d|^2 / 2, from the last minimiser found.

    The norm is weighted as the channel says. If `total` is given, the model's frame adds up to it,
    and every step keeps the image's frame so.

    Attributes:
        f: The image.
        misfit: |Hf - d|^2.
        shift: The multiplier of `total`, by which it has moved mu.
        pairs: How many times H and its adjoint have been applied.
    """

    def __init__(
        self, channel: Channel, model: Array, total: float | None, interrupt: Callable[[], bool]
    ) -> None:
        self._channel, self._total, self._interrupt = channel, total, interrupt
        self._energy = channel.operator.column_energy(channel.weights, np.empty_like(model))
        self._clusters: Clusters | None = None
        self._number = model.dtype.type
        self._floor, self._beta = self._number(_FLOORS[model.dtype.name]), self._number(0)
        self.model = np.maximum(model, self._floor, out=model)
        self.f = model.copy()
        buffers = np.empty((4, *model.shape), model.dtype)
        self._slope, self._step, self._direction, self._product = buffers
        self._residual, self._spare = np.empty_like(channel.data), np.empty_like(channel.data)
        if total is not None:
            self._frame, self._refill = np.zeros_like(model), np.empty_like(model)
            self._frame[channel.operator.frame] = 1
        self.shift, self.pairs = 0.0, 0.0
        self.misfit = self._misfit_of(self.f, self._residual)

    def initial_rate(self) -> float:
        """How fast the misfit falls with beta where the path starts."""
        gradient = self._adjoint(self._residual, self._slope)
        if self._total is not None:
            gradient -= self._frame * (dot(gradient, self.f, self._frame) / self._total)
        return 2 * dot(gradient, gradient, self.f)

    def settle(self, beta: float, is_enough: Callable[[float, float], bool], most: int) -> bool:
        """Move to the path at `beta` in at most so many steps, and return whether that was done.

        `is_enough` gets the gradient's relative size, and how far the logarithm of any pixel is
        from stationary.
        """
        self._relative_gradient(beta)
        for _ in range(most):
            # Where no step lowers the cost, the working precision allows no better.
            if not self._improve() or is_enough(self._relative_gradient(beta), self._worst_slope()):
                return True
        return False

    def _relative_gradient(self, beta: float) -> float:
        """Take the gradient at `beta`, and return its size beside that of the entropy's term."""
        f, slope = self.f, self._slope
        self._beta = self._number(beta)
        self._adjoint(self._residual, slope)
        sweep(kernels.downhill, f, self.model, self._beta, self._floor, slope)
        if self._total is not None:
            self.shift = -dot(slope, f, self._frame) / self._total
            add_multiple(slope, self.shift, self._frame)
            slope[(f <= self._floor) & (slope == self._number(self.shift))] = 0
        top, bottom = sweep(kernels.relative_gradient_sums, f, self.model, slope)
        return math.sqrt(top / bottom) if bottom else math.inf

    def _worst_slope(self) -> float:
        return max(float(self._slope.max()), -float(self._slope.min()))

    def _improve(self) -> bool:
        """Take a step from the last gradient. Returns false if none lowers the cost.

        Just after beta has changed, this step is the path's tangent, equation (13).
        """
        self._prepare_preconditioner()
        self._solve()
        return self._advance() or (self._total is None and self._advance_safely())

    def _advance_safely(self) -> bool:
        """Step down the scaled gradient, where an inexact Newton step has led nowhere."""
        self._relative_gradient(float(self._beta))
        self._step.fill(0)
        sweep(kernels.finish_faint, self.f, self._beta, self._slope, self._step)
        return self._advance()

    def _advance(self) -> bool:
        """Go as far along the step as lowers the cost, if any length does."""
        trial = self._direction
        for length in _LENGTHS:
            if self._interrupt() or not self._bend(length, trial):
                continue
            misfit = self._misfit_of(trial, self._spare)
            change = sweep(kernels.entropy_cost_change, self.f, trial, self.model)
            if self._total is not None:
                change -= self.shift * (dot(trial, self._frame) - dot(self.f, self._frame))
            if change + float(self._beta) * (misfit - self.misfit) / 2 < 0:
                self.f, self._direction = trial, self.f
                self._residual, self._spare, self.misfit = self._spare, self._residual, misfit
                return True
        return False

    def _solve(self) -> None:
        """Conjugate gradients on (diag(1 / f) + beta H'WH) step = slope."""
        self._step.fill(0)
        conjugate_gradient(
            self._times_hessian,
            self._precondition,
            self._step,
            self._slope,
            most=_MOST_GRADIENT_STEPS,
            reduction=_FORCING,
            stop=self._interrupt,
            scratch=self._direction,
        )
        sweep(kernels.finish_faint, self.f, self._beta, self._slope, self._step)

    def _times_hessian(self, direction: Array, _: float) -> tuple[Array, float]:
        product = self._adjoint(self._forward(direction, self._spare), self._product)
        return product, sweep(kernels.finish_product, self.f, self._beta, direction, product)

    def _prepare_preconditioner(self) -> None:
        self._clusters, channel = None, self._channel
        if channel.is_blurred:
            beta = float(self._beta)
            self._clusters = Clusters(self.f, self._energy, beta, channel.blur.autocorrelation)
        if self._total is not None:
            # The cheapest way to add 1 to the total.
            self._divide(self._frame, self._refill)
            self._refill /= dot(self._refill, self._frame)

    def _precondition(self, slope: Array) -> Array:
        if self._total is not None:
            add_multiple(slope, -dot(slope, self._refill), self._frame)
        self._divide(slope, self._product)
        return self._product

    def _divide(self, vector: Array, out: Array) -> None:
        sweep(kernels.divide_by_diagonal, self.f, self._energy, self._beta, vector, out)
        if self._clusters is not None:
            self._clusters.solve(vector, out)

    def _bend(self, length: float, out: Array) -> bool:
        """Write the image `length` along the step. Returns false if it cannot have the total."""
        f, step, reach = self.f, self._product, self._number(length)
        np.copyto(step, self._step)
        for _ in range(_MOST_TOTAL_STEPS):
            sweep(kernels.bend, f, self._energy, self._beta, step, reach, self._floor, out)
            if self._total is None:
                return True
            gap = self._total - dot(out, self._frame)
            if abs(gap) <= 4 * np.finfo(f.dtype).eps * self._total:
                return True
            # The total is convex in this correction, so Newton's method finds it.
            stiffness = self._beta * self._energy
            response = out / f * (1 + stiffness * f) / (1 + stiffness * out)
            rate = dot(response, self._refill, self._frame)
            add_multiple(step, gap / rate / length, self._refill)
        return False

    def _misfit_of(self, f: Array, residual: Array) -> float:
        add_multiple(self._forward(f, residual), -1, self._channel.data)
        return dot(residual, residual, self._channel.weights)

    def _forward(self, scene: Array, out: Array) -> Array:
        self.pairs += 0.5
        return self._channel.operator.forward(scene, out)

    def _adjoint(self, data: Array, out: Array) -> Array:
        self.pairs += 0.5
        if self._channel.weights is not None:
            data = multiply(data, self._channel.weights, self._spare)
        return self._channel.operator.adjoint(data, out)
