"""Elementwise passes over whole arrays, on all threads, with sums in double precision."""

from collections.abc import Callable
from typing import Any

import numpy as np

from solvers.compute.jit import kernel
from solvers.parallel import blocks, each
from solvers.result import Array

# For speed only: a pass over this many samples takes about as long as waking a thread.
_BLOCK = 1 << 18
# Spread over the vector lanes, a run this short loses nothing by being summed in single precision.
_RUN = 1024


def sweep(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run an elementwise kernel over contiguous arrays of one size, and add up what it returns.

    The kernel gets a flat block of each array. Other arguments reach it as they are.
    """
    flat = [a.reshape(-1) if isinstance(a, np.ndarray) else a for a in arguments]
    if flat[0].size < 2 * _BLOCK:
        return function(*flat)

    def run(block: slice) -> Any:
        return function(*(a[block] if isinstance(a, np.ndarray) else a for a in flat))

    sums = each(run, blocks(flat[0].size, _BLOCK))
    return None if sums[0] is None else np.sum(sums, axis=0)


def dot(u: Array, v: Array, weights: Array | None = None) -> float:
    """The inner product of `u` and `v`, weighted if `weights` is given."""
    return float(sweep(_dot, u, v, weights))


def gram(u: Array, v: Array, weights: Array | None = None) -> Array:
    """The 2x2 matrix of the weighted inner products of `u` and `v`."""
    uu, uv, vv = sweep(gram_sums, u, v, weights)
    return np.array([[uu, uv], [uv, vv]])


def copy(source: Array, out: Array) -> Array:
    """Write `source` to `out`, and return it."""
    sweep(np.copyto, out, source)
    return out


def add_multiple(target: Array, factor: float, source: Array) -> None:
    """Add `factor * source` to `target`."""
    sweep(_add_multiple, target, target.dtype.type(factor), source)


def multiply(u: Array, v: Array, out: Array) -> Array:
    """Write `u * v` to `out`, and return it."""
    sweep(_multiply, u, v, out)
    return out


@kernel
def gram_sums(u: Array, v: Array, weights: Array | None) -> tuple[float, float, float]:
    """The three distinct entries of `gram`, for flat arrays."""
    uu = uv = vv = 0.0
    for start in range(0, u.size, _RUN):
        p, q = u[start : start + _RUN], v[start : start + _RUN]
        w = p if weights is None else weights[start : start + _RUN]
        a = b = c = u.dtype.type(0)
        for i in range(p.size):
            wp, wq = (p[i], q[i]) if weights is None else (w[i] * p[i], w[i] * q[i])
            a, b, c = a + wp * p[i], b + wp * q[i], c + wq * q[i]
        uu, uv, vv = uu + a, uv + b, vv + c
    return uu, uv, vv


@kernel
def _dot(u: Array, v: Array, weights: Array | None) -> float:
    total = 0.0
    for i in range(u.size):
        total += u[i] * v[i] if weights is None else weights[i] * u[i] * v[i]
    return total


@kernel
def _add_multiple(target: Array, factor: float, source: Array) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@kernel
def _multiply(u: Array, v: Array, out: Array) -> None:
    for i in range(u.size):
        out[i] = u[i] * v[i]
