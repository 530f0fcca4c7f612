"""Exponentials and logarithms for kernels.

A call to the C library stops a loop from vectorising, so in float32 these are polynomials, good to
a few units in the last place. In float64 they are the C library's.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

f32, i32 = np.float32, np.int32

# These follow from log 2 and from the layout of an IEEE 754 float32.
_LN2 = math.log(2)
_LN2_HEAD = 355 / 512
_SQRT_HALF_BITS = int(f32(math.sqrt(0.5)).view(i32))
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127


def exp(x: Any) -> Any:
    """e to the x. In float32 it levels off at about 1e-38 and 1e38."""
    return math.exp(x)


def expm1(x: Any) -> Any:
    """e to the x, less 1, accurate near 0."""
    return math.expm1(x)


def log(x: Any) -> Any:
    """The natural logarithm of a positive, normal number."""
    return math.log(x)


def log1p(x: Any) -> Any:
    """The logarithm of 1 + x, accurate near 0."""
    return math.log1p(x)


@register_jitable(inline="always")  # type: ignore[untyped-decorator]
def _split_exp(x: Any) -> tuple[Any, Any]:
    """Return (s, p) with exp(x) = s (1 + p), where s is a power of two."""
    x = min(max(x, f32(-87)), f32(88))
    k = np.floor(x * f32(1 / _LN2) + f32(0.5))
    # The head of log 2 multiplies exactly. Going through an integer keeps the compiler from
    # merging the two products again.
    r = x - k * f32(_LN2_HEAD)
    r -= f32(i32(k)) * f32(_LN2 - _LN2_HEAD)
    tail = f32(1 / 24) + r * (f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040)))
    power = i32((i32(k) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(f32)
    return power, r + r * r * (f32(1 / 2) + r * (f32(1 / 6) + r * tail))


def _exp_single(x: Any) -> Any:
    power, rest = _split_exp(x)
    return power + power * rest


def _expm1_single(x: Any) -> Any:
    power, rest = _split_exp(x)
    return rest if power == f32(1) else power * rest + (power - f32(1))


@register_jitable(inline="always")  # type: ignore[untyped-decorator]
def _split_log(x: Any, less_one: Any) -> Any:
    """The logarithm of x, given x - 1 too, which may be the more exact of the two."""
    # x = 2^k (1 + f), with 1 + f between the square roots of 1/2 and 2.
    bits = f32(x).view(i32)
    k = i32(i32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    f = less_one if k == 0 else i32(bits - (k << _MANTISSA_BITS)).view(f32) - f32(1)
    s = f / (f32(2) + f)
    q = s * s
    series = f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * (f32(2 / 7) + q * f32(2 / 9))))
    return f32(k) * f32(_LN2) + s * series


def _log_single(x: Any) -> Any:
    return _split_log(x, x - f32(1))


def _log1p_single(x: Any) -> Any:
    return _split_log(f32(1) + x, x)


def _by_precision(double: Callable[[Any], Any], single: Callable[[Any], Any]) -> None:
    def choose(x: Any) -> Callable[[Any], Any]:
        return single if x == types.float32 else double

    overload(double, jit_options={"error_model": "numpy", "forceinline": True})(choose)


_by_precision(exp, _exp_single)
_by_precision(expm1, _expm1_single)
_by_precision(log, _log_single)
_by_precision(log1p, _log1p_single)
