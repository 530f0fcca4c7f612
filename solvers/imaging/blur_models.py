"""Gives each channel its PSF model, and stands in for the PSFs that are yet to be found."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from solvers.compute import allowance
from solvers.compute.layout import Layout, volume_shape
from solvers.errors import InputError
from solvers.estimation.psf.shake import MOST_REACH
from solvers.psf import models
from solvers.psf.rendering import Model
from solvers.psf.resampling import stacked
from solvers.result import Array, Shape

# A PSF that is found in a stack seldom reaches further than this along Z.
_DEEPEST = 16


def models_per_channel(given: Model | Sequence[Model], layout: Layout) -> list[Model]:
    """One model for each channel, with that channel's wavelengths."""
    listed = [given] * layout.channels if isinstance(given, Model) else given
    listed = _for_each("psf_model", listed, layout)
    return [_of_channel(model, index, layout) for index, model in enumerate(listed)]


def render_all(listed: Sequence[Model], layout: Layout, spacing: Sequence[float] | None) -> Array:
    """The PSF of all channels, or one each. That of an open model is as large as it may become."""
    shape, rendered = layout.spatial_shape, dict[str, Array]()
    for model in listed:
        if (key := repr(model)) not in rendered:
            psf = (
                _stand_in(model, shape, spacing) if model.is_open else model.render(shape, spacing)
            )
            allowance.keep(psf.nbytes)
            rendered[key] = psf / psf.sum()
    if len(rendered) == 1:
        return rendered[key]
    psfs = [rendered[repr(model)] for model in listed]
    return layout.assemble(stacked([psf.reshape(volume_shape(psf.shape)) for psf in psfs]))


def is_psf_of(
    psf: Array, model: Model, shape: Shape, spacing: Sequence[float] | None, is_refined: bool
) -> bool:
    """Whether the volume `psf` can be the output of a run that chose `model`.

    One that `is_refined` on points need only share most of its light with the model's.
    """
    if model.is_open:
        return isinstance(model, models.Shake | models.Points)
    own = model.render(shape, spacing)
    sent, own = stacked([psf, own.reshape(volume_shape(own.shape)) / own.sum()])
    if is_refined:
        return bool(np.minimum(sent, own).sum() > 0.5)
    return bool(np.allclose(sent, own, atol=1e-5 * own.max()))


def _for_each(name: str, values: Sequence[Any], layout: Layout) -> list[Any]:
    """In a time-lapse, a value for each channel serves at every time."""
    shape = layout.channel_shape
    if len(shape) == 2 and len(values) in shape and len(values) != layout.channels:
        lined_up = np.arange(len(values)).reshape((1, -1) if len(values) == shape[1] else (-1, 1))
        return [values[index] for index in np.broadcast_to(lined_up, shape).ravel().tolist()]
    return layout.per_channel(name, values)


def _of_channel(model: Model, index: int, layout: Layout) -> Model:
    if isinstance(model, models.Auto) and model.optics:
        return model.model_copy(update={"optics": _of_channel(model.optics, index, layout)})
    own = {
        name: _for_each(f"psf_model.{name}", values, layout)[index]
        for name in ("wavelength", "excitation")
        if isinstance(values := getattr(model, name, None), Sequence)
    }
    return model.model_copy(update=own)


def _stand_in(model: Model, shape: Shape, spacing: Sequence[float] | None) -> Array:
    """A PSF for the memory estimate. What the search would refuse is refused here."""
    if isinstance(model, models.Shake) and (len(shape) < 2 or volume_shape(shape)[0] > 1):
        message = (
            f"The 'psf_model' `shake` is for pictures, but the data have {len(shape)} spatial "
            "axes. Use the type `auto`, or say which axes are channels or time."
        )
        raise InputError("invalid_parameter", message)
    if isinstance(model, models.Gaussian):
        model.sigmas(len(shape))
    if isinstance(model, models.Auto) and model.optics:
        return model.optics.render(shape, spacing)
    limits = (_DEEPEST, MOST_REACH, MOST_REACH)[-len(shape) :]
    sigmas = [min(limit, max(n // 6, 1)) / 4 for n, limit in zip(shape, limits, strict=True)]
    return models.Gaussian(type="gaussian", sigma=sigmas).render(shape, None)
