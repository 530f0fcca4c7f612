"""Between datasets, which have named axes, and solvers, which take and return plain arrays.

The API checks a submission with the very arguments that the worker later solves with.
"""

import math
import re
import time
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from solvers.declaration import Method, marks
from solvers.declaration.recipes import release
from solvers.progress import Callback
from solvers.result import Notice, Result
from solvers.tasks import TASKS
from solvers.tasks.delegation import SCENES
from worker.bayer import as_mosaic, in_colours, is_mosaic
from worker.dataset import SPATIAL_AXES, Array, Dataset, Metadata, spatial_axes
from worker.job import Message, Outcome, Report
from worker.lazy import Box, Lazy
from worker.optics import with_stated_optics
from worker.sky import with_sky_coordinates
from worker.spectra import as_spectra, component_names, stated_sampling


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
    implied, inputs = implied_params(method, inputs, params), in_colours(method, inputs)
    axes = inputs[main_input(method, inputs)].meta.axes or ""
    given = {name: value for name, value in params.items() if value is not None}
    recipe = given.pop("recipe", None)
    if "wavelengths" in method.keywords:
        given |= stated_sampling(inputs, in_effect(params))
    arguments = method.parse(given | implied)
    arguments |= {"recipe": recipe} if recipe else {}
    for name, dataset in inputs.items():
        array, _ = dataset.split_alpha()
        argument = argument_of(name)
        declared = method.inputs[argument]
        if declared.kind == "companion" and dataset.meta.axes:
            array = _align(array, dataset.meta.axes, axes)
        arguments[argument] = (
            [*arguments.get(argument, []), array] if declared.repeatable else array
        )
    if "channel_axis" in method.keywords:
        channels = tuple(index for index, axis in enumerate(axes) if axis not in SPATIAL_AXES)
        arguments["channel_axis"] = channels[0] if len(channels) == 1 else channels or None
    if "colour_axis" in method.keywords:
        is_colour = inputs[main_input(method, inputs)].meta.colour and "C" in axes
        arguments["colour_axis"] = (
            axes.index("C") if is_colour else "auto" if axes.endswith("YXC") else None
        )
        arguments["time_axis"] = axes.index("T") if "T" in axes else None
    return arguments


def in_effect(params: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters, with those of their recipe that they leave open."""
    given = {name: value for name, value in params.items() if value is not None}
    recipe = given.pop("recipe", None)
    return {**recipe.params, **given} if recipe else given


def implied_params(
    method: Method, inputs: Mapping[str, Dataset], params: Mapping[str, Any]
) -> dict[str, Any]:
    """The parameters that the files supply, where neither the user nor a recipe has."""
    if params.get("recipe"):
        # What the first files supplied is in the recipe. A model beside it still needs its optics.
        model = params.get("psf_model")
        own = implied_params(method, inputs, {"psf_model": model}) if model else {}
        return {name: value for name, value in own.items() if name == "psf_model"}
    meta, given = inputs[main_input(method, inputs)].meta, {**params, **inputs}
    # The pixels of one colour of a mosaic lie this far apart.
    stride = 2 if is_mosaic(method, inputs) else 1
    model = marks.implied(method.function, given).get("psf_model", params.get("psf_model"))
    model = {"type": model} if isinstance(model, str) else model
    axes, steps = [axis for axis in meta.axes or "" if axis in SPATIAL_AXES], meta.steps()
    implied: dict[str, Any] = {}
    is_stated = isinstance(model, dict) and model.get("voxel_size")
    if axes and steps.keys() >= set(axes) and "operator" not in inputs and not is_stated:
        implied["spacing"] = [stride * steps[axis] for axis in axes]
    may_refine = params.get("refine_psf")
    if may_refine in (None, "auto"):
        may_refine = "refine_psf" not in marks.ruled_out(method.function, given)
    if (
        may_refine
        and "psf" in inputs
        and (ratios := inputs["psf"].meta.steps_over(meta))
        and all(map(_is_likely, ratios.values()))
    ):
        implied["psf_spacing"] = [ratios.get(axis, 1.0) / stride for axis in axes]
    elif "psf" in inputs and stride > 1:
        implied["psf_spacing"] = 1 / stride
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
    return outcome_of(method, inputs, params, result, time.perf_counter() - began)


def outcome_of(
    method: Method,
    inputs: Mapping[str, Dataset],
    params: Mapping[str, Any],
    result: Result,
    seconds: float,
) -> tuple[Outcome, dict[str, Dataset]]:
    report = Report(
        converged=result.converged,
        stop_reason=result.stop_reason,
        iterations=result.iterations,
        seconds=seconds,
        chosen={**implied_params(method, inputs, params), **result.chosen},
        metrics=dict(result.metrics),
        solver=result.solver or method.name,
        reason=result.reason,
    )
    sent, data = (own[main_input(method, inputs)] for own in (inputs, in_colours(method, inputs)))
    notices = (_with_channel_names(notice, data) for notice in result.warnings)
    warnings = [Message(code=notice.code, message=notice.message) for notice in notices]
    outputs = outputs_of(method, result, data)
    if data is not sent:
        outputs = as_mosaic(outputs, method, sent)
    if "sources" in outputs:
        outputs["sources"] = with_sky_coordinates(outputs["sources"], sent.meta)
    if method.outputs["result"].kind == "components":
        outputs |= _named_components(method, outputs, inputs, {**params, **result.chosen})
    elif method.name in TASKS:
        outputs |= {n: _as_it_came(own) for n, own in outputs.items() if n in SCENES}
    return Outcome(report=report, warnings=warnings, release=release()), outputs


def _with_channel_names(notice: Notice, data: Dataset) -> Notice:
    """A solver numbers its channels, and counts each time point as one."""
    meta, shape = data.meta, data.split_alpha()[0].shape
    sizes = {axis: n for axis, n in zip(meta.axes or "", shape, strict=False) if axis in "TC"}
    names = meta.channel_names or ("red", "green", "blue") * meta.colour

    def name(part: int) -> str:
        at = dict(zip(sizes, np.unravel_index(part, [*sizes.values()]), strict=True))
        words = (
            [names[c] if c < len(names) else f"channel {c + 1}"]
            if (c := at.get("C")) is not None
            else []
        )
        return " at ".join(words + ([f"time {at['T'] + 1}"] if "T" in at else []))

    is_known = notice.parts and sizes and max(notice.parts) < math.prod(sizes.values())
    return notice.about(notice.parts, name) if is_known else notice


def _as_it_came(result: Dataset) -> Dataset:
    """A task gives a picture back in whole numbers, and a table with its column of positions."""
    meta, axis = result.meta, result.meta.table_axis
    return result.described(
        is_rounded=meta.colour and meta.source_dtype in ("uint8", "uint16") and not meta.geo_tags,
        table_axis=axis and axis.model_copy(update={"is_written": True}),
    )


def _named_components(
    method: Method,
    outputs: Mapping[str, Dataset],
    inputs: Mapping[str, Dataset],
    used: Mapping[str, Any],
) -> dict[str, Dataset]:
    """The maps and the spectra, with the names that those had in the input `basis`."""
    maps, axes = outputs["result"], outputs["result"].meta.axes or ""
    names = (
        component_names(inputs, used, maps.array.shape[axes.index("C")]) if "C" in axes else None
    )
    source = maps.meta.model_dump(include={"source_format", "source_name"})
    return {"result": maps.described(channel_names=names)} | {
        name: as_spectra(output.array, inputs, used, names).described(**source)
        for name, output in outputs.items()
        if method.outputs[name].kind == "spectra"
    }


def outputs_of(method: Method, result: Result, data: Dataset) -> dict[str, Dataset]:
    """Each output, with what it inherits from the input `data`."""
    outputs = {}
    for name, array in result.outputs.items():
        kind = method.outputs[name].kind
        if kind == "components":
            # Maps are no picture, even where there are as many of them as it had colours.
            cube = Dataset(data.split_alpha()[0], data.meta.without_channels())
            outputs[name] = _image_like(cube.described(source_dtype=None), array)
        elif kind == "image":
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
            meta = Metadata(columns=result.columns.get(name), is_catalogue=name == "sources")
            outputs[name] = Dataset(array, meta)
    return {
        name: output.described(**data.meta.model_dump(include={"source_format", "source_name"}))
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


def with_alpha(data: Dataset, box: Box, piece: Array) -> tuple[Box, Array]:
    """A piece of the result, with the data's alpha channel if it ends at the last of the others."""
    (seen, alpha), axis = data.split_alpha(), (data.meta.axes or "").index("C")
    first, last = box[axis].start, box[axis].stop
    if alpha is None or last < seen.shape[axis]:
        return box, piece
    before, after = box[:axis], box[axis + 1 :]
    own = np.asarray(alpha[*before, :, *after])
    return (*before, slice(first, last + 1), *after), np.concatenate(
        [piece, own], axis, dtype=piece.dtype
    )


def _image_like(data: Dataset, array: Array) -> Dataset:
    seen, alpha = data.split_alpha()
    axes = data.meta.axes
    if isinstance(array, Lazy) and alpha is not None and array.shape == data.array.shape:
        # The parts of a split job have put the alpha channel back already.
        return Dataset(array, data.meta)
    if axes and "C" in axes and array.shape == _without(seen.shape, axes.index("C")):
        flat = Dataset(array, data.meta.without_channels())
        return flat.described(axes=axes.replace("C", ""), source_dtype=None, table_axis=None)
    if axes is None and array.shape == seen.shape:
        return Dataset(array, Metadata())
    if axes is None or array.ndim != seen.ndim:
        return Dataset(array, Metadata(axes=spatial_axes(array.ndim)))
    if array.shape == seen.shape:
        if alpha is not None:
            array = np.concatenate([array, alpha], axis=axes.index("C"), dtype=array.dtype)
        return Dataset(array, data.meta)
    resized = {axis for axis, m, n in zip(axes, array.shape, seen.shape, strict=True) if m != n}
    if not resized & set(SPATIAL_AXES):
        return Dataset(array, data.meta.without_channels()).described(
            source_dtype=None, table_axis=None
        )
    # On another grid, the voxel size and the place are unknown.
    steps = {axis: step for axis, step in data.meta.voxel_size.items() if axis not in resized}
    return Dataset(array, Metadata(axes=axes, voxel_size=steps, unit=data.meta.unit))


def _without(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return shape[:axis] + shape[axis + 1 :]
