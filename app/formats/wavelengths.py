"""Wavelengths as files state them, brought to nanometres."""

import re
from typing import Any

import numpy as np

from worker.dataset import Array

_WAVENUMBER = re.compile(r"wavenumber|1/cm|cm\^?-1|cm⁻¹", re.IGNORECASE)
_NANOMETRES = {
    r"(?<![a-z])[uµμ]m(?![a-z])|micro(n|met)": 1e3,
    r"(?<![a-z])mm(?![a-z])|millimet": 1e6,
    r"[aå]ngstr[oö]m|(?<!\w)å(?!\w)": 0.1,
}


def in_nanometres(unit: str, centres: Array, widths: Array | None = None) -> dict[str, Any]:
    """The metadata for these bands. `unit` is any text that may name it; without one, they stay."""
    are_counted = np.array_equal(centres, np.arange(1, len(centres) + 1))
    if are_counted or not (np.isfinite(centres).all() and centres.min() > 0):
        return {}
    factor = next((f for name, f in _NANOMETRES.items() if re.search(name, unit.lower())), 1.0)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        factors = 1e7 / centres**2 if _WAVENUMBER.search(unit) else factor
        stated = {"wavelengths": centres * factors}
        if widths is not None and widths.shape == centres.shape:
            stated["band_widths"] = widths * factors
    return {
        name: tuple(float(f"{v:.12g}") for v in own)
        for name, own in stated.items()
        if np.isfinite(own).all()
    }
