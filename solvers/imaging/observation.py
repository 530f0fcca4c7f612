"""Checks an image solver's inputs against each other, and hands them out a channel at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import binary_unit, numeric
from solvers.errors import InputError
from solvers.imaging.arguments import ChannelAxis
from solvers.imaging.layout import Layout
from solvers.imaging.psf import prepare_psfs
from solvers.operators.convolution import Convolution
from solvers.operators.identity import Identity
from solvers.operators.interface import Boundary, Operator, Shape, volume_shape
from solvers.operators.matrix import Matrix, as_matrix
from solvers.result import Array, Notice


@dataclass(frozen=True)
class Channel:
    """One channel's problem, in working units, where the data and the operator are of order 1.

    Attributes:
        data: The samples over `data_unit`, with 0 for the missing ones.
        weights: Mean noise variance over each sample's own, and 0 for a missing one. None when
            that would be 1 everywhere.
        sigma: The root of that mean variance, if the user gave it.
        psf: The PSF, if the operator is a convolution.
    """

    data: Array
    weights: Array | None
    sigma: float | None
    operator: Operator
    psf: Array | None
    data_unit: float

    @property
    def scene_unit(self) -> float:
        """What 1 in the working scene is worth to the user."""
        return self.data_unit / self.operator.gain

    @property
    def explicit(self) -> bool:
        """Whether the forward model is an explicit operator, so that the data are no image."""
        return isinstance(self.operator, Matrix)

    @property
    def seen(self) -> Array:
        """The samples that are not missing, flat."""
        return self.data.ravel() if self.weights is None else self.data[self.weights > 0]

    def extend(self, frame: Array) -> Array:
        """Continue a volume of the result's shape to the edges of the scene."""
        margins = [
            (part.start, n - part.stop)
            for part, n in zip(self.operator.frame, self.operator.scene_shape, strict=True)
        ]
        return np.pad(frame, margins, "edge")

    def to_scene(self, frame: Array) -> Array:
        """Bring a volume in the result's shape and units to those of the working scene."""
        scaled = np.empty(frame.shape, self.data.dtype)
        return self.extend(np.multiply(frame, np.float64(1 / self.scene_unit), out=scaled))

    def write_frame(self, scene: Array, out: Array) -> None:
        """The inverse of `to_scene`."""
        # An overflow is reported as a result that is not finite.
        with np.errstate(over="ignore"):
            np.multiply(scene[self.operator.frame], np.float64(self.scene_unit), out=out)


class Observation:
    """What was measured, and how. Raises `InputError` for whatever does not fit together.

    Attributes:
        layout: That of the data.
        result_layout: That of the result, which differs only under an explicit operator.
        missing_samples: How many samples are missing, over all channels.
    """

    def __init__(
        self,
        data: ArrayLike,
        *,
        psf: ArrayLike | None = None,
        operator: Any = None,
        missing: ArrayLike | None = None,
        sigma_map: ArrayLike | None = None,
        sigma: float | Sequence[float] | None = None,
        shape: Sequence[int] | None = None,
        boundary: Boundary = "unknown",
        normalize_psf: bool = True,
        recenter_psf: bool = False,
        channel_axis: ChannelAxis = None,
        dtype: str = "float32",
    ) -> None:
        samples = numeric("data", data)
        self.layout = self.result_layout = Layout.of(samples, channel_axis)
        self.boundary, self.dtype = boundary, dtype
        self.notices: list[Notice] = []
        self._data = self.layout.volumes(samples)
        self._sigmas = self.layout.per_channel("sigma", sigma)

        if psf is not None and operator is not None:
            raise InputError("conflict", "Inputs 'psf' and 'operator' exclude each other.")
        if sigma is not None and sigma_map is not None:
            raise InputError("conflict", "Give parameter 'sigma' or input 'sigma_map', not both.")

        self._psfs: list[Array] | None = None
        if psf is not None:
            self._psfs, self.notices = prepare_psfs(
                numeric("psf", psf), self.layout, normalize_psf, recenter_psf
            )
        self._matrix = None if operator is None else as_matrix("operator", operator)
        if self._matrix is not None:
            unknown = _unknown_shape(self._matrix.shape, self.layout.spatial_shape, shape)
            self.result_layout = self.layout.with_spatial_shape(unknown)
        elif shape is not None:
            raise InputError("conflict", "Parameter 'shape' only applies with input 'operator'.")

        absent = ~np.isfinite(samples)
        if missing is not None:
            absent |= read_mask(missing, self.layout)
        self._deviations: list[Array] | None = None
        if sigma_map is not None:
            deviations = self.layout.align("sigma_map", numeric("sigma_map", sigma_map))
            absent |= ~np.isfinite(deviations)
            if ((deviations <= 0) & ~absent).any():
                message = "Input 'sigma_map' must be positive wherever a sample is not missing."
                raise InputError("bad_values", message)
            self._deviations = self.layout.volumes(deviations)
        self._absent = self.layout.volumes(absent)
        self.missing_samples = int(np.count_nonzero(absent))
        _require_samples(self._absent)
        self._operator: Operator | None = None
        self._last_psf: Any = None

    def scene_input(self, name: str, value: ArrayLike) -> list[Array]:
        """Check an input that is shaped like the result, and return its channels."""
        array = numeric(name, value)
        if not np.isfinite(array).all():
            raise InputError("bad_values", f"Input {name!r} holds NaN or infinity.")
        return self.result_layout.volumes(self.result_layout.align(name, array))

    def channel(self, index: int) -> Channel:
        """Convert channel `index` to working units."""
        raw, absent, sigma = self._data[index], self._absent[index], self._sigmas[index]
        weights = None
        if absent.any():
            raw, weights = np.where(absent, 0, raw), (~absent).astype(self.dtype, order="C")
        if self._deviations is not None:
            deviations = np.where(absent, np.inf, self._deviations[index].astype(np.float64))
            sigma = math.sqrt(np.mean(deviations[~absent] ** 2))
            weights = ((sigma / deviations) ** 2).astype(self.dtype, order="C")
        unit = binary_unit(max(float(raw.max()), -float(raw.min())))
        data = np.multiply(raw, np.float64(1 / unit), out=np.empty(raw.shape, self.dtype))
        psf = None if self._psfs is None else self._psfs[index]
        sigma = None if sigma is None else sigma / unit
        return Channel(data, weights, sigma, self._operator_for(psf), psf, unit)

    def _operator_for(self, psf: Array | None) -> Operator:
        """Build the operator, unless the last channel's serves again."""
        if self._operator is None or (psf is not None and not np.array_equal(psf, self._last_psf)):
            shape = self._data[0].shape
            if psf is not None:
                operator: Operator = Convolution(psf, shape, self.boundary, self.dtype)
            elif self._matrix is not None:
                unknown = volume_shape(self.result_layout.spatial_shape)
                operator = Matrix(self._matrix, unknown, shape, self.dtype)
            else:
                operator = Identity(shape)
            self._operator, self._last_psf = operator, psf
        return self._operator


def read_mask(missing: ArrayLike, layout: Layout) -> Array:
    """The input `missing` as booleans in the data's shape. A colour picture marks whole pixels."""
    mask: Any = numeric("missing", missing) != 0
    coloured = mask.shape in ((*layout.spatial_shape, 3), (*layout.spatial_shape, 4))
    if coloured and mask.shape != layout.shape:
        mask = mask[..., :3].any(axis=-1)
    return layout.align("missing", mask)


def _require_samples(absent: Sequence[Array]) -> None:
    for index, volume in enumerate(absent):
        if volume.all():
            where = f" in channel {index}" if len(absent) > 1 else ""
            raise InputError(
                "all_missing",
                f"Every sample of 'data' is missing{where}. In 'missing', non-zero marks the "
                "samples to ignore; NaN and infinity in the data count as missing too.",
            )


def _unknown_shape(matrix: Shape, data: Shape, shape: Sequence[int] | None) -> Shape:
    rows, columns = matrix
    if rows != math.prod(data):
        raise InputError(
            "bad_shape",
            f"Input 'operator' has shape {matrix}, but a channel of 'data' has shape {data}. "
            f"The operator needs one row for each of its {math.prod(data)} samples.",
        )
    if shape is None:
        return data if rows == columns else (columns,)
    if math.prod(shape) != columns:
        raise InputError(
            "bad_shape",
            f"Parameter 'shape' {list(shape)} has {math.prod(shape)} samples, but 'operator' has "
            f"{columns} columns.",
        )
    return tuple(shape)
