"""Point spread functions from a few numbers, or from none, for those who have no file of theirs.

Each model is averaged over the area of a sample. Lengths are in samples, except in a microscope's.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from solvers.compute import allowance
from solvers.errors import InputError
from solvers.psf.optics import Confocal, Widefield
from solvers.psf.rendering import SUBSAMPLES, Length, Model, radial
from solvers.result import Array, Shape

Angle = Annotated[float, Field(ge=-360, le=360)]

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_AIRY_ZERO = 3.8317  # The first zero of the Bessel function J1.


class Gaussian(Model):
    """A Gaussian, by `sigma` or by `fwhm`: one width, or one for each spatial axis.

    A width that is left out or null is fitted. `angle` turns the last width's direction that many
    degrees anticlockwise from X.
    """

    type: Literal["gaussian"]
    sigma: Length | Sequence[Length | None] | None = None
    fwhm: Length | Sequence[Length | None] | None = None
    angle: Angle | None = None

    @model_validator(mode="after")
    def _one_width(self) -> Self:
        if self.sigma is not None and self.fwhm is not None:
            raise ValueError("give either sigma or fwhm")
        return self

    @property
    def is_open(self) -> bool:
        return bool(np.isnan(np.array(self.fwhm or self.sigma or None, float)).any())

    def sigmas(self, ndim: int) -> Array:
        """The sigma along each of `ndim` axes, with NaN for one that is left open."""
        given = np.array(self.sigma if self.fwhm is None else self.fwhm, float, ndmin=1)
        if given.size not in (1, ndim):
            message = f"'psf_model' has {given.size} widths, for {ndim} spatial axes."
            raise InputError("invalid_parameter", message)
        return np.broadcast_to(given / (FWHM_PER_SIGMA if self.fwhm else 1), ndim)

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        sigmas, turn = self.sigmas(len(shape)), np.eye(len(shape))
        if self.angle and len(shape) > 1:
            cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
            turn[-2:, -2:] = [[cos, sin], [-sin, cos]]
        reaches = np.minimum(np.ceil(4 * np.sqrt(sigmas**2 @ turn**2)), np.array(shape) - 1)
        allowance.borrow(32 * np.prod(2 * reaches + 1))
        # Sampled, not averaged: a width that was measured on an image includes the pixel's.
        grid = np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches))
        along = (sum(c * g for c, g in zip(row, grid, strict=True) if c) for row in turn)
        return np.asarray(
            np.exp(-sum((a / s) ** 2 for a, s in zip(along, sigmas, strict=True)) / 2)
        )

    def describe(self) -> str:
        sigmas = self.sigmas(np.array(self.fwhm or self.sigma).size)
        return f"a Gaussian blur with a sigma of {' by '.join(f'{s:.2g}' for s in sigmas)} pixels"


class _Fitted(Model):
    @property
    def is_open(self) -> bool:
        return None in vars(self).values()


class Moffat(_Fitted):
    """Atmospheric seeing: (1 + r^2 / alpha^2)^-beta. A member that is left out is fitted.

    Beside a given `fwhm`, `beta` is 2.5 unless the data clearly say otherwise.
    """

    type: Literal["moffat"]
    fwhm: Length | None = None
    beta: Annotated[float, Field(gt=1, le=100)] | None = 2.5

    @property
    def has_defaults(self) -> bool:
        return "beta" not in self.model_fields_set

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        fwhm, beta = self.fwhm or 0, self.beta or 2.5
        alpha = fwhm / 2 / math.sqrt(2 ** (1 / beta) - 1)
        return radial(lambda r: (1 + (r / alpha) ** 2) ** -beta, 6 * fwhm, shape)

    def describe(self) -> str:
        return f"seeing with a full width at half maximum of {self.fwhm:.2g} pixels"


class Airy(_Fitted):
    """Diffraction by a round aperture. `radius`, of the first dark ring, is fitted if left out."""

    type: Literal["airy"]
    radius: Length | None = None

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        radius = self.radius or 0

        def profile(r: Array) -> Array:
            phase = np.maximum(_AIRY_ZERO * r / radius, 1e-9)
            return np.asarray((2 * special.j1(phase) / phase) ** 2)

        return radial(profile, 8 * radius, shape)

    def describe(self) -> str:
        return f"diffraction with its first dark ring at {self.radius:.2g} pixels"


class Disk(_Fitted):
    """Defocus. The `radius` is fitted if it is left out."""

    type: Literal["disk"]
    radius: Length | None = None

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        radius = self.radius or 0
        return radial(lambda r: np.clip((radius - r) * SUBSAMPLES + 0.5, 0, 1), radius, shape)

    def describe(self) -> str:
        return f"a defocus with a radius of {self.radius:.2g} pixels"


class Motion(_Fitted):
    """Steady motion along a line, at `angle` degrees anticlockwise from X as the image is shown.

    A member that is left out is fitted. Beside a given `length`, `angle` is 0 unless the data
    clearly say otherwise.
    """

    type: Literal["motion"]
    length: Length | None = None
    angle: Angle | None = 0.0

    @property
    def has_defaults(self) -> bool:
        return "angle" not in self.model_fields_set

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        length, angle = self.length or 0, math.radians(self.angle or 0)
        count = 2 * math.ceil(32 * length)
        path = ((np.arange(count) + 0.5) / count - 0.5) * length
        places = np.rint(np.outer([-math.sin(angle), math.cos(angle)], path)).astype(int)
        places = places if len(shape) > 1 else np.rint(path[None]).astype(int)
        reach = np.abs(places).max(axis=1, keepdims=True)
        psf = np.zeros(2 * reach.ravel() + 1)
        np.add.at(psf, tuple(places + reach), 1)
        return psf.reshape((1,) * (len(shape) - psf.ndim) + psf.shape)

    def describe(self) -> str:
        return f"steady motion over {self.length:.3g} pixels at {self.angle or 0:.0f} degrees"


class _Search(Model):
    @property
    def is_open(self) -> bool:
        return True


class Points(_Search):
    """The PSF is measured from the stars or beads in the frame."""

    type: Literal["points"]

    def describe(self) -> str:
        return "the blur of the stars or beads in the frame"


class Shake(_Search):
    """Camera shake of any shape, up to about 100 pixels across, is found from a picture's edges."""

    type: Literal["shake"]

    def describe(self) -> str:
        return "camera shake or another irregular blur"


class Auto(_Search):
    """The blur that the data support best is found, which may be none.

    `optics` adds a microscope's model to those that are weighed. It is read from the file.
    """

    type: Literal["auto"]
    optics: Annotated[Widefield | Confocal, Field(discriminator="type")] | None = None


class NoBlur(Model):
    """There is no blur, so the data are only denoised."""

    type: Literal["none"]

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        return np.ones((1,) * len(shape))

    def describe(self) -> str:
        return "no blur"


PsfModel = Annotated[
    Auto
    | Shake
    | Points
    | Gaussian
    | Moffat
    | Airy
    | Disk
    | Motion
    | Widefield
    | Confocal
    | NoBlur,
    Field(discriminator="type"),
]
