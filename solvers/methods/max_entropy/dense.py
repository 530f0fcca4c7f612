"""Exact answers for a matrix that is small enough to factorise, however ill-conditioned it is."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special

from solvers.channel import Channel
from solvers.operators.matrix import Matrix
from solvers.result import Array

# For speed only: up to here, a Newton step takes under a fifth of a second.
_MOST_ENTRIES, _SHORTER_SIDE = 1 << 23, 600
# Safeguards: on Newton's steps and their lengths, and on what is only rounding.
_MOST_STEPS, _LENGTHS = 200, [2.0**-halvings for halvings in range(40)]
_NEGLIGIBLE = 1e-12


def small_size(operator: object) -> int:
    """The entries of a matrix that is small enough, and 0 for any other operator."""
    if not isinstance(operator, Matrix):
        return 0
    sides = math.prod(operator.data_shape), math.prod(operator.scene_shape)
    return math.prod(sides) * (math.prod(sides) <= _MOST_ENTRIES and min(sides) <= _SHORTER_SIDE)


class Reduced:
    """The weighted misfit as |Bf - c|^2 + `outside`, where B has as many rows as it has rank."""

    def __init__(self, channel: Channel) -> None:
        assert isinstance(channel.operator, Matrix)
        seen = channel.mask.ravel()
        roots = np.sqrt(np.ones(seen.size) if channel.weights is None else channel.weights.ravel())
        data = (roots * channel.data.ravel().astype(float))[seen]
        left, values, right = np.linalg.svd(
            (roots[:, None] * channel.operator.dense())[seen], full_matrices=False
        )
        rank = np.count_nonzero(values > _NEGLIGIBLE * values[0])
        self.matrix, self.data = values[:rank, None] * right[:rank], data @ left[:, :rank]
        self.outside = float(np.sum((data - left[:, :rank] @ self.data) ** 2))
        self.samples, self.spare = len(data), len(data) - rank

    def closest_fit(self, total: float | None = None) -> tuple[float, float]:
        """The least misfit of any f >= 0, and the misfit that the true f would then have.

        The closest fit follows the noise in as many directions as it has pixels above zero.
        """
        matrix, data = self.matrix, self.data
        if total is not None:
            # A row that outweighs all the others holds the sum.
            matrix = np.vstack([matrix, np.full(matrix.shape[1], 1e4)])
            data = np.append(data, 1e4 * total)
        f, left = optimize.nnls(matrix, data, maxiter=50 * matrix.shape[1])
        least = left**2 + self.outside
        return least, least * self.samples / max(self.samples - int(np.count_nonzero(f)), 1)


class DualNewton:
    """As `Newton`, in double precision and with exact steps.

    On the path, f = model exp(B'u) with u = beta (c - Bf). That u minimises the smooth and convex
    sum(f) - c'u + |u|^2 / (2 beta), which needs no care for positivity (Bryan, Eur. Biophys. J. 18,
    165, 1990). With a `total`, f is scaled to it, and total log sum(f) takes the place of sum(f).
    """

    def __init__(
        self, reduced: Reduced, model: Array, total: float | None, interrupt: Callable[[], bool]
    ) -> None:
        self._reduced, self._total, self._interrupt = reduced, total, interrupt
        self._model, self._log_model = model, np.log(model.ravel().astype(float).clip(1e-300))
        self.pairs = 0.0
        self._move_to(np.zeros(len(reduced.data)))

    @property
    def f(self) -> Array:
        least = np.finfo(self._model.dtype).tiny
        return self._f.clip(least).astype(self._model.dtype).reshape(self._model.shape)

    def initial_rate(self) -> float:
        return 2 * float(self._residual @ self._curvature() @ self._residual)

    def settle(self, beta: float, *_: object) -> bool:
        """Newton's steps cost little here, so they go on as far as rounding allows."""
        for _step in range(_MOST_STEPS):
            gradient = self._u / beta + self._residual
            values, vectors = linalg.eigh(self._curvature())
            step = -vectors @ (gradient @ vectors / (values.clip(0) + 1 / beta))
            if -gradient @ step <= _NEGLIGIBLE * beta * self.misfit or self._interrupt():
                return True
            length = next((t for t in _LENGTHS if self._cost_change(t * step, beta) < 0), None)
            if length is None:
                return True
            self._move_to(self._u + length * step)
        return False

    def reliance(self, beta: float) -> float:
        """The share by which the image would change for each share that the model is raised by."""
        matrix, f = self._reduced.matrix, self._f
        values, vectors = linalg.eigh(self._curvature())
        held = vectors @ (matrix @ f @ vectors / (values.clip(0) + 1 / beta))
        return float(np.linalg.norm(f * (1 - held @ matrix)) / (np.linalg.norm(f) or 1))

    def _cost_change(self, step: Array, beta: float) -> float:
        """Written about the present point, since the cost itself is too large to show it."""
        logs = step @ self._reduced.matrix
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            light = np.where(
                logs < 1, self._f * np.expm1(logs), np.exp(self._log_f + logs) - self._f
            )
            growth = (
                self._total * np.log1p(light.sum() / self._total) if self._total else light.sum()
            )
        return float(growth + step @ ((self._u + step / 2) / beta - self._reduced.data))

    def _curvature(self) -> Array:
        matrix = self._reduced.matrix
        if self._total:
            matrix = matrix - (matrix @ self._f)[:, None] / self._total
        return np.asarray(matrix * self._f @ matrix.T)

    def _move_to(self, u: Array) -> None:
        self._u, logs = u, self._log_model + u @ self._reduced.matrix
        self.shift = math.log(self._total) - special.logsumexp(logs) if self._total else 0.0
        self._log_f = logs + self.shift
        self._f = np.exp(self._log_f)
        self._residual = self._reduced.matrix @ self._f - self._reduced.data
        self.misfit = float(self._residual @ self._residual) + self._reduced.outside
        self.pairs += 1
