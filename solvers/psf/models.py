"""Point spread functions from a few numbers, for those who have no file of theirs.

Each model is averaged over the area of a sample. Lengths are in samples, except in `Widefield`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, model_validator
from scipy import special

from solvers.errors import InputError
from solvers.result import Array, Shape

Length = Annotated[float, Field(ge=0.01, le=500)]

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_AIRY_ZERO = 3.8317  # The first zero of the Bessel function J1.
# Set by trial: the points averaged along each side of a sample; and how far a widefield PSF is
# followed, in planes and in samples across.
_SUBSAMPLES = 5
_WIDEFIELD_REACH = (24, 40)


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class Gaussian(_Model):
    """A Gaussian, by `sigma` or by `fwhm`: one width, or one for each spatial axis."""

    type: Literal["gaussian"]
    sigma: Length | Sequence[Length] | None = None
    fwhm: Length | Sequence[Length] | None = None

    @model_validator(mode="after")
    def _one_width(self) -> Self:
        if (self.sigma is None) == (self.fwhm is None):
            raise ValueError("give either sigma or fwhm")
        return self

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        given = np.array(self.fwhm or self.sigma or (), ndmin=1)
        widths = given / (FWHM_PER_SIGMA if self.fwhm else 1)
        if widths.size not in (1, len(shape)):
            message = f"'psf_model' has {widths.size} widths, for {len(shape)} spatial axes."
            raise InputError("invalid_parameter", message)
        psf = np.ones(())
        for width, n in zip(np.broadcast_to(widths, len(shape)), shape, strict=True):
            # Sampled, not averaged: a width that was measured on an image includes the pixel's.
            reach = min(math.ceil(4 * width), n - 1)
            psf = np.multiply.outer(psf, np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2))
        return psf


class Moffat(_Model):
    """Atmospheric seeing: (1 + r^2 / alpha^2)^-beta."""

    type: Literal["moffat"]
    fwhm: Length
    beta: Annotated[float, Field(gt=1, le=100)] = 2.5

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        alpha = self.fwhm / 2 / math.sqrt(2 ** (1 / self.beta) - 1)
        return _radial(lambda r: (1 + (r / alpha) ** 2) ** -self.beta, 6 * self.fwhm, shape)


class Airy(_Model):
    """Diffraction by a round aperture. `radius` is that of the first dark ring."""

    type: Literal["airy"]
    radius: Length

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        def profile(r: Array) -> Array:
            phase = np.maximum(_AIRY_ZERO * r / self.radius, 1e-9)
            return np.asarray((2 * special.j1(phase) / phase) ** 2)

        return _radial(profile, 8 * self.radius, shape)


class Disk(_Model):
    """Defocus."""

    type: Literal["disk"]
    radius: Length

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        return _radial(
            lambda r: np.clip((self.radius - r) * _SUBSAMPLES + 0.5, 0, 1), self.radius, shape
        )


class Motion(_Model):
    """Steady motion along a line, at `angle` degrees anticlockwise from X as the image is shown."""

    type: Literal["motion"]
    length: Length
    angle: Annotated[float, Field(ge=-360, le=360)] = 0.0

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        count = 2 * math.ceil(32 * self.length)
        path = ((np.arange(count) + 0.5) / count - 0.5) * self.length
        angle = math.radians(self.angle)
        places = np.rint(np.outer([-math.sin(angle), math.cos(angle)], path)).astype(int)
        places = places if len(shape) > 1 else np.rint(path[None]).astype(int)
        reach = np.abs(places).max(axis=1, keepdims=True)
        psf = np.zeros(2 * reach.ravel() + 1)
        np.add.at(psf, tuple(places + reach), 1)
        return psf.reshape((1,) * (len(shape) - psf.ndim) + psf.shape)


class Widefield(_Model):
    """A fluorescence microscope without aberrations, by the scalar Debye integral.

    The emission `wavelength` is in the unit of `voxel_size`, or in nanometres beside micrometres.
    `voxel_size` is (Z, Y, X) or (Y, X), and by default the parameter `spacing`.
    """

    type: Literal["widefield"]
    numerical_aperture: Annotated[float, Field(ge=0.01, le=2)]
    wavelength: PositiveFloat
    refractive_index: Annotated[float, Field(ge=1, le=3)]
    voxel_size: Annotated[Sequence[PositiveFloat], Field(min_length=2, max_length=3)] | None = None

    @model_validator(mode="after")
    def _aperture_is_possible(self) -> Self:
        if self.numerical_aperture >= self.refractive_index:
            raise ValueError("numerical_aperture must be below the immersion's refractive_index")
        return self

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        dz, dy, dx = self._voxel_in_wavelengths(len(shape), spacing)
        planes = min(_WIDEFIELD_REACH[0], shape[0] - 1) if len(shape) == 3 else 0
        reach, k = _WIDEFIELD_REACH[1], 2 * math.pi * self.refractive_index
        radii = np.linspace(0, (reach + 1) * math.hypot(dy, dx), 24 * reach)
        depths = dz * np.arange(-planes, planes + 1)

        half_angle = math.asin(self.numerical_aperture / self.refractive_index)
        turns = k * half_angle * (radii[-1] + half_angle * depths[-1]) / (2 * math.pi)
        count = min(64 + int(6 * turns), 4000)
        angles = (np.arange(count) + 0.5) * half_angle / count
        phases = np.exp(1j * k * np.outer(depths, np.cos(angles)))
        rays = np.sqrt(np.cos(angles)) * np.sin(angles) * phases
        profiles = np.abs(rays @ special.j0(k * np.outer(np.sin(angles), radii))) ** 2

        def plane(profile: Array) -> Array:
            return _radial(lambda r: np.interp(r, radii, profile), reach, shape[-2:], (dy, dx))

        stack = np.stack([plane(profile) for profile in profiles])
        return stack if len(shape) == 3 else stack[0]

    def _voxel_in_wavelengths(self, ndim: int, spacing: Sequence[float] | None) -> Array:
        voxel = self.voxel_size or spacing
        if ndim < 2 or voxel is None or len(voxel) < ndim:
            message = (
                "A widefield 'psf_model' needs an image or a stack, and a voxel_size with a "
                f"length for each of its spatial axes. The data have {ndim}."
            )
            raise InputError("invalid_parameter", message)
        lengths = np.array([voxel[0], *voxel[-2:]]) / self.wavelength
        lengths *= 1000 if lengths[-1] < 0.01 else 1
        if not 0.01 <= lengths.min() <= lengths.max() <= 100:
            message = (
                f"In 'psf_model', wavelength {self.wavelength:g} and voxel size {list(voxel)} "
                "cannot be in one unit. Give both in nanometres, or both in micrometres."
            )
            raise InputError("invalid_parameter", message)
        return lengths


PsfModel = Annotated[
    Gaussian | Moffat | Airy | Disk | Motion | Widefield, Field(discriminator="type")
]


def _radial(
    profile: Callable[[Array], Array], reach: float, shape: Shape, steps: Sequence[float] = (1, 1)
) -> Array:
    """A round PSF over the last two axes, `reach` samples out or as far as the image goes."""
    fine = _SUBSAMPLES if reach < 100 else 1
    counts = [2 * min(math.ceil(reach), n - 1, 1024) + 1 for n in (1, *shape)[-2:]]
    y, x = (
        (np.arange(n * fine) - n * fine // 2) * s / fine for n, s in zip(counts, steps, strict=True)
    )
    psf = profile(np.hypot(y[:, None], x)).reshape(counts[0], fine, counts[1], fine)
    return np.asarray(psf.mean(axis=(1, 3)).reshape((1, *counts)[-len(shape) :]))
