"""The PSFs of fluorescence microscopes, by the scalar Debye integral.

A specimen whose refractive index is not the immersion's adds spherical aberration, as in Gibson and
Lanni (JOSA A, 1992). The PSF is centred on its brightest plane, so nothing is shifted along Z.
"""

import functools
import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy import sparse, special

from solvers.compute import allowance
from solvers.errors import InputError
from solvers.psf.rendering import SUBSAMPLES, Model
from solvers.result import Array, Shape

Wavelengths = PositiveFloat | Annotated[Sequence[PositiveFloat], Field(min_length=1)]

# The excitation over the emission wavelength is within 5 % of this for fluorescein, GFP, the
# rhodamines and the cyanines.
_USUAL_STOKES_RATIO = 0.94
# The diameter of the Airy disk, times the numerical aperture, in wavelengths.
_AIRY_UNIT = 1.22
# Unless it is given, the specimen is water; or under a water lens, a mounting medium.
_WATER, _MOUNTANT = 1.333, 1.47


class _Microscope(Model):
    numerical_aperture: Annotated[float, Field(ge=0.01, le=2)] | None = None
    wavelength: Wavelengths | None = None
    refractive_index: Annotated[float, Field(ge=1, le=3)] | None = None
    voxel_size: Annotated[Sequence[PositiveFloat], Field(min_length=2, max_length=3)] | None = None
    sample_index: Annotated[float, Field(ge=1, le=3)] | None = None
    depth: Annotated[float, Field(ge=-2000, le=2000)] | None = None
    reach: Annotated[float, Field(ge=0.2, le=3)] | None = None

    # Set by trial: how far the PSF is followed, in planes and in samples across.
    _reach: ClassVar[tuple[int, int]] = (24, 40)

    @model_validator(mode="after")
    def _aperture_is_possible(self) -> Self:
        if (self.numerical_aperture or 0) >= (self.refractive_index or math.inf):
            raise ValueError("numerical_aperture must be below the immersion's refractive_index")
        return self

    @property
    def has_defaults(self) -> bool:
        """Even with a `depth`, the order of the planes may be the other one."""
        return self.depth != 0 or self.reach is None

    @property
    def specimen(self) -> float:
        """The specimen's refractive index."""
        is_water = abs((self.refractive_index or 1) - _WATER) < 0.03
        return self.sample_index or (_MOUNTANT if is_water else _WATER)

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        reach = tuple(round(n * (self.reach or 1)) for n in self._reach)
        return self._within(shape, spacing, reach)

    def fill(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        return self._within(tuple(n // 2 + 1 for n in shape), spacing, (max(shape),) * 2)

    def _within(self, shape: Shape, spacing: Sequence[float] | None, reach: Shape) -> Array:
        self._require_members(len(shape), spacing)
        dz, dy, dx = self._voxel_in_wavelengths(spacing)
        planes = min(reach[0], shape[0] - 1) * (len(shape) == 3)
        reaches = tuple(min(reach[1], n - 1) for n in shape[-2:])
        radii, to_plane = _rings(reaches, dy, dx)
        defocus = dz * np.arange(-planes, planes + 1) * (-1 if (self.depth or 0) < 0 else 1)
        # Planes that are over twice as far apart as the focus is deep each stand for a slab.
        deep = self.specimen / (self.numerical_aperture or 1) ** 2
        slab = max(dz - 2 * deep, 0) * (len(shape) == 3)
        count = min(math.ceil(slab / deep), 8) + 1
        within = ((np.arange(count) + 0.5) / count - 0.5) * slab + self._brightest()
        stack = sum(self._profiles(defocus + offset, radii) for offset in within) @ to_plane
        stack = stack.reshape(-1, *(2 * n + 1 for n in reaches))
        return np.asarray(stack if len(shape) == 3 else stack[0])

    def describe(self) -> str:
        kind, aperture = type(self).__name__.lower(), self.numerical_aperture
        words = f"the blur of a {kind} microscope with a numerical aperture of {aperture:.3g}"
        where = f", {abs(self.depth or 0):.3g} micrometres deep in an index of {self.specimen:.4g}"
        return words + where * bool(self.depth)

    def aberration(self) -> float:
        """The root mean square error of the wavefront that focusing leaves, in wavelengths."""
        index = self.refractive_index or 1
        sines = np.sqrt((np.arange(64) + 0.5) / 64) * min(
            self.numerical_aperture or 0, self.specimen
        )
        path, defocus = self._path(sines).real, np.sqrt(index**2 - sines**2)
        return float(np.std(path - np.polyval(np.polyfit(defocus, path, 1), defocus)))

    def _path(self, sines: Array) -> Array:
        """What the specimen adds to each ray's path, in wavelengths; `sines` include the index.

        A ray that is too steep for the specimen has an imaginary path, and dies away.
        """
        inside, outside = (
            np.sqrt(n**2 - sines**2 + 0j) for n in (self.specimen, self.refractive_index or 1)
        )
        wavelength = float(np.array(self.wavelength))
        micrometres = (
            wavelength / 1000
            if wavelength > 50
            else wavelength
            if wavelength > 0.05
            else wavelength * 1e6
        )
        return np.asarray(abs(self.depth or 0) / micrometres * (inside - outside))

    def _brightest(self) -> float:
        """The defocus at which a point is brightest. It lies between the foci of the rays."""
        if not self.depth:
            return 0.0
        index, steepest = (
            self.refractive_index or 1,
            min(self.numerical_aperture or 0, 0.99 * self.specimen),
        )
        sines = np.linspace(0, steepest, 32)
        foci = np.diff(self._path(sines).real) / np.diff(np.sqrt(index**2 - sines**2))
        places = np.linspace(foci.min() - 1, foci.max() + 1, 600)
        return float(places[np.argmax(self._field(places, np.zeros(1)))])

    def _profiles(self, defocus: Array, radii: Array) -> Array:
        """The intensity round a point, by defocus and radius, which are in wavelengths."""
        return self._field(defocus, radii)

    def _field(self, defocus: Array, radii: Array, wavelength: float = 1.0) -> Array:
        """What the lens alone gives, at this multiple of the emission's wavelength."""
        aperture, index = self.numerical_aperture or 0, self.refractive_index or 1
        k, half_angle = 2 * math.pi / wavelength, math.asin(aperture / index)
        turns = index * half_angle * (radii[-1] + half_angle * np.abs(defocus).max()) / wavelength
        count = min(64 + int(6 * turns), 4000)
        allowance.borrow(48 * count * (radii.size + defocus.size))
        angles = (np.arange(count) + 0.5) * half_angle / count
        sines, cosines = index * np.sin(angles), index * np.cos(angles)
        phases = np.exp(1j * k * (self._path(sines) - np.outer(defocus, cosines)))
        rays, waves = np.sqrt(cosines) * sines * phases, special.j0(k * np.outer(sines, radii))
        return np.asarray((rays.real @ waves) ** 2 + (rays.imag @ waves) ** 2)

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

    `sample_index` is the specimen's refractive index, by default that of water. `depth` is how far
    the focus lies in it, in micrometres, and is negative if the planes run towards the coverslip.
    In a stack it is fitted if you leave it out. So is `reach`, which scales how far the haze is
    followed: at 1, for 24 planes and 40 samples.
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

    def _profiles(self, defocus: Array, radii: Array) -> Array:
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
        return np.asarray(self._field(defocus, radii, ratio) * (self._field(defocus, rings) @ arcs))


@functools.lru_cache(4)
def _rings(reaches: tuple[int, ...], dy: float, dx: float) -> tuple[Array, Any]:
    """Radii, and the matrix that takes a profile at those to its mean over each sample."""
    count = 12 * (max(reaches) + 1)
    radii, sides = (
        np.linspace(0, (max(reaches) + 1) * math.hypot(dy, dx), count),
        2 * np.array(reaches) + 1,
    )
    y, x = (np.arange(n * SUBSAMPLES) for n in sides)
    distances = np.hypot((y[:, None] - y.size // 2) * dy, (x - x.size // 2) * dx) / SUBSAMPLES
    below, share = np.divmod(distances.ravel() / radii[1], 1)
    samples = np.tile((y[:, None] // SUBSAMPLES * sides[1] + x // SUBSAMPLES).ravel(), 2)
    places = np.append(below, below + 1).astype(int), samples
    return radii, sparse.csr_array((np.append(1 - share, share), places), (count, sides.prod()))
