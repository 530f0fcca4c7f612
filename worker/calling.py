"""Between datasets, which have named axes, and solvers, which take and return plain arrays.

The API checks a submission with the very arguments that the worker later solves with.
"""

import inspect
import re
import time
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from solvers.declaration import Method
from solvers.progress import Callback
from solvers.result import Result
from worker.dataset import SPATIAL_AXES, Array, Dataset, Metadata, spatial_axes
from worker.job import Message, Outcome, Report
from worker.optics import with_stated_optics


def argument_of(name: str) -> str:
    """The argument that an input belongs to: `training` for `training-2`."""
    return re.sub(r"-[0-9]{1,4}\Z", "", name)


def main_input(method: Method, names: Collection[str]) -> str:
    """The input that the result takes after: the first image, or else the first of all."""
    given = [name for name in method.inputs if name in names]
    return min(given, key=lambda name: method.inputs[name].kind != "image")


def arguments_for(
    method: Method, inputs: Mapping[str, Dataset], params: Mapping[str, Any]
) -> dict[str, Any]:
    """The keyword arguments of `method.function`, all but the callback."""
    axes = inputs[main_input(method, inputs)].meta.axes or ""
    given = {name: value for name, value in params.items() if value is not None}
    arguments = method.parse(given | implied_params(method, inputs, params))
    for name, dataset in inputs.items():
        array, _ = dataset.split_alpha()
        argument = argument_of(name)
        declared = method.inputs[argument]
        if declared.kind == "companion" and dataset.meta.axes:
            array = _align(array, dataset.meta.axes, axes)
        arguments[argument] = (
            [*arguments.get(argument, []), array] if declared.repeatable else array
        )
    if "channel_axis" in inspect.signature(method.function).parameters:
        channels = tuple(index for index, axis in enumerate(axes) if axis not in SPATIAL_AXES)
        arguments["channel_axis"] = channels[0] if len(channels) == 1 else channels or None
    if "colour_axis" in inspect.signature(method.function).parameters:
        is_colour = inputs[main_input(method, inputs)].meta.colour and "C" in axes
        arguments["colour_axis"] = axes.index("C") if is_colour else None
        arguments["time_axis"] = axes.index("T") if "T" in axes else None
    return arguments


def implied_params(
    method: Method, inputs: Mapping[str, Dataset], params: Mapping[str, Any]
) -> dict[str, Any]:
    """The parameters that the files supply, where the user has not."""
    meta, model = inputs[main_input(method, inputs)].meta, params.get("psf_model")
    axes, steps = [axis for axis in meta.axes or "" if axis in SPATIAL_AXES], meta.steps()
    implied: dict[str, Any] = {}
    is_stated = isinstance(model, dict) and model.get("voxel_size")
    if axes and steps.keys() >= set(axes) and "operator" not in inputs and not is_stated:
        implied["spacing"] = [steps[axis] for axis in axes]
    is_fixed = any(params.get(name) is not None for name in ("weight", "noise_scale", "multiplier"))
    may_refine = params.get("refine_psf") is True or not (
        is_fixed or params.get("refine_psf") is False
    )
    if (
        may_refine
        and "psf" in inputs
        and (ratios := inputs["psf"].meta.steps_over(meta))
        and all(map(_is_likely, ratios.values()))
    ):
        implied["psf_spacing"] = [ratios.get(axis, 1.0) for axis in axes]
    has_psf = "psf" in inputs or model is not None
    if has_psf and meta.source_dtype == "uint8" and not meta.is_picture:
        implied["transfer"] = "linear"
    known = method.parameters.model_fields
    implied = {name: value for name, value in implied.items() if params.get(name) is None}
    if (completed := with_stated_optics(model, inputs[main_input(method, inputs)])) != model:
        implied["psf_model"] = completed
    return {name: value for name, value in implied.items() if name in known}


def _is_likely(psf_spacing: float) -> bool:
    """Beyond this range, one of the two files more probably has the wrong unit."""
    return 1 / 20 <= psf_spacing <= 4


def solve(
    method: Method, inputs: Mapping[str, Dataset], params: Mapping[str, Any], callback: Callback
) -> tuple[Outcome, dict[str, Dataset]]:
    """Run the solver. The outcome does not list the outputs yet, since they are not stored."""
    arguments, began = arguments_for(method, inputs, params), time.perf_counter()
    result = method.function(**arguments, callback=callback)
    report = Report(
        converged=result.converged,
        stop_reason=result.stop_reason,
        iterations=result.iterations,
        seconds=time.perf_counter() - began,
        chosen={**implied_params(method, inputs, params), **result.chosen},
        metrics=dict(result.metrics),
    )
    warnings = [Message(code=note.code, message=note.message) for note in result.warnings]
    return Outcome(report=report, warnings=warnings), outputs_of(
        method, result, inputs[main_input(method, inputs)]
    )


def outputs_of(method: Method, result: Result, data: Dataset) -> dict[str, Dataset]:
    """Each output, with what it inherits from the input `data`."""
    outputs = {}
    for name, array in result.outputs.items():
        kind = method.outputs[name].kind
        if kind in ("image", "components"):
            outputs[name] = _image_like(data, array)
            if result.chosen.get("normalize_psf") is False:
                outputs[name] = outputs[name].described(
                    fits_header=_per_pixel(data.meta.fits_header)
                )
        elif kind == "map":
            outputs[name] = Dataset(
                array,
                Metadata(axes=data.meta.axes if array.ndim == len(data.meta.axes or "") else None),
            )
        elif kind == "psf":
            axes = data.meta.axes or ""
            axes = axes if array.ndim == len(axes) else re.sub("[TC]", "", axes)
            kept = data.meta.model_dump(include={"voxel_size", "unit"})
            outputs[name] = Dataset(array, Metadata(axes=axes or None, **kept))
        else:
            outputs[name] = Dataset(array, Metadata(columns=result.columns.get(name)))
    return {
        name: output.described(source_format=data.meta.source_format)
        for name, output in outputs.items()
    }


def _per_pixel(header: str | None) -> str | None:
    """FITS cards for a radio map whose beam has been taken out: its unit, and no beam's shape."""
    cards = re.findall(".{80}", header or "")
    kept = [card for card in cards if not card.startswith(("BMAJ ", "BMIN ", "BPA "))]
    return header and "".join(
        re.sub("/beam *'", "/pixel'", card, flags=re.IGNORECASE).ljust(80)[:80]
        if card.startswith("BUNIT ")
        else card
        for card in kept
    )


def _align(array: Array, axes: str, target: str) -> Array:
    """Lay a companion out like the data: with spatial axes alone, or else with all of `target`."""
    if not set(axes) <= set(target):
        # Such as a colour mask for a grey image. The solver takes it, or says why not.
        return array
    array = array.transpose([axes.index(axis) for axis in target if axis in axes])
    if set(axes) <= set(SPATIAL_AXES):
        return array
    return np.expand_dims(array, [index for index, axis in enumerate(target) if axis not in axes])


def _image_like(data: Dataset, array: Array) -> Dataset:
    seen, alpha = data.split_alpha()
    axes = data.meta.axes
    if axes and "C" in axes and array.shape == _without(seen.shape, axes.index("C")):
        flat = {"axes": axes.replace("C", ""), "colour": False, "alpha": False}
        return Dataset(array, data.meta).described(**flat, source_dtype=None)
    if axes is None and array.shape == seen.shape:
        return Dataset(array, Metadata())
    if axes is None or array.ndim != seen.ndim:
        return Dataset(array, Metadata(axes=spatial_axes(array.ndim)))
    if array.shape == seen.shape:
        if alpha is not None:
            array = np.concatenate([array, alpha], axis=axes.index("C"), dtype=array.dtype)
        return Dataset(array, data.meta)
    # On another grid the voxel size is unknown; with other channels, they are not colours.
    resized = {axis for axis, m, n in zip(axes, array.shape, seen.shape, strict=True) if m != n}
    steps = {axis: step for axis, step in data.meta.voxel_size.items() if axis not in resized}
    header = None if resized & set(SPATIAL_AXES) else data.meta.fits_header
    return Dataset(
        array, Metadata(axes=axes, voxel_size=steps, unit=data.meta.unit, fits_header=header)
    )


def _without(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return shape[:axis] + shape[axis + 1 :]
