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


def find_axis(table: Array, names: tuple[str, ...] | None) -> int | None:
    """The first or the last column, if it says where each row was measured.

    It must only rise or only fall. With one column beside it that is enough, since no image is two
    pixels wide. With more, it needs the name of an axis too.
    """
    width = table.shape[1]
    if width < 2 or table.dtype.kind == "c":
        return None
    for column in (0, width - 1):
        is_named = names and _NAME.fullmatch(names[column].replace("_", " "))
        with np.errstate(over="ignore"):
            steps = np.diff(table[np.isfinite(table[:, column]), column])
        is_ordered = steps.any() and (np.all(steps >= 0) or np.all(steps <= 0))
        is_long = steps.size >= _FEWEST_ROWS - 1 and np.mean(steps != 0) > 0.9
        if is_ordered and (is_named or (is_long and width == 2)):
            return column
    return None
