"""A blur that was found from the data, as a plan holds it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solvers.arrays import PlainArray
from solvers.compute.layout import volume_shape
from solvers.psf.models import NoBlur
from solvers.psf.rendering import Model
from solvers.result import Array, Notice

# On Levin's photographs, shake came out best with 3.5 to 5 %. The others were set by how well each
# width is found on Set12: a disk's radius to 2 %, and a Gaussian's sigma to 5 %.
_ERRORS, _USUAL_ERROR = {"none": 0.0, "disk": 0.015, "shake": 0.045}, 0.03


@dataclass(frozen=True)
class FoundBlur:
    """The blur as a volume, as the `psf_model` that stands for it, and in words.

    Attributes:
        error: The share of the data's spread that acts like noise, as this PSF is a little off.
        doubt: The warning, if the data leave much open.
    """

    psf: PlainArray
    model: dict[str, object]
    words: str
    error: float
    doubt: Notice | None = None

    @classmethod
    def of(cls, model: Model, psf: Array, detail: str = "") -> Self:
        volume = psf.reshape(volume_shape(psf.shape)) / psf.sum()
        error = _ERRORS.get(model.members()["type"], _USUAL_ERROR)
        return cls(volume, model.members(), model.describe() + detail, error)


NO_BLUR = FoundBlur.of(NoBlur(type="none"), np.ones(1))
