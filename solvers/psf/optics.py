"""The PSFs of fluorescence microscopes without aberrations, by the scalar Debye integral."""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy import special

from solvers.compute import allowance
from solvers.errors import InputError
from solvers.psf.rendering import Model, radial
from solvers.result import Array, Shape

Wavelengths = PositiveFloat | Annotated[Sequence[PositiveFloat], Field(min_length=1)]

# The excitation over the emission wavelength is within 5 % of this for fluorescein, GFP, the
# rhodamines and the cyanines.
_USUAL_STOKES_RATIO = 0.94
# The diameter of the Airy disk, times the numerical aperture, in wavelengths.
_AIRY_UNIT = 1.22


class _Microscope(Model):
    numerical_aperture: Annotated[float, Field(ge=0.01, le=2)] | None = None
    wavelength: Wavelengths | None = None
    refractive_index: Annotated[float, Field(ge=1, le=3)] | None = None
    voxel_size: Annotated[Sequence[PositiveFloat], Field(min_length=2, max_length=3)] | None = None

    # Set by trial: how far the PSF is followed, in planes and in samples across.
    _reach: ClassVar[tuple[int, int]] = (24, 40)

    @model_validator(mode="after")
    def _aperture_is_possible(self) -> Self:
        if (self.numerical_aperture or 0) >= (self.refractive_index or math.inf):
            raise ValueError("numerical_aperture must be below the immersion's refractive_index")
        return self

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        self._require_members(len(shape), spacing)
        dz, dy, dx = self._voxel_in_wavelengths(spacing)
        planes, reach = min(self._reach[0], shape[0] - 1) * (len(shape) == 3), self._reach[1]
        radii = np.linspace(0, (reach + 1) * math.hypot(dy, dx), 24 * reach)

        def plane(profile: Array) -> Array:
            return radial(lambda r: np.interp(r, radii, profile), reach, shape[-2:], (dy, dx))

        profiles = self._profiles(dz * np.arange(-planes, planes + 1), radii)
        stack = np.stack([plane(profile) for profile in profiles])
        return stack if len(shape) == 3 else stack[0]

    def describe(self) -> str:
        kind, aperture = type(self).__name__.lower(), self.numerical_aperture
        return f"the blur of a {kind} microscope with a numerical aperture of {aperture:.3g}"

    def _profiles(self, depths: Array, radii: Array) -> Array:
        """The intensity round a focus, by depth and radius, which are in wavelengths."""
        aperture, index = self.numerical_aperture or 0, self.refractive_index or 1
        k, half_angle = 2 * math.pi * index, math.asin(aperture / index)
        turns = k * half_angle * (radii[-1] + half_angle * depths[-1]) / (2 * math.pi)
        count = min(64 + int(6 * turns), 4000)
        allowance.borrow(48 * count * (radii.size + depths.size))
        angles = (np.arange(count) + 0.5) * half_angle / count
        phases = np.exp(1j * k * np.outer(depths, np.cos(angles)))
        rays = np.sqrt(np.cos(angles)) * np.sin(angles) * phases
        return np.asarray(np.abs(rays @ special.j0(k * np.outer(np.sin(angles), radii))) ** 2)

    def _require_members(self, ndim: int, spacing: Sequence[float] | None) -> None:
        kind, voxel = type(self).__name__.lower(), self.voxel_size or spacing
        names = ("numerical_aperture", "wavelength", "refractive_index")
        absent = [name for name in names if getattr(self, name) is None]
        if absent:
            absent += ["voxel_size"] * (voxel is None)
            message = (
                f"A {kind} 'psf_model' needs {', '.join(map(repr, absent))}, which you did not "
                "give and the file does not state. Add what is missing to 'psf_model', or use the "
                "type `auto` to find the blur from the data."
            )
            raise InputError("invalid_parameter", message)
        if ndim < 2 or voxel is None or len(voxel) < ndim:
            message = (
                f"A {kind} 'psf_model' needs an image or a stack, and a voxel_size with a "
                f"length for each of its spatial axes. The data have {ndim}."
            )
            raise InputError("invalid_parameter", message)

    def _voxel_in_wavelengths(self, spacing: Sequence[float] | None) -> Array:
        voxel = self.voxel_size or spacing or ()
        lengths = np.array([voxel[0], *voxel[-2:]]) / np.array(self.wavelength)
        lengths *= 1000 if lengths[-1] < 0.01 else 1
        if not 0.01 <= lengths.min() <= lengths.max() <= 100:
            message = (
                f"In 'psf_model', wavelength {self.wavelength:g} and voxel size {list(voxel)} "
                "cannot be in one unit. Give both in nanometres, or both in micrometres."
            )
            raise InputError("invalid_parameter", message)
        return np.asarray(lengths)


class Widefield(_Microscope):
    """A widefield fluorescence microscope. What you leave out is read from the file.

    The emission `wavelength` is one number, or one for each channel. It is in the unit of
    `voxel_size`, or in nanometres beside micrometres. `voxel_size` is (Z, Y, X) or (Y, X), and by
    default the parameter `spacing`.
    """

    type: Literal["widefield"]


class Confocal(_Microscope):
    """A confocal microscope. What you leave out is read from the file.

    The members are those of `widefield`, and two more. The `excitation` wavelength is by default
    0.94 times that of the emission. The diameter of the `pinhole` is by default 1 Airy unit.
    """

    type: Literal["confocal"]
    excitation: Wavelengths | None = None
    pinhole: Annotated[float, Field(ge=0, le=20)] | None = None

    _reach: ClassVar[tuple[int, int]] = (16, 20)

    def _profiles(self, depths: Array, radii: Array) -> Array:
        """The excitation at a point, times the share of its emission that passes the pinhole."""
        ratio = _USUAL_STOKES_RATIO
        if self.excitation is not None:
            ratio = float(np.divide(self.excitation, np.array(self.wavelength)))
        if not 0.4 <= ratio <= 2.5:
            message = "In 'psf_model', give `excitation` and `wavelength` in the same unit."
            raise InputError("invalid_parameter", message)
        units = 1.0 if self.pinhole is None else max(self.pinhole, 0.05)
        hole = units * _AIRY_UNIT / (self.numerical_aperture or 1) / 2
        rings = (np.arange(2 * radii.size) + 0.5) / (2 * radii.size) * (radii[-1] + hole)
        # The length of each ring of the emission that lies in a pinhole centred `radii` away.
        cosines = (rings[:, None] ** 2 + radii**2 - hole**2) / (2 * np.outer(rings, radii) + 1e-12)
        arcs = rings[:, None] * np.arccos(cosines.clip(-1, 1))
        passed = super()._profiles(depths, rings) @ arcs
        return np.asarray(super()._profiles(depths / ratio, radii / ratio) * passed)
