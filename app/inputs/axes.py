"""Names the axes of arrays whose files do not, and compares their sampling."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from app.documents.problems import Problem
from solvers.declaration import Method
from solvers.declaration.recipes import Recipe
from worker.calling import argument_of, in_effect, main_input
from worker.dataset import AXES, SPATIAL_AXES, Dataset, Metadata, TableAxis, spatial_axes
from worker.job import Message

# Red, green, blue and alpha. A longer axis is taken for space.
_MOST_COLOURS = 4


def settle_axes(
    method: Method, inputs: Mapping[str, Dataset], params: Mapping[str, Any]
) -> tuple[dict[str, Dataset], list[Message]]:
    """The inputs with their axes filled in, and a warning for each guess."""
    settled, warnings, main = dict(inputs), [], main_input(method, inputs)
    # Companions follow the main input, so that goes first.
    for name in sorted(inputs, key=lambda name: name != main):
        dataset, declared = inputs[name], method.inputs[argument_of(name)]
        kind = declared.kind
        if dataset.meta.axes and "?" not in dataset.meta.axes:
            continue
        axes, guessed = None, False
        if kind == "companion":
            axes = _like(settled[main], dataset.array.ndim)
        elif find := declared.find_channel_axis:
            lists = {key: (len(v),) for key, v in in_effect(params).items() if isinstance(v, list)}
            lists |= _shapes_in(params.get("recipe"))
            axis = find(lists | {name: other.array.shape for name, other in inputs.items()})
            guessed = dataset.array.ndim > 1 and not {"basis", "wavelengths"} & {*inputs, *lists}
            space = "TZYX"[max(5 - dataset.array.ndim, 0) :]
            axes = space[:axis] + "C" + space[axis:] if dataset.array.ndim <= len(AXES) else None
        elif kind == "image" and "operator" in inputs:
            # An operator's measurements are a list of numbers, however they are arranged.
            axes = spatial_axes(dataset.array.ndim)
        elif kind == "image":
            axes, guessed = _infer(
                name, dataset, inputs.get("psf") or _psf_in(params.get("recipe"))
            )
        if guessed:
            message = (
                f"Input {name!r} of shape {dataset.array.shape} does not state its axes, and was "
                f"read as {axes}. If that is wrong, {_remedy(name, axes)}"
            )
            warnings.append(Message(code="axes_guessed", message=message))
        steps = {a: step for a, step in dataset.meta.voxel_size.items() if a in (axes or "")}
        settled[name] = dataset.described(axes=axes, voxel_size=steps)
        if "C" not in (axes or ""):
            settled[name] = settled[name].described(colour=False, alpha=False)
    return settled, warnings


def sampling_warnings(inputs: Mapping[str, Dataset], is_resampled: bool) -> list[Message]:
    """A warning if the image and its PSF state different voxel sizes."""
    if not {"data", "psf"} <= inputs.keys():
        return []
    data, psf = inputs["data"].meta, inputs["psf"].meta
    if data.table_axis and psf.table_axis:
        return _unlike_positions(data.table_axis, psf.table_axis)
    if not psf.steps_over(data):
        return []

    def quoted(meta: Metadata) -> str:
        steps = ", ".join(f"{axis} {step:.4g}" for axis, step in sorted(meta.voxel_size.items()))
        return f"{steps} {meta.unit or ''}".strip()

    message = f"The voxel size of 'data' is {quoted(data)}, but that of 'psf' is {quoted(psf)}. "
    if is_resampled:
        message += "The PSF was resampled. If either file is wrong, give `psf_spacing`."
    else:
        message += "The PSF was used as it is. If both are right, set `refine_psf` to true."
    return [Message(code="pixel_size_mismatch", message=message)]


def _unlike_positions(*columns: TableAxis) -> list[Message]:
    if min(len(column.values) for column in columns) < 2:
        return []
    data, psf = (float(np.median(np.diff(column.values))) for column in columns)
    if math.isclose(data, psf, rel_tol=0.02):
        return []
    message = (
        f"The positions in 'data' go in steps of {data:.4g}, but those in 'psf' in steps of "
        f"{psf:.4g}. The PSF was used row by row. If both are right, give `psf_spacing`."
    )
    return [Message(code="pixel_size_mismatch", message=message)]


def _shapes_in(recipe: Recipe | None) -> dict[str, Any]:
    arrays = recipe.inputs.items() if recipe else ()
    return {name: array.shape for name, array in arrays if array is not None}


def _psf_in(recipe: Recipe | None) -> Dataset | None:
    psf = recipe.inputs.get("psf") if recipe else None
    return None if psf is None else Dataset(psf, Metadata())


def _like(data: Dataset, rank: int) -> str | None:
    """The axes of a companion: all those of the data, or its last spatial ones."""
    axes = data.meta.axes or ""
    if rank == len(axes):
        return axes
    spatial = "".join(axis for axis in axes if axis in SPATIAL_AXES)
    return spatial[-rank:] if rank <= len(spatial) else None


def _infer(name: str, dataset: Dataset, psf: Dataset | None) -> tuple[str | None, bool]:
    """The axes of an image, and whether they are a guess."""
    shape, stated = dataset.array.shape, dataset.meta.axes or ""
    if len(shape) <= 2:
        return spatial_axes(len(shape)), False
    psf_shape = () if psf is None or "C" in (psf.meta.axes or "") else psf.array.shape
    deep_psf = len(psf_shape) == 3
    if stated in ("?YX", "?YXC"):
        # The pages of a TIFF are planes, however few.
        return stated.replace("?", "Z"), not deep_psf
    if len(shape) > 3 and stated.endswith("YX") and math.prod(shape[:-2]) == 1:
        # As in radio maps, whose further axes have one sample each.
        return AXES[-len(shape) :] if len(shape) <= len(AXES) else None, False
    short_first, short_last = shape[0] <= _MOST_COLOURS, shape[-1] <= _MOST_COLOURS
    if len(shape) == 3 and deep_psf and not (short_last and psf_shape[-1] == shape[-1]):
        return "ZYX", short_last or (short_first and psf_shape[0] == shape[0])
    if len(shape) == 3 and not short_first and not short_last:
        return "ZYX", True
    if len(shape) <= 4 and short_first != short_last:
        space = SPATIAL_AXES[1 - len(shape) :]
        return ("C" + space if short_first else space + "C"), True
    raise Problem(
        "ambiguous_axes",
        f"Input {name!r} of shape {shape} does not state its axes, and they could be read in "
        f"several ways. With at most five axes, {_remedy(name, 'TCZYX'[-len(shape) :])}",
    )


def _remedy(name: str, example: str | None) -> str:
    return f'name them in the part \'read\', as in {{"{name}": {{"axes": "{example}"}}}}.'
