"""The penalty on first and second differences under one norm: the `hessian` transform.

At each sample the norm covers the forward differences, the centred second differences, and the
mixed forward differences times sqrt(2), which together are the Hessian's Frobenius norm. Kernels
work a row at a time. Where no difference may cross an edge, a sample is its own neighbour.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from solvers.compute.jit import inlined, kernel
from solvers.parallel import blocks, each
from solvers.priors.filter_bank import inside
from solvers.priors.penalty import EdgePrior
from solvers.priors.potentials import CODES, weigh
from solvers.result import Array, Shape

_BLOCK = 1 << 14  # Samples for each thread, for speed only.


class _Terms(NamedTuple):
    """What the kernels need to know.

    Attributes:
        scales: The squared factor of each difference, in the order of `_differences`.
        omega: The weights at the scene last evaluated.
    """

    scales: tuple[Any, ...]
    periodic: bool
    code: int
    delta: Any
    omega: Array


class SecondOrderPenalty:
    """A `Penalty` on the Hessian and the gradient."""

    is_majorant = True

    def __init__(self, prior: EdgePrior, shape: Shape, dtype: str) -> None:
        omega = np.empty(shape, dtype)
        self._weight, self._real = prior.weight, omega.dtype.type
        z, y, x = (step**2 for step in prior.steps_for(shape))
        scales = tuple(
            map(self._real, (x, y, z, x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z))
        )
        code, delta = CODES[prior.potential], self._real(prior.delta)
        self._terms = _Terms(scales, prior.periodic, code, delta, omega)
        self.floor = prior.floor(math.prod(shape) if x + y + z else 0)
        depth, height, width = shape
        parts = blocks(height, max(_BLOCK // (depth * width), 4, height // 16), 4)
        self._blocks = [(part.start, part.stop, np.zeros((6, width + 2), dtype)) for part in parts]

    def add_gradient(self, scene: Array, gradient: Array) -> float:
        def run(block: tuple[int, int, Array]) -> float:
            return _add_gradient(self._terms, *block, scene, self._real(self._weight / 2), gradient)

        # A block also writes to its neighbours' rows, so neighbours take turns.
        return self._weight * sum(each(run, self._blocks[::2]) + each(run, self._blocks[1::2]))

    def curvature(self, scene: Array, u: Array, v: Array) -> Array:
        sums = each(lambda block: _curvature(self._terms, *block, u, v), self._blocks)
        uu, uv, vv = np.sum(sums, axis=0)
        return self._weight / 2 * np.array([[uu, uv], [uv, vv]])


@inlined
def _around(volume: Array, z: int, y: int, periodic: bool) -> tuple[Array, ...]:
    """Row (z, y); those after it along Y, Z and both; and those before it along Y and Z."""
    depth, height, _ = volume.shape
    deeper, lower = inside(z + 1, depth, periodic), inside(y + 1, height, periodic)
    above, nearer = inside(y - 1, height, periodic), inside(z - 1, depth, periodic)
    return (
        volume[z, y],
        volume[z, lower],
        volume[deeper, y],
        volume[deeper, lower],
        volume[z, above],
        volume[nearer, y],
    )


@inlined
def _read(volume: Array, z: int, y: int, periodic: bool, spare: Array) -> tuple[Array, ...]:
    """`_around`, with the first three rows copied to `spare` and extended by a sample each way."""
    rows = _around(volume, z, y, periodic)
    for k in range(3):
        row, copy = rows[k], spare[k]
        for x in range(row.size):
            copy[x + 1] = row[x]
        _extend(copy, periodic)
    return spare[0], spare[1], spare[2], rows[3], rows[4], rows[5]


@inlined
def _extend(row: Array, periodic: bool) -> None:
    row[0], row[-1] = (row[-2], row[1]) if periodic else (row[1], row[-2])


@inlined
def _differences(rows: tuple[Array, ...], x: int) -> tuple[Any, ...]:
    """Along X, Y and Z; twice along each; and along XY, XZ and YZ."""
    own, lower, deeper, both, above, nearer = rows
    here = own[x + 1]
    dx, dy, dz = own[x + 2] - here, lower[x + 1] - here, deeper[x + 1] - here
    dxx, dyy, dzz = dx + (own[x] - here), dy + (above[x] - here), dz + (nearer[x] - here)
    dxy, dxz = lower[x + 2] - lower[x + 1] - dx, deeper[x + 2] - deeper[x + 1] - dx
    return dx, dy, dz, dxx, dyy, dzz, dxy, dxz, both[x] - deeper[x + 1] - dy


@inlined
def _product(s: tuple[Any, ...], p: tuple[Any, ...], q: tuple[Any, ...]) -> Any:
    first = s[0] * p[0] * q[0] + s[1] * p[1] * q[1] + s[2] * p[2] * q[2]
    pure = s[3] * p[3] * q[3] + s[4] * p[4] * q[4] + s[5] * p[5] * q[5]
    return first + pure + s[6] * p[6] * q[6] + s[7] * p[7] * q[7] + s[8] * p[8] * q[8]


@kernel
def _add_gradient(
    terms: _Terms, first: int, last: int, spare: Array, scene: Array, factor: Any, out: Array
) -> float:
    """Add factor V' diag(omega) V scene to `out`, and return the sum of psi - psi(0)."""
    s, width, periodic = terms.scales, scene.shape[2], terms.periodic
    squares, flux = spare[3, :width], spare[4]
    total = 0.0
    for z in range(scene.shape[0]):
        for y in range(first, last):
            rows, omega = _read(scene, z, y, periodic, spare), terms.omega[z, y]
            for x in range(width):
                d = _differences(rows, x)
                squares[x] = _product(s, d, d)
            total += weigh(terms.code, terms.delta, squares, omega)
            for x in range(width):
                squares[x] = factor * omega[x]
            _spread(s, rows, squares, periodic, flux, _around(out, z, y, periodic))
    return total


@inlined
def _spread(
    s: tuple[Any, ...],
    rows: tuple[Array, ...],
    w: Array,
    periodic: bool,
    flux: Array,
    out: tuple[Array, ...],
) -> None:
    """Add the adjoint of each difference, times `w` and its scale, to the rows in `out`."""
    own, lower, deeper, both, above, nearer = out
    for x in range(w.size):
        flux[x + 1] = w[x] * s[3] * _differences(rows, x)[3]
    _extend(flux, periodic)
    for x in range(w.size):
        own[x] += (flux[x] - flux[x + 1]) + (flux[x + 2] - flux[x + 1])
    for x in range(w.size):
        d = _differences(rows, x)
        flux[x + 1] = w[x] * (s[0] * d[0] - s[6] * d[6] - s[7] * d[7])
    _spread_along_x(flux, periodic, own)
    for axis, after, before in ((1, lower, above), (2, deeper, nearer)):
        if s[axis] == 0:
            continue
        here, ahead, behind = rows[0], rows[axis], rows[axis + 3]
        one, two, mixed = s[axis], s[axis + 3], s[axis + 5]
        for x in range(w.size):
            flux[x + 1] = (
                w[x] * mixed * ((ahead[x + 2] - ahead[x + 1]) - (here[x + 2] - here[x + 1]))
            )
        _spread_along_x(flux, periodic, after)
        for x in range(w.size):
            flux[x] = w[x] * two * ((ahead[x + 1] - here[x + 1]) + (behind[x] - here[x + 1]))
        _transfer(flux, own, before)
        for x in range(w.size):
            flux[x] += w[x] * one * (ahead[x + 1] - here[x + 1])
        _transfer(flux, own, after)
    if s[8] != 0:
        for x in range(w.size):
            flux[x] = w[x] * s[8] * _differences(rows, x)[8]
        _transfer(flux, lower, own)
        _transfer(flux, deeper, both)


@inlined
def _spread_along_x(flux: Array, periodic: bool, out: Array) -> None:
    flux[0] = flux[-2] if periodic else 0
    for x in range(out.size):
        out[x] += flux[x] - flux[x + 1]


@inlined
def _transfer(flux: Array, source: Array, target: Array) -> None:
    """Two loops, since at an edge the rows are one."""
    for x in range(source.size):
        source[x] -= flux[x]
    for x in range(target.size):
        target[x] += flux[x]


@kernel
def _curvature(
    terms: _Terms, first: int, last: int, spare: Array, u: Array, v: Array
) -> tuple[float, float, float]:
    """The products of V u and V v with each other, weighted by omega."""
    s = terms.scales
    uu = uv = vv = 0.0
    for z in range(u.shape[0]):
        for y in range(first, last):
            us = _read(u, z, y, terms.periodic, spare)
            vs = _read(v, z, y, terms.periodic, spare[3:])
            omega = terms.omega[z, y]
            a = b = c = u.dtype.type(0)
            for x in range(omega.size):
                p, q, w = _differences(us, x), _differences(vs, x), omega[x]
                a = a + w * _product(s, p, p)
                b = b + w * _product(s, p, q)
                c = c + w * _product(s, q, q)
            uu, uv, vv = uu + a, uv + b, vv + c
    return uu, uv, vv
