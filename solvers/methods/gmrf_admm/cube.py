"""Finds a cube's band axis, and reads its spectra."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.compute.layout import ChannelAxis, Layout, volume_shape
from solvers.errors import InputError
from solvers.result import Array, Shape
from solvers.stages.division import Role, Roles, cannot_split

# The samples that are read at a time, which affects only speed and memory.
_BLOCK = 1 << 19
# A sample is full if at least one pixel in this many has data.
_MOST_TRIES = 16
# Darker samples than this share of white count as that, since they hold only noise.
_DARKEST = 1e-3
NAME_THE_BANDS = (
    "Say which axis holds the bands with channel_axis, or with C in the read option 'axes'."
)


def find_bands(data: Shape, basis: Shape | None, channel_axis: ChannelAxis = None) -> int:
    """The cube's band axis: the one that fits a side of `basis`, or without one the likeliest."""
    axes = range(len(data)) if channel_axis is None else np.atleast_1d(channel_axis).tolist()
    axes = [axis % len(data) for axis in axes if -len(data) <= axis < len(data)]
    if basis is None and axes:
        return _odd_one_out(data, axes)
    shapes = f"Input 'data' has shape {data}" + (
        f" and 'basis' has shape {basis}." if basis else "."
    )
    if basis and len(basis) > 2:
        raise InputError("bad_shape", f"{shapes} The basis must be a matrix, bands by components.")
    for bands in basis or ():
        matches = [axis for axis in axes if data[axis] == bands]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError("ambiguous_axes", f"{shapes} Axes {matches} all fit. {NAME_THE_BANDS}")
    where = "no axis" if channel_axis is None else "no channel axis"
    raise InputError(
        "bad_shape",
        f"{shapes} The basis needs one row for each band, but {where} of the data fits it. Spectra "
        "that are sampled otherwise need wavelengths on both sides: in the files, or as "
        "`wavelengths` and `basis_wavelengths`. A file with any row whose wavelength is no number "
        "counts as having none.",
    )


def band_axis(arguments: Mapping[str, Any]) -> int:
    """As `find_bands`, from a job's arguments. Wavelengths count before the basis does."""
    shape, axis = np.shape(arguments["data"]), arguments.get("channel_axis")
    basis, wavelengths = arguments.get("basis"), arguments.get("wavelengths")
    sides = None if basis is None else np.shape(basis)
    if wavelengths is not None and (
        sides is None or arguments.get("basis_wavelengths") is not None
    ):
        if len(wavelengths) not in shape:
            message = f"Parameter 'wavelengths' has {len(wavelengths)} values, which fits no axis"
            raise InputError("invalid_parameter", f"{message} of data of shape {shape}.")
        sides = (len(wavelengths),)
    elif sides and arguments.get("basis_wavelengths") is not None:
        sides = (len(arguments["basis_wavelengths"]),)
    return find_bands(shape, sides, None if axis == "auto" else axis)


def _odd_one_out(shape: Shape, axes: list[int]) -> int:
    """The first axis or the last, whichever leaves the squarer picture."""
    if len(axes) < len(shape):
        return axes[-1]
    if len(shape) < 3:
        return int(np.argmin(shape))
    first, last = (abs(math.log(a / b)) for a, b in (shape[-2:], shape[-3:-1]))
    return len(shape) - 1 if last < first else 0


def cube_roles(arguments: Mapping[str, Any]) -> Roles:
    """The prior links a pixel to its neighbours in the plane, and the planes share a plan."""
    if arguments.get("boundary") == "periodic":
        raise cannot_split("a periodic `boundary` links opposite edges")
    shape, bands = arguments["data"].shape, band_axis(arguments)
    if len(shape) == 1:
        raise cannot_split("it has only one pixel")
    others = [Role.TIME] * (len(shape) - 3) + [Role.SPACE] * min(len(shape) - 1, 2)
    return (*others[:bands], Role.WHOLE, *others[bands:])


def absorbance(light: Array, white: Array) -> Array:
    return -np.log(np.maximum(light / white, _DARKEST))


class Cube:
    """A view of the data as bands by planes by rows by columns, which is never copied whole.

    Attributes:
        grid: Planes, rows and columns.
        bands: How many there are.
        live: The indices of the bands that are not missing everywhere.
        white: If it is set, to a value for each band, spectra are read as absorbances.
    """

    def __init__(
        self, samples: Array, missing: ArrayLike | None, axis: int, background: float = 0.0
    ) -> None:
        self._axis, self.bands, self._background = axis, samples.shape[axis], background
        self.spatial_shape = samples.shape[:axis] + samples.shape[axis + 1 :]
        layout = Layout.of(samples if self.spatial_shape else samples[:, None], axis)
        self.grid = volume_shape(self.spatial_shape)
        self._samples = self.to_grid(samples)
        self._marked = None if missing is None else self.to_grid(layout.align_mask(missing))
        self.live = self._live_bands()
        self.white: Array | None = None

    def usable(self, *by_band: Array | None) -> Array:
        """The live bands in which each of these arrays, with a row for each band, is finite."""
        bands = self.live
        for array in by_band:
            if array is not None:
                bands = bands[np.isfinite(array[bands]).reshape(len(bands), -1).all(axis=1)]
        return bands

    def to_grid(self, array: Array) -> Array:
        """View an array that is laid out like the data with its bands first, on `grid`."""
        return np.moveaxis(array, self._axis, 0).reshape(-1, *self.grid)

    def from_grid(self, maps: Array) -> Array:
        """The inverse of `to_grid`."""
        spatial = maps.reshape(len(maps), *self.spatial_shape)
        return np.ascontiguousarray(np.moveaxis(spatial, 0, self._axis))

    def blocks(self, bands: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Runs of pixels in C order: which, their spectra as columns, and what is missing."""
        planes, rows, columns = self.grid
        height = max(_BLOCK // (self.bands * columns), 1)
        kept = bands if len(bands) < self.bands else slice(None)
        for plane in range(planes):
            for top in range(0, rows, height):
                where = (slice(None), plane, slice(top, top + height))
                spectra = self._samples[where][kept].astype(float).reshape(len(bands), -1)
                spectra = self._mixing(spectra, bands)
                absent = self._absent(where)[kept].reshape(spectra.shape)
                first = (plane * rows + top) * columns
                yield slice(first, first + spectra.shape[1]), spectra, absent

    def sample(self, bands: Array, most: int) -> Array:
        """The spectra of up to `most` pixels at random, as columns, with NaN for what is missing.

        Pixels without data are passed over, as far as a few of the bands show them.
        """
        size, random = math.prod(self.grid), np.random.default_rng(0)
        places = np.unravel_index(
            random.choice(size, min(_MOST_TRIES * most, size), False), self.grid
        )
        some = bands[:: math.ceil(len(bands) / 4), None]
        found = np.flatnonzero(~self._absent((some, *places)).all(axis=0))[:most]
        order = np.sort(np.ravel_multi_index([place[found] for place in places], self.grid))
        where: Any = (slice(None), *np.unravel_index(order, self.grid))
        spectra = self._samples[where].astype(float)
        if self._marked is not None:
            spectra[self._marked[where] != 0] = np.nan
        spectra[np.isinf(spectra)] = np.nan
        return self._mixing(spectra[bands], bands)

    def _mixing(self, spectra: Array, bands: Array) -> Array:
        """The samples as the quantity that adds up in a mixture. They may be overwritten."""
        if self._background:
            spectra -= self._background
        return spectra if self.white is None else absorbance(spectra, self.white[bands, None])

    def _absent(self, where: tuple[int | slice | Array, ...]) -> Array:
        absent = ~np.isfinite(self._samples[where])
        return absent if self._marked is None else absent | (self._marked[where] != 0)

    def _live_bands(self) -> Array:
        live = np.count_nonzero(~self._absent((slice(None), 0, self.grid[1] // 2)), axis=1) > 0
        for band in np.flatnonzero(~live).tolist():
            live[band] = not self._absent((band,)).all()
        if not live.any():
            message = "Every sample of 'data' is missing. In 'missing', non-zero marks those."
            raise InputError("all_missing", message)
        return np.flatnonzero(live)
