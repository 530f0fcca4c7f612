"""What a microscope's file says of its optics, without the values that cannot be true."""

from collections.abc import Sequence
from typing import Literal

from worker.dataset import Optics

_INDICES = {"oil": 1.515, "silicone": 1.405, "glyc": 1.46, "water": 1.333, "air": 1.0, "dry": 1.0}


def stated_optics(
    *,
    mode: str,
    aperture: object,
    index: object,
    immersion: str,
    emission: Sequence[object],
    excitation: Sequence[object],
    pinhole: object = None,
) -> Optics | None:
    """`mode` and `immersion` are the file's own words, and wavelengths are in nanometres."""
    words = mode.lower().replace(" ", "").replace("-", "")
    kind: Literal["widefield", "confocal"] | None = None
    if ("confocal" in words) != ("widefield" in words):
        kind = "confocal" if "confocal" in words else "widefield"
    usual = [value for name, value in _INDICES.items() if name in immersion.lower()]
    optics = Optics(
        kind=kind,
        numerical_aperture=_within(aperture, 0.01, 2),
        refractive_index=_within(index, 1, 3) or (usual[-1] if usual else None),
        emission=tuple(_within(wavelength, 200, 2000) for wavelength in emission),
        excitation=tuple(_within(wavelength, 200, 2000) for wavelength in excitation),
        pinhole=_within(pinhole, 0.05, 20),
    )
    is_stated = optics.numerical_aperture or optics.refractive_index or any(optics.emission)
    return optics if is_stated else None


def _within(value: object, low: float, high: float) -> float | None:
    return float(value) if isinstance(value, int | float) and low <= value <= high else None
