"""Recipes: documents that treat other data as one job's data were treated.

Whatever a method chooses is one of its parameters or outputs, so a recipe holds only public names.
Applying one is no more than sending those back, beside whatever the caller sends.
"""

import functools
import importlib.metadata
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from solvers.compute.layout import Layout
from solvers.declaration import marks
from solvers.declaration.complaints import explain
from solvers.declaration.marks import marked
from solvers.declaration.signature import parameter_model, parse, plain, suggest
from solvers.errors import InputError
from solvers.result import Array, Notice, Result

FUNCTIONS: dict[str, Callable[..., Result]] = {}
"""The function of each method that takes a recipe, by the method's name."""

# A larger array is not held, and has to be sent beside the recipe.
_LARGEST = 1 << 20
# By what factor a metric may differ from the recipe's. The first is the noise that the data show
# over the modelled noise, which varies far less across a plate. The second serves in its place.
_SLACK = {"noise_ratio": 1.5, "residual_rms": 2.0, "misfit": 1.5}


class RecipeDocument(BaseModel):
    """Treats other data as one job's data were treated."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    version: str = ""
    """The release that made it."""
    solver: str
    params: dict[str, Any] = {}
    inputs: dict[str, list[Any] | None] = {}
    """The arrays that were used. One that is null has to be sent beside the recipe."""
    metrics: dict[str, float | list[float | None]] = {}
    """What the first data gave, by which data that contradict the recipe are noticed."""


@dataclass(frozen=True)
class Recipe:
    """A `RecipeDocument` that has been checked. `sent` names the arguments that came beside it."""

    solver: str
    params: Mapping[str, Any]
    inputs: Mapping[str, Array | None]
    metrics: Mapping[str, Any]
    sent: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls,
        solver: str,
        given: Mapping[str, Any],
        chosen: Mapping[str, Any],
        metrics: Mapping[str, Any],
        outputs: Mapping[str, Any],
    ) -> Self:
        """The recipe of a run of `solver`. Of an input in `given`, only its presence counts."""
        function = FUNCTIONS[solver]
        fields, takes = parameter_model(function).model_fields, marked(function, marks.Input)
        defaults = {name: own.default for name, own in fields.items() if own.default != "auto"}
        settings = {**defaults, **_present(given), **chosen}
        params = {name: plain(value) for name, value in settings.items() if name in fields}
        inputs = {
            name: np.asarray(outputs[name]) if math.prod(outputs[name].shape) <= _LARGEST else None
            for name in takes.keys() & outputs.keys()
        }
        for name, mark in marked(function, marks.InRecipe).items():
            if name in takes and given.get(name) is not None:
                inputs[name] = None
            elif name in fields and (name in chosen or not mark.if_chosen):
                params[name] = mark.value
        if given.get("screen") is None and (counts := metrics.get("screened_samples")) is not None:
            # Faults were looked for, so they will be again, even if these data had none.
            found, count = params.get("screen"), np.ravel(counts)
            pairs = zip(
                found if isinstance(found, list) else [found] * count.size, count, strict=False
            )
            params["screen"] = [own or (n is not None and "auto") for own, n in pairs]
        for name, mark_ in marked(function, marks.PerChannel).items():
            if mark_.is_list(own := params.get(name)) and own and own.count(own[0]) == len(own):
                params[name] = own[0]
        params = {name: value for name, value in _present(params).items() if name in fields}
        return cls(solver, params, inputs, {n: metrics[n] for n in _SLACK if n in metrics})

    @classmethod
    def read(cls, value: Any) -> "Recipe":
        """Check a document."""
        if isinstance(value, Recipe):
            return value
        if isinstance(value, str):
            raise _unusable("it is text. Only the service can follow a reference such as job:ID")
        try:
            document = RecipeDocument.model_validate(value)
        except ValidationError as error:
            first = error.errors()[0]
            raise _unusable(f"at {first['loc'][:2]!r:.80}, {explain([first])}") from None
        if (solver := document.solver) not in FUNCTIONS:
            raise _unusable(f"there is no method {solver!r:.80}. {suggest(solver, FUNCTIONS)[:-1]}")
        try:
            parse(parameter_model(FUNCTIONS[solver]), document.params)
        except InputError as error:
            raise _unusable(f"its `params` do not suit {solver}. {error.message[:-1]}") from None
        arrays: dict[str, Array | None] = {}
        for name, lists in document.inputs.items():
            if name not in marked(FUNCTIONS[solver], marks.Input) or name == "data":
                raise _unusable(f"it cannot hold an input {name!r:.80}")
            try:
                arrays[name] = None if lists is None else np.array(lists, float)
            except (TypeError, ValueError, OverflowError):
                raise _unusable(f"its {name!r} is no array of numbers") from None
        return cls(solver, _present(document.params), arrays, document.metrics)

    def document(self) -> dict[str, Any]:
        """As JSON holds it, with null for NaN."""
        inputs = {name: None if a is None else a.tolist() for name, a in self.inputs.items()}
        members = {"params": self.params, "inputs": inputs, "metrics": self.metrics}
        whole = RecipeDocument(version=release(), solver=self.solver, **members)  # type: ignore[arg-type]
        return dict(json.loads(whole.model_dump_json()))

    def beside(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The method's arguments: those `given`, and from the recipe all that they leave open."""
        function, given = FUNCTIONS[self.solver], _present(given)
        overruled = given.keys() | marks.ruled_out(function, given)
        inputs = {name: array for name, array in self.inputs.items() if name not in overruled}
        for name in (name for name, array in inputs.items() if array is None):
            message = f"The recipe was made with the input {name!r}, so send that beside it."
            raise InputError("missing_input", message)
        overruled |= {n for n, m in marked(function, marks.Prepares).items() if m.input in inputs}
        params = {name: value for name, value in self.params.items() if name not in overruled}
        change = given.get("strength", own := self.params.get("strength", 1)) / own
        for name, mark in marked(function, marks.FollowsStrength).items():
            if name in params and change != 1:
                params[name] = _scaled(params[name], change**mark.power)
        for name, mark_ in marked(function, marks.PerChannel).items():
            if mark_.is_list(params.get(name)) and given.get("data") is not None:
                params[name] = _for_these_channels(params[name], given)
        # What is left of the recipe adds nothing if it is applied again.
        applied = Applied(self.solver, {}, {}, self.metrics, fixed=params)
        return params | inputs | given | {"recipe": applied}

    def reviewed(self, result: Result) -> Result:
        """`result` with a warning if its data contradict the recipe."""
        names = [name for name in _SLACK if name in self.metrics and name in result.metrics]
        causes = []
        for name in (name for name in names if name != "residual_rms" or name == names[0]):
            new, old = (np.array(m[name], float, ndmin=1) for m in (result.metrics, self.metrics))
            old = old if old.size == new.size else np.nanmean(old)
            # A misfit below 1 is no better than 1, and few photons can make a noise ratio 0.
            least = {"misfit": 1.0, "noise_ratio": 0.1}.get(name, np.finfo(float).tiny ** 0.5)
            ratios = np.nan_to_num(np.maximum(new, least) / np.maximum(old, least), nan=1)
            low, high = 1 if name == "misfit" else ratios.min(), ratios.max()
            if max(1 / low, high) > _SLACK[name]:
                what = "noise" if name == "noise_ratio" else "misfit"
                causes.append(
                    f"their {what} is {high if high > 1 / low else low:.2g} times as large"
                )
        if not causes:
            return result
        message = (
            f"These data are unlike those that the recipe was made from: {' and '.join(causes)}. "
            "The recipe was followed all the same. If the exposure, the camera or the optics have "
            "changed, make a new recipe from data like these."
        )
        return replace(result, warnings=(*result.warnings, Notice("recipe_mismatch", message)))


@dataclass(frozen=True, kw_only=True)
class Applied(Recipe):
    """A recipe whose arrays and parameters are among the arguments. `fixed` has the latter."""

    fixed: Mapping[str, Any]

    def beside(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {**given, "recipe": self}

    def reviewed(self, result: Result) -> Result:
        """`chosen` repeats the result, so it has what the recipe fixed."""
        return super().reviewed(replace(result, chosen={**result.chosen, **self.fixed}))


@functools.cache
def release() -> str:
    return importlib.metadata.version("recon-service")


def _present(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _scaled(value: Any, factor: float) -> Any:
    return (
        [_scaled(v, factor) for v in value] if isinstance(value, list) else value and value * factor
    )


def _for_these_channels(values: list[Any], given: Mapping[str, Any]) -> Any:
    """Where a series has another length than the recipe's, its middle member stands for all."""
    shape, time = np.shape(given["data"]), given.get("time_axis")
    if "operator" in given and given.get("channel_axis") is None:
        return values if len(shape) > 1 and len(values) in shape else values[len(values) // 2]
    if time is None:
        return values
    layout = Layout.of(np.broadcast_to(0, shape), given.get("channel_axis"))
    axis, sizes = layout.role("time_axis", time) or 0, list(layout.channel_shape)
    if len(values) == layout.channels or len(values) % (layout.channels // sizes[axis]):
        return values
    numbers = np.arange(len(values)).reshape([*sizes[:axis], -1, *sizes[axis + 1 :]])
    middle = numbers.take([numbers.shape[axis] // 2], axis)
    return [values[number] for number in np.broadcast_to(middle, sizes).flat]


def _unusable(cause: str) -> InputError:
    return InputError("invalid_recipe", f"The recipe cannot be used: {cause}.")
