"""MM-MG's objective under the `gradient` transform, in NumPy, and four ways to minimise it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft, optimize
from scipy.sparse.linalg import LinearOperator, cg

from solvers.result import Array


class Objective:
    """|Hx - y|^2 + weight * sum psi(differences), under the `unknown` or `zero` boundary."""

    def __init__(
        self,
        y: Array,
        psf: Array | None,
        boundary: str,
        potential: str,
        weight: float,
        delta: float,
    ) -> None:
        self.y, self.psf = y.astype(float), psf
        self.potential, self.weight, self.delta = potential, weight, delta
        self.start = self.y
        if psf is not None:
            margin = psf.shape[0] // 2
            self.canvas = [fft.next_fast_len(n + 2 * margin, real=True) for n in y.shape]
            self.transfer = fft.rfft2(psf, self.canvas)
            self.conjugate = self.transfer.conj()
            first = 2 * margin if boundary == "unknown" else margin
            self.window = tuple(slice(first, first + n) for n in y.shape)
            if boundary == "unknown":
                self.start = np.pad(self.y, margin, "edge")

    def blur(self, x: Array) -> Array:
        return x if self.psf is None else self._filter(x, self.transfer)[self.window]

    def blur_adjoint(self, r: Array) -> Array:
        if self.psf is None:
            return r
        canvas = np.zeros(self.canvas)
        canvas[self.window] = r
        return self._filter(canvas, self.conjugate)[tuple(map(slice, self.start.shape))]

    def evaluate(self, x: Array, residual: Array | None = None) -> tuple[float, Array, list[Array]]:
        """The cost, the gradient, and weight * omega along each axis."""
        residual = self.blur(x) - self.y if residual is None else residual
        cost, gradient = float(np.vdot(residual, residual)), 2 * self.blur_adjoint(residual)
        omegas = []
        for axis in (0, 1):
            t = np.diff(x, axis=axis)
            if self.potential == "hyperbolic":
                root = np.sqrt(t * t + self.delta**2)
                cost += self.weight * root.sum()
                omegas.append(self.weight / root)
            else:
                decay = np.exp(t * t / (-2 * self.delta**2))
                cost += self.weight * (t.size - decay.sum())
                omegas.append(self.weight / self.delta**2 * decay)
            _spread(gradient, omegas[-1] * t, axis)
        return cost, gradient, omegas

    def _filter(self, x: Array, transfer: Array) -> Array:
        spectrum = fft.rfft2(x, self.canvas, workers=-1) * transfer
        return np.asarray(fft.irfft2(spectrum, self.canvas, workers=-1))


def lbfgs(objective: Objective, target: float) -> int:
    """Run SciPy's L-BFGS-B until the cost is `target`, and return its iterations."""

    def function(x: Array) -> tuple[float, Array]:
        cost, gradient, _ = objective.evaluate(x.reshape(objective.start.shape))
        return cost, gradient.ravel()

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    start, options = objective.start.ravel(), {"ftol": 0, "gtol": 0}
    run = optimize.minimize(
        function, start, jac=True, method="L-BFGS-B", callback=stop, options=options
    )
    if run.fun > target:
        raise RuntimeError(f"L-BFGS-B ended at {run.fun}, above {target}")
    return int(run.nit)


def memory_gradient(objective: Objective, x: Array) -> Iterator[tuple[float, Array]]:
    """MM-MG with J = 1. Like the next two, yields the cost and gradient of each iterate."""
    residual = objective.blur(x) - objective.y
    move, move_image = np.zeros_like(x), np.zeros_like(residual)
    while True:
        cost, gradient, omegas = objective.evaluate(x, residual)
        yield cost, gradient
        images = np.stack([objective.blur(gradient), move_image]).reshape(2, -1)
        plane = np.stack([gradient, move])
        curvature = 2 * images @ images.T
        for axis, omega in enumerate(omegas):
            t = np.diff(plane, axis=axis + 1).reshape(2, -1)
            curvature += (omega.ravel() * t) @ t.T
        sizes = -np.linalg.pinv(curvature) @ plane.reshape(2, -1) @ gradient.ravel()
        move, move_image = np.tensordot(sizes, plane, 1), (sizes @ images).reshape(residual.shape)
        x, residual = x + move, residual + move_image


def beck_teboulle(objective: Objective, x: Array) -> Iterator[tuple[float, Array]]:
    """Accelerated gradient descent at the step 1 / L, for the Welsch potential."""
    lipschitz = 2 + 8 * objective.weight / objective.delta**2
    ahead, momentum = x, 1.0
    while True:
        cost, gradient, _ = objective.evaluate(ahead)
        yield cost, gradient
        following, next_momentum = ahead - gradient / lipschitz, (1 + np.hypot(1, 2 * momentum)) / 2
        ahead = following + (momentum - 1) / next_momentum * (following - x)
        x, momentum = following, next_momentum


def half_quadratic(objective: Objective, x: Array) -> Iterator[tuple[float, Array]]:
    """Minimises each majorant over the whole space, roughly, by conjugate gradients."""
    while True:
        cost, gradient, omegas = objective.evaluate(x)
        yield cost, gradient

        def majorant(v: Array, omegas: list[Array] = omegas) -> Array:
            v = v.reshape(objective.start.shape)
            product = 2 * objective.blur_adjoint(objective.blur(v))
            for axis, omega in enumerate(omegas):
                _spread(product, omega * np.diff(v, axis=axis), axis)
            return product.ravel()

        operator = LinearOperator((x.size, x.size), majorant, dtype=float)
        x = x - cg(operator, gradient.ravel(), rtol=0.5)[0].reshape(x.shape)


def _spread(out: Array, flux: Array, axis: int) -> None:
    out, flux = out.swapaxes(0, axis), flux.swapaxes(0, axis)
    out[1:] += flux
    out[:-1] -= flux
