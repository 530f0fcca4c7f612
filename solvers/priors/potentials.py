"""The edge-preserving potentials psi, and their weights omega(t) = psi'(t) / t."""

from typing import Any, Literal, get_args

import numpy as np

from solvers.compute.elementary import expm1, log1p
from solvers.compute.jit import kernel
from solvers.result import Array

Potential = Literal["hyperbolic", "geman-mcclure", "welsch", "log"]

CODES: dict[Potential, int] = {name: code for code, name in enumerate(get_args(Potential))}
_HYPERBOLIC, _GEMAN_MCCLURE, _WELSCH, _LOG = CODES.values()
# Of t^2 to delta^2: two such still have a product in float32.
_LARGEST_RATIO = 1e19


def degree(potential: Potential) -> int:
    """The power of the scene's unit that psi carries."""
    return 1 if potential == "hyperbolic" else 0


def omega_at_zero(potential: Potential, delta: float) -> float:
    """The curvature of psi at 0, which is also the largest that omega gets."""
    return (2 if potential == "log" else 1) * delta ** (degree(potential) - 2)


@kernel
def weigh(code: int, delta: Any, squares: Array, omega: Array) -> float:
    """Write omega for each t^2 in `squares`, and return the sum of psi(t) - psi(0)."""
    if code != _LOG:
        return _weigh_other(code, delta, squares, omega)
    weigh_only(code, delta, squares, omega)
    inverse, largest = squares.dtype.type(1) / (delta * delta), squares.dtype.type(_LARGEST_RATIO)
    # One logarithm serves two terms: log(1 + a) + log(1 + b) = log(1 + a + b + ab).
    half = squares.size // 2
    rest = squares[half:]
    total = float(log1p(rest[half] * inverse)) if rest.size > half else 0.0
    for i in range(half):
        a, b = min(squares[i] * inverse, largest), min(rest[i] * inverse, largest)
        total += log1p(a + b + a * b)
    return total


@kernel
def _weigh_other(code: int, delta: Any, squares: Array, omega: Array) -> float:
    one, two = squares.dtype.type(1), squares.dtype.type(2)
    delta2 = delta * delta
    inverse = one / delta2
    total = 0.0
    if code == _HYPERBOLIC:
        for i in range(squares.size):
            root = np.sqrt(squares[i] + delta2)
            # One division gives both 1 / root and root - delta, the latter without cancellation.
            shared = one / (root * (root + delta))
            omega[i] = shared * (root + delta)
            total += squares[i] * shared * root
    elif code == _GEMAN_MCCLURE:
        for i in range(squares.size):
            share = one / (two + squares[i] * inverse)
            omega[i] = two * two * inverse * share * share
            total += squares[i] * inverse * share
    else:
        for i in range(squares.size):
            drop = expm1(-squares[i] * inverse / two)
            omega[i] = (one + drop) * inverse
            total -= drop
    return total


@kernel
def weigh_only(code: int, delta: Any, squares: Array, omega: Array) -> None:
    """`weigh` without the sum, whose logarithms are most of the work."""
    if code != _LOG:
        _weigh_other(code, delta, squares, omega)
        return
    for i in range(squares.size):
        omega[i] = squares.dtype.type(2) / (delta * delta + squares[i])
