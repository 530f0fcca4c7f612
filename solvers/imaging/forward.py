"""Checks how the data were measured, and builds each channel's operator."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import numeric
from solvers.compute.layout import Layout, volume_shape
from solvers.errors import InputError
from solvers.estimation.psf.adaptation import Adaptation
from solvers.imaging.blur_models import is_psf_of, models_per_channel, render_all
from solvers.imaging.psf_checks import prepare_psf
from solvers.operators.convolution import Convolution
from solvers.operators.identity import Identity
from solvers.operators.interface import Boundary, Operator
from solvers.operators.matrix import Matrix, as_matrix
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.psf.rendering import Model
from solvers.result import Array, Notice, Shape


class ForwardArguments(NamedTuple):
    """The inputs and parameters that describe the measurement, as the user gave them."""

    psf: ArrayLike | None = None
    psf_model: Model | Sequence[Model] | None = None
    operator: Any = None
    boundary: Boundary = "unknown"
    normalize_psf: bool = True
    recenter_psf: bool = False
    shape: Sequence[int] | None = None
    spacing: Sequence[float] | None = None
    refine_psf: bool = False
    psf_spacing: float | Sequence[float] | None = None
    psf_width: Sequence[Any] | None = None
    sources: bool | str = False


class ForwardModel:
    """A blur, a matrix or neither, for data of one layout.

    Attributes:
        result_layout: That of the result, which differs from the data's only under a matrix.
        psf: The PSF in use: with the spatial axes alone, or with channels as the data have them.
        chosen: For each channel, the parameters that repeat what was done to its PSF.
        models: For each channel, the model of its PSF. While one is open, `psf` only stands in.
        spacing: The voxel size, if it is known.
        steps: The finest spacing over that of each axis, Z, Y and X.
    """

    def __init__(self, given: ForwardArguments, layout: Layout, dtype: str) -> None:
        self._layout, self._dtype, self.boundary = layout, dtype, given.boundary
        self.may_have_points = bool(given.sources)
        self._has_model = given.psf_model is not None
        names = [
            name for name in ("psf", "psf_model", "operator") if getattr(given, name) is not None
        ]
        if len(names) > 1 and "operator" in names:
            raise InputError("conflict", f"{names[0]!r} and 'operator' exclude each other.")

        if given.sources is True and not {"psf", "psf_model"} & {*names}:
            raise InputError("conflict", "Parameter 'sources' needs a 'psf' or a 'psf_model'.")

        self.result_layout, self._matrix = layout, None
        if given.operator is not None:
            self._matrix = as_matrix("operator", given.operator)
            unknown = unknown_shape(self._matrix.shape, layout.spatial_shape, given.shape)
            self.result_layout = layout.with_spatial_shape(unknown)
        elif given.shape is not None:
            raise InputError("conflict", "Parameter 'shape' only applies with input 'operator'.")

        psf, spacing, ndim = given.psf, given.spacing, len(self.result_layout.spatial_shape)
        listed: list[Model] = []
        self.models: list[Model | None] = [None] * layout.channels
        if given.psf_model is not None:
            listed = models_per_channel(given.psf_model, layout)
            if psf is None:
                psf, self.models = render_all(listed, layout, spacing), list(listed)
            if voxel_size := getattr(listed[0], "voxel_size", None):
                spacing = spacing or voxel_size[-ndim:]
        self.spacing, self.steps = spacing, _steps(spacing, ndim)

        self.psf: Array | None = None
        self.notices: list[Notice] = []
        self.chosen: list[dict[str, Any]] = [{}] * layout.channels
        self._psfs: Sequence[Array | None] = [None] * layout.channels
        if psf is not None:
            aligned, self.notices, self.chosen = prepare_psf(
                numeric("psf", psf),
                layout,
                _adaptations(given, layout),
                given.normalize_psf,
                given.recenter_psf,
                given.boundary,
            )
            self._psfs = layout.volumes(aligned)
            shared = all(aligned.shape[axis] == 1 for axis in layout.channel_axes)
            self.psf = aligned.squeeze(layout.channel_axes) if shared else aligned
        if given.psf is not None and not all(
            is_psf_of(np.asarray(own), model, layout.spatial_shape, spacing, given.sources is True)
            for own, model in zip(self._psfs, listed, strict=False)
        ):
            message = (
                "'psf' and 'psf_model' exclude each other, unless both come from one earlier job. "
                "Send only one of them."
            )
            raise InputError("conflict", message)
        self._last: tuple[Operator, Any] | None = None

    def psf_of(self, index: int) -> Array:
        """The PSF of channel `index`, as a volume. It is a single sample where there is none."""
        operator = self.operator(index)
        return operator.psf if isinstance(operator, ShiftInvariant) else np.ones((1, 1, 1))

    def operator(self, index: int) -> Operator:
        """The operator of channel `index`. The last channel's serves again if it can."""
        psf: Any = self._psfs[index]
        if self._last is None or not np.array_equal(psf, self._last[1]):
            shape = volume_shape(self._layout.spatial_shape)
            operator: Operator = Identity(shape)
            if psf is not None:
                operator = Convolution(psf, shape, self.boundary, self._dtype)
                is_delta = np.count_nonzero(psf) == 1 and psf[*np.array(psf.shape) // 2] == 1
                operator = Identity(shape) if is_delta and self._has_model else operator
            elif self._matrix is not None:
                unknown = volume_shape(self.result_layout.spatial_shape)
                operator = Matrix(self._matrix, unknown, shape, self._dtype)
            self._last = operator, psf
        return self._last[0]


def _adaptations(given: ForwardArguments, layout: Layout) -> list[Adaptation]:
    ndim, widths = len(layout.spatial_shape), given.psf_width

    def per_axis(name: str, values: Any, others: float) -> tuple[float, ...]:
        if np.size(values) not in (1, ndim):
            message = f"Parameter {name!r} has {np.size(values)} values, for {ndim} spatial axes."
            raise InputError("invalid_parameter", message)
        return (others,) * (3 - ndim) + tuple(np.broadcast_to(values, ndim).tolist())

    spacing = per_axis("psf_spacing", given.psf_spacing or 1.0, 1.0)
    is_shared = widths is None or all(isinstance(width, float) for width in widths)
    return [
        Adaptation(
            given.refine_psf and given.psf is not None,
            spacing,
            per_axis("psf_width", own, 0.0) if own else None,
        )
        for own in (
            [widths] * layout.channels if is_shared else layout.per_channel("psf_width", widths)
        )
    ]


def _steps(spacing: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    spacing = spacing or [1.0] * ndim
    if len(spacing) != ndim:
        message = f"Parameter 'spacing' has {len(spacing)} values, for {ndim} spatial axes."
        raise InputError("invalid_parameter", message)
    return (1.0,) * (3 - ndim) + tuple(min(spacing) / length for length in spacing)


def unknown_shape(matrix: Shape, data: Shape, shape: Sequence[int] | None) -> Shape:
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
