"""The `bounds` parameter: an interval that the result must lie in."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from solvers.errors import InputError
from solvers.result import Array


def _open_ends(value: object) -> object:
    if isinstance(value, list | tuple) and len(value) == 2:
        low, high = value
        return None if low == -math.inf else low, None if high == math.inf else high
    return value


Bounds = Annotated[
    Sequence[float | None] | None,
    Field(
        min_length=2,
        max_length=2,
        description="The lowest and the highest value that the result may have, as `[low, high]`. "
        "Either may be null for no limit.",
    ),
    BeforeValidator(_open_ends),
]


def interval(bounds: Sequence[float | None] | None) -> tuple[float, float] | None:
    """Check `bounds`, and return its ends as numbers, or None if it leaves both open."""
    if bounds is None or all(end is None for end in bounds):
        return None
    low = -math.inf if bounds[0] is None else bounds[0]
    high = math.inf if bounds[1] is None else bounds[1]
    if low > high:
        message = f"Parameter 'bounds' must be [low, high], but {low:g} is above {high:g}."
        raise InputError("invalid_parameter", message)
    return low, high


def clip_exactly(array: Array, low: float, high: float) -> None:
    """Clip in place, so that the bounds hold even where the array's type cannot represent them."""
    with np.errstate(over="ignore"):
        bottom, top = np.array([low, high]).astype(array.dtype)
    inner_bottom = bottom if float(bottom) >= low else np.nextafter(bottom, top)
    inner_top = top if float(top) <= high else np.nextafter(top, bottom)
    np.clip(array, inner_bottom, inner_top, out=array)
