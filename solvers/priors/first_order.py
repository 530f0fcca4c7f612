"""The penalty on forward differences: the `gradient` and `isotropic` transforms.

These are cheap enough that a general filter bank would spend most of its time on copies. Kernels
here work a row at a time, straight from the scene. Where no difference may cross an edge, a sample
is its own neighbour.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from solvers.compute.jit import kernel
from solvers.parallel import blocks, each
from solvers.priors.penalty import EdgePrior
from solvers.priors.potentials import CODES, weigh
from solvers.result import Array, Shape

_BLOCK = 1 << 17  # Samples for each thread, for speed only.


class _Terms(NamedTuple):
    """What the kernels need to know.

    Attributes:
        axes: The axes that have differences.
        scales: The square of each one's step.
        omega: The weights at the scene last evaluated: an image per axis, or one that they share.
    """

    axes: Array
    scales: Array
    periodic: bool
    code: int
    delta: Any
    omega: Array


class FirstOrderPenalty:
    """A `Penalty` on forward differences."""

    is_majorant = True

    def __init__(self, prior: EdgePrior, shape: Shape, dtype: str) -> None:
        steps = np.array(prior.steps_for(shape))
        axes, size = np.flatnonzero(steps), math.prod(shape)
        omega = np.empty((axes.size if prior.transform == "gradient" else 1, *shape), dtype)
        self._weight, real = prior.weight, omega.dtype.type
        scales, code = (steps[axes] ** 2).astype(dtype), CODES[prior.potential]
        self._terms = _Terms(axes, scales, prior.periodic, code, real(prior.delta), omega)
        self._factor = real(prior.weight / 2)

        terms = omega.size
        if prior.transform == "gradient" and not prior.periodic:
            terms -= sum(size // shape[axis] for axis in axes)
        self.floor = prior.floor(terms)
        depth, height, width = shape
        parts = blocks(height, max(_BLOCK // (depth * width), 8, height // 16))
        self._blocks = [(part.start, part.stop, np.zeros(width, dtype)) for part in parts]

    def add_gradient(self, scene: Array, gradient: Array) -> float:
        def run(block: tuple[int, int, Array], seams: bool = False) -> float:
            return _add_gradient(self._terms, *block, seams, scene, self._factor, gradient)

        total = sum(each(run, self._blocks))
        for block in self._blocks:
            run(block, seams=True)
        return self._weight * total

    def curvature(self, scene: Array, u: Array, v: Array) -> Array:
        sums = each(lambda block: _curvature(self._terms, *block[:2], u, v), self._blocks)
        uu, uv, vv = map(sum, zip(*sums, strict=True))
        return self._weight / 2 * np.array([[uu, uv], [uv, vv]])


@kernel
def _add_gradient(
    terms: _Terms,
    first: int,
    last: int,
    squares: Array,
    seams: bool,
    scene: Array,
    factor: Any,
    out: Array,
) -> float:
    """Add factor V' diag(omega) V scene to `out`, and return the sum of psi - psi(0).

    A row's gradient needs the weights of the rows before it. Where those come later, or from
    another block, the row is a seam, and waits for a second call.
    """
    total = 0.0
    for z in range(scene.shape[0]):
        for y in range(first, last):
            if not seams:
                total += _weigh_row(terms, scene, z, y, squares)
            if seams == (y == first or (z == 0 and terms.periodic and scene.shape[0] > 1)):
                _diffuse_row(terms, scene, z, y, factor, out[z, y])
    return total


@kernel
def _weigh_row(terms: _Terms, scene: Array, z: int, y: int, squares: Array) -> float:
    row, shared = scene[z, y], terms.omega.shape[0] == 1
    end = row.size - 1
    total = 0.0
    for k in range(terms.axes.size):
        az, ay, shift, edge = _neighbour(terms, scene, k, z, y, 1)
        ahead, scale = scene[az, ay, shift:], terms.scales[k]
        keep = squares.dtype.type(shared and k > 0)
        for x in range(ahead.size):
            squares[x] = keep * squares[x] + scale * (ahead[x] - row[x]) ** 2
        if shift:
            squares[end] = keep * squares[end] + scale * (row[edge] - row[end]) ** 2
        if not shared or k == terms.axes.size - 1:
            total += weigh(terms.code, terms.delta, squares, terms.omega[0 if shared else k, z, y])
    return total


@kernel
def _diffuse_row(terms: _Terms, scene: Array, z: int, y: int, factor: Any, out: Array) -> None:
    row, end = scene[z, y], scene.shape[2] - 1
    for k in range(terms.axes.size):
        az, ay, shift, edge = _neighbour(terms, scene, k, z, y, 1)
        bz, by, _, _ = _neighbour(terms, scene, k, z, y, -1)
        omega, scale = terms.omega[min(k, terms.omega.shape[0] - 1)], factor * terms.scales[k]
        behind, here, ahead = scene[bz, by], row[shift:], scene[az, ay, 2 * shift :]
        before, after, target = omega[bz, by], omega[z, y, shift:], out[shift:]
        for x in range(ahead.size):
            flux = before[x] * (here[x] - behind[x]) + after[x] * (here[x] - ahead[x])
            target[x] += scale * flux
        if shift:
            across = before[end] * (row[edge] - row[end])
            out[0] += scale * (across + before[0] * (row[0] - row[1]))
            out[end] += scale * (before[end - 1] * (row[end] - row[end - 1]) - across)


@kernel
def _curvature(
    terms: _Terms, first: int, last: int, u: Array, v: Array
) -> tuple[float, float, float]:
    """The products of V u and V v with each other, weighted by omega."""
    end = u.shape[2] - 1
    uu = uv = vv = 0.0
    for z in range(u.shape[0]):
        for y in range(first, last):
            for k in range(terms.axes.size):
                az, ay, shift, edge = _neighbour(terms, u, k, z, y, 1)
                omega, scale = terms.omega[min(k, terms.omega.shape[0] - 1), z, y], terms.scales[k]
                u0, u1, v0, v1 = u[z, y], u[az, ay, shift:], v[z, y], v[az, ay, shift:]
                a = b = c = u.dtype.type(0)
                for x in range(u1.size):
                    du, dv, w = u1[x] - u0[x], v1[x] - v0[x], omega[x]
                    a, b, c = a + w * du * du, b + w * du * dv, c + w * dv * dv
                if shift:
                    du, dv, w = u0[edge] - u0[end], v0[edge] - v0[end], omega[end]
                    a, b, c = a + w * du * du, b + w * du * dv, c + w * dv * dv
                uu, uv, vv = uu + scale * a, uv + scale * b, vv + scale * c
    return uu, uv, vv


@kernel
def _neighbour(
    terms: _Terms, volume: Array, k: int, z: int, y: int, side: int
) -> tuple[int, int, int, int]:
    """The row beside (z, y) along axis number `k`, and how far its samples are shifted.

    The last value is the sample that follows the end of a row.
    """
    axis = terms.axes[k]
    if axis == 2:
        return z, y, 1, 0 if terms.periodic else volume.shape[2] - 1
    index, length = (y if axis else z) + side, volume.shape[axis]
    if not 0 <= index < length:
        index = index - side * length if terms.periodic else index - side
    return (z, index, 0, 0) if axis else (index, y, 0, 0)
