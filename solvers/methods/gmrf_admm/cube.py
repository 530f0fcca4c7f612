"""Checks a cube against its basis, and finds its band axis."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import numeric
from solvers.division import Role, Roles, cannot_split
from solvers.errors import InputError
from solvers.layout import ChannelAxis, Layout, volume_shape
from solvers.result import Array, Notice, Shape

# The samples that are read at a time, which affects only speed and memory.
_BLOCK = 1 << 19


def find_bands(data: Shape, basis: Shape, channel_axis: ChannelAxis = None) -> tuple[int, bool]:
    """The cube's band axis, and whether the basis is transposed: components by bands."""
    shapes = f"Input 'data' has shape {data} and 'basis' has shape {basis}."
    if len(basis) > 2:
        raise InputError("bad_shape", f"{shapes} The basis must be a matrix, bands by components.")
    axes = range(len(data)) if channel_axis is None else np.atleast_1d(channel_axis).tolist()
    axes = [axis % len(data) for axis in axes if -len(data) <= axis < len(data)]
    for transposed, bands in enumerate(basis):
        matches = [axis for axis in axes if data[axis] == bands]
        if len(matches) == 1:
            return matches[0], bool(transposed)
        if matches:
            remedy = "Say which holds the bands: channel_axis, or C in the read option 'axes'."
            raise InputError("ambiguous_axes", f"{shapes} Axes {matches} all fit. {remedy}")
    where = "no axis" if channel_axis is None else "no channel axis"
    message = f"{shapes} The basis needs one row for each band, but {where} of the data fits it."
    raise InputError("bad_shape", message)


def cube_roles(arguments: Mapping[str, Any]) -> Roles:
    """The prior links a pixel to its neighbours in the plane, and the planes share a plan."""
    if arguments.get("boundary") == "periodic":
        raise cannot_split("a periodic `boundary` links opposite edges")
    shape, axis = arguments["data"].shape, arguments.get("channel_axis")
    bands = find_bands(shape, np.shape(arguments["basis"]), None if axis == "auto" else axis)[0]
    if len(shape) == 1:
        raise cannot_split("it has only one pixel")
    others = [Role.TIME] * (len(shape) - 3) + [Role.SPACE] * min(len(shape) - 1, 2)
    return (*others[:bands], Role.WHOLE, *others[bands:])


class Cube:
    """A view of the data as bands by planes by rows by columns, which is never copied whole.

    Attributes:
        basis: Bands by components, in float64, without the bands that are missing everywhere.
        grid: Planes, rows and columns.
    """

    def __init__(
        self,
        data: ArrayLike,
        basis: ArrayLike,
        missing: ArrayLike | None,
        channel_axis: ChannelAxis,
    ) -> None:
        samples, spectra = numeric("data", data), numeric("basis", basis).astype(float)
        self._axis, transposed = find_bands(samples.shape, spectra.shape, channel_axis)
        self.notices: list[Notice] = []
        if transposed:
            message = f"Input 'basis' of shape {spectra.shape} was read as components by bands."
            self.notices.append(Notice("basis_transposed", message))
        self.spatial_shape = samples.shape[: self._axis] + samples.shape[self._axis + 1 :]
        layout = Layout.of(samples if self.spatial_shape else samples[:, None], self._axis)
        self.grid = volume_shape(self.spatial_shape)
        self._samples = self.to_grid(samples)
        self._marked = None if missing is None else self.to_grid(layout.align_mask(missing))
        self._bands = self._live_bands()
        self.dead_bands = len(self._samples) - len(self._bands)
        self.basis = (spectra.T if transposed else spectra.reshape(len(spectra), -1))[self._bands]
        if not np.isfinite(self.basis).all():
            message = "Input 'basis' holds NaN or infinity. Remove those bands from both inputs."
            raise InputError("bad_values", message)
        if not self.basis.any():
            raise InputError("bad_values", "Input 'basis' is all zeros, so it explains nothing.")

    def to_grid(self, array: Array) -> Array:
        """View an array that is laid out like the data with its bands first, on `grid`."""
        return np.moveaxis(array, self._axis, 0).reshape(-1, *self.grid)

    def from_grid(self, maps: Array) -> Array:
        """The inverse of `to_grid`."""
        spatial = maps.reshape(len(maps), *self.spatial_shape)
        return np.ascontiguousarray(np.moveaxis(spatial, 0, self._axis))

    def blocks(self) -> Iterator[tuple[slice, Array, Array]]:
        """Runs of pixels in C order: which, their spectra as columns, and what is missing."""
        planes, rows, columns = self.grid
        height = max(_BLOCK // (len(self._samples) * columns), 1)
        bands = self._bands if self.dead_bands else slice(None)
        for plane in range(planes):
            for top in range(0, rows, height):
                where = (slice(None), plane, slice(top, top + height))
                spectra = self._samples[where][bands].astype(float).reshape(len(self._bands), -1)
                absent = self._absent(where)[bands].reshape(spectra.shape)
                first = (plane * rows + top) * columns
                yield slice(first, first + spectra.shape[1]), spectra, absent

    def _absent(self, where: tuple[int | slice, ...]) -> Array:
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
