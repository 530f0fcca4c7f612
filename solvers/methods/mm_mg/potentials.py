"""The edge-preserving potentials psi, and their weights omega(t) = psi'(t) / t."""

from typing import Any, Literal, get_args

import numpy as np

from solvers.elementary import expm1, log1p
from solvers.jit import kernel
from solvers.result import Array

Potential = Literal["hyperbolic", "geman-mcclure", "welsch", "log"]

CODES: dict[Potential, int] = {name: code for code, name in enumerate(get_args(Potential))}
_HYPERBOLIC, _GEMAN_MCCLURE, _WELSCH, _LOG = CODES.values()


def degree(potential: Potential) -> int:
    """The power of the scene's unit that psi carries."""
    return 1 if potential == "hyperbolic" else 0


def omega_at_zero(potential: Potential, delta: float) -> float:
    """The curvature of psi at 0, which is also the largest that omega gets."""
    return (2 if potential == "log" else 1) * delta ** (degree(potential) - 2)


@kernel
def weigh(code: int, delta: Any, squares: Array, omega: Array) -> float:
    """Write omega for each t^2 in `squares`, and return the sum of psi(t) - psi(0)."""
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
    elif code == _WELSCH:
        for i in range(squares.size):
            drop = expm1(-squares[i] * inverse / two)
            omega[i] = (one + drop) * inverse
            total -= drop
    else:
        for i in range(squares.size):
            omega[i] = two / (delta2 + squares[i])
            total += log1p(squares[i] * inverse)
    return total
