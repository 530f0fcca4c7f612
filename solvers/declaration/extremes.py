"""Values at the ends of what floating point can hold."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from solvers.errors import NumericalError
from solvers.result import Notice

_FLOAT32_END = float(np.finfo(np.float32).max)
# Outside this range, float32 leaves a result no room for its peaks or for its faint detail.
_SMALLEST, _LARGEST = 1e-25, 1e30
_SAMPLES = ("data", "signals")
_MARKED = Notice(
    "marked_missing",
    "Samples of about ±3.4e38, the end of float32's range, were taken for missing. That is how "
    "many programs mark a border without data.",
)


def within_range(given: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice], bool]:
    """The arguments with NaN for marks of missing data; and whether they need double precision."""
    tamed, notices, is_extreme = dict(given), [], False
    for name in _SAMPLES:
        if not (isinstance(array := given.get(name), np.ndarray) and array.dtype.kind == "f"):
            continue
        if abs((size := _size(array)) / _FLOAT32_END - 1) < 1e-2:
            tamed[name] = np.where(np.abs(array) > 0.99 * size, np.nan, array)
            size, notices = _size(tamed[name]), [_MARKED]
        is_extreme |= _is_extreme(size)
    return tamed, notices, is_extreme


def blame(given: Mapping[str, Any]) -> NumericalError | None:
    """What to say of a failure in arithmetic, if extreme arguments explain it."""
    culprits = [
        f"{name!r} has a value of size {size:.2g}"
        for name, value in given.items()
        if (size := next(filter(_is_extreme, _sizes(value)), None))
    ]
    if not culprits:
        return None
    message = f"The numbers left the range of floating point, since {' and '.join(culprits)}. "
    return NumericalError("not_finite", f"{message}Bring it nearer to 1, or mark it as missing.")


def _is_extreme(size: float) -> bool:
    return size > 0 and not _SMALLEST < size < _LARGEST


def _size(array: Any) -> float:
    """The largest finite magnitude."""
    ends = (reduce(array, None, initial=0) for reduce in (np.fmin.reduce, np.fmax.reduce))
    size = max(abs(float(end)) for end in ends)
    return size if np.isfinite(size) else _size(array[np.isfinite(array)])


def _sizes(value: Any) -> Iterator[float]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
        yield _size(np.abs(value))
    elif isinstance(value, float | int):
        yield abs(value)
    elif isinstance(value, list | tuple | dict):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _sizes(member)
