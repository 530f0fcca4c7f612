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
    arguments = method.parse(
        implied_params(method, inputs, params) | {k: v for k, v in params.items() if v is not None}
    )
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
    return arguments


def implied_params(
    method: Method, inputs: Mapping[str, Dataset], params: Mapping[str, Any]
) -> dict[str, Any]:
    """The parameters that the data's file supplies: `spacing`, in micrometres if it is a length."""
    meta, model = inputs[main_input(method, inputs)].meta, params.get("psf_model")
    steps = {} if meta.is_for_print else meta.micrometres() or meta.voxel_size
    axes = [axis for axis in meta.axes or "" if axis in SPATIAL_AXES]
    stated = params.get("spacing") or (isinstance(model, dict) and model.get("voxel_size"))
    wanted = "spacing" in method.parameters.model_fields and "operator" not in inputs and not stated
    return (
        {"spacing": [steps[a] for a in axes]}
        if wanted and axes and steps.keys() >= set(axes)
        else {}
    )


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
