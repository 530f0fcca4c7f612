"""Makes a PSF on its own, from a model or from an image of beads or stars."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import TypeAdapter, ValidationError

from solvers.arrays import numeric
from solvers.compute.layout import volume_shape
from solvers.declaration.complaints import explain
from solvers.errors import InputError
from solvers.estimation.psf.beads import clean_bead
from solvers.psf import models
from solvers.psf.rendering import Model
from solvers.psf.resampling import stretch, with_shape
from solvers.result import Array


def make_psf(
    model: Mapping[str, Any] | Model | ArrayLike,
    shape: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
    bead_spacing: Sequence[float] | None = None,
) -> Array:
    """A point spread function (PSF) that sums to 1, with its centre at index n // 2 on each axis.

    Args:
        model: A `psf_model` with all its members, or an image or stack of beads or stars. That may
            have one or many, and be just as the camera gave it.
        shape: That of the PSF, which is cropped or padded to it. A model needs it.
        spacing: The voxel size of the data that the PSF is for, in the order Z, Y, X.
        bead_spacing: That of the beads' image, if it is another.

    Returns:
        The PSF in float32.

    Example:
        >>> from solvers import make_psf
        >>> optics = {"type": "widefield", "numerical_aperture": 1.4, "refractive_index": 1.515}
        >>> psf = make_psf(optics | {"wavelength": 0.52}, (17, 33, 33), spacing=(0.25, 0.1, 0.1))
        >>> psf.shape, int(psf[:, 16, 16].argmax())
        ((17, 33, 33), 8)

    Reference:
        Gibson and Lanni, JOSA A 9, 1992, for the aberration of a microscope.
    """
    shape, spacing = _lengths("shape", shape, int), _lengths("spacing", spacing, float)
    if isinstance(model, Mapping | Model | str):
        psf = _of_model(model, shape, spacing)
    else:
        psf = _of_beads(
            numeric("model", model), spacing, _lengths("bead_spacing", bead_spacing, float)
        )
    if shape is not None:
        if len(shape) != psf.ndim:
            raise InputError(
                "bad_shape", f"The PSF has {psf.ndim} axes, and `shape` has {len(shape)}."
            )
        psf = with_shape(psf, shape)
    return np.asarray(psf / psf.sum(), np.float32)


def _lengths(name: str, values: Any, kind: type) -> Any:
    if values is None:
        return None
    array = np.atleast_1d(numeric(name, [values] if np.isscalar(values) else values))
    if (
        array.ndim > 1
        or array.size > 3
        or not (np.isfinite(array) & (array.astype(kind) > 0)).all()
    ):
        raise InputError("invalid_parameter", f"`{name}` must be one to three positive numbers.")
    return tuple(array.astype(kind).tolist())


def _of_model(given: Any, shape: tuple[int, ...] | None, spacing: Sequence[float] | None) -> Array:
    try:
        model: Model = TypeAdapter(models.PsfModel).validate_python(
            {"type": given} if isinstance(given, str) else given
        )
    except ValidationError as error:
        raise InputError(
            "invalid_parameter", f"The model cannot be used: {explain(error.errors()[:1])}."
        ) from None
    if model.is_open:
        message = (
            "The model leaves something open that only data can show. Give all of its members, or "
            "send an image of beads or stars in its place."
        )
        raise InputError("invalid_parameter", message)
    if shape is None:
        raise InputError("invalid_parameter", "A PSF from a model needs a `shape`.")
    return model.fill(shape, spacing)


def _of_beads(image: Array, spacing: Sequence[float] | None, own: Sequence[float] | None) -> Array:
    if image.ndim > 3 or not np.isfinite(image).all():
        raise InputError(
            "bad_psf", "An image of beads must have one channel, and no NaN or infinity."
        )
    volume = image.reshape(volume_shape(image.shape)).astype(float)
    psf = bead.psf if (bead := clean_bead(volume)) else volume
    if not bead and not psf.max() > 3 * abs(np.median(psf)):
        message = "No bead or star stands out of a level background in this image."
        raise InputError("bad_psf", message)
    if spacing and own:
        if not len(spacing) == len(own) == image.ndim:
            raise InputError(
                "invalid_parameter", f"Each spacing needs {image.ndim} values, one for each axis."
            )
        factors = np.divide(own, spacing)
        if not 0.02 <= factors.min() <= factors.max() <= 8:
            raise InputError("invalid_parameter", "The two spacings cannot be in one unit.")
        psf = stretch(psf, (1,) * (3 - image.ndim) + tuple(factors))
    return psf.reshape(psf.shape[3 - image.ndim :])
