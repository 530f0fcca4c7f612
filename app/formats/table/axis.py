"""A table's column of positions, such as the wavelengths beside a spectrum."""

import re

import numpy as np

from worker.dataset import Array

_FEWEST_ROWS = 8
# What instruments call the axis of a spectrum, a diffractogram or a line profile.
_NAME = re.compile(
    r"(x|t|q|e|m/z|mass|ppm|1/cm|cm\^?-1|cm⁻¹|2[ -]?(theta|θ)|two.?theta|theta|angle|distance|"
    r"position|pos|depth|pixels?|raman.*|chemical shift|shift|velocity|voltage|binding energy|"
    r"k?ev|hz|retention time|rt|m?jd)\b.*",
    re.IGNORECASE,
)


def begins_with_axis(table: Array, names: tuple[str, ...] | None) -> bool:
    """Whether the first column says where each row was measured.

    It must only rise or only fall. With one column beside it that is enough, since no image is two
    pixels wide. With more, it needs the name of an axis too.
    """
    if table.shape[1] < 2 or table.dtype.kind == "c":
        return False
    is_named = bool(names and _NAME.fullmatch(names[0].replace("_", " ")))
    steps = np.diff(table[:, 0])
    is_ordered = bool(steps.any() and (np.all(steps >= 0) or np.all(steps <= 0)))
    is_long = len(table) >= _FEWEST_ROWS and np.mean(steps != 0) > 0.9
    return is_ordered and (is_named or (is_long and table.shape[1] == 2))
