"""What the tasks share: their common arguments, and how one hands its work to a method."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import field, fields, replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from solvers.arrays import numeric
from solvers.compute.layout import ChannelAxis, Layout
from solvers.declaration import Method, declared
from solvers.declaration.marks import implied
from solvers.declaration.recipes import Recipe
from solvers.declaration.signature import plain
from solvers.errors import InputError
from solvers.imaging import arguments as shared
from solvers.imaging.relations import MANY_BANDS, Relations
from solvers.methods import METHODS
from solvers.progress import Callback, Monitor
from solvers.result import Array, Notice, Result
from solvers.stages import Stages
from solvers.stages.division import Reach

Effort = Literal["fast", "normal", "best"]

SCENES = ("result", "extended")
"""The outputs that a task finishes."""
# Patches need a picture of this side, or a signal of this length, to find their like.
_SMALLEST_FOR_PATCHES, _SHORTEST_FOR_PATCHES = 48, 128
_SMALLEST_FOR_COMPONENTS = 8
# Beyond this many samples in a channel, patches take long, so only the best effort uses them.
_MOST_FOR_PATCHES = 1 << 24
AS_COMPONENTS = "it restores many planes as the few components that they share"
_UNFINISHED = Notice(
    "max_iter",
    "The run reached its limit of iterations before it had converged, so the result may be a "
    "little soft or noisy. Raise `effort` if it is `fast`; otherwise a larger `strength` converges "
    "sooner.",
)


@declared
class TaskArguments:
    """What every task takes."""

    data: shared.Data = field(kw_only=False)
    strength: shared.Strength = 1.0
    effort: Effort = "normal"
    """`fast` takes less time, and `best` gives the best result."""
    channel_axis: Annotated[
        ChannelAxis | Literal["auto"],
        "The axis or axes of `data` that are not spatial. `auto` takes a last axis of three or "
        "four for a picture's colours.",
    ] = "auto"
    recipe: shared.Recipe = None
    callback: shared.Callback = None


@declared
class ImageTaskArguments(TaskArguments):
    """What every task takes that restores an image."""

    missing: shared.Missing = None
    noise: shared.NoiseKind = "auto"
    sigma: shared.Sigma = None
    screen: shared.Screen = None
    together: shared.TogetherInTask = "auto"
    spacing: shared.Spacing = None
    colour_axis: shared.ColourAxis = "auto"
    time_axis: shared.TimeAxis = None


class Assignment(NamedTuple):
    """A method, the settings that a task gives it, and why, as a clause such as "it is quick"."""

    method: Method
    settings: Mapping[str, Any]
    reason: str


class Delegation(ABC):
    """A task's job. It picks a method, and does no work of its own.

    Attributes:
        layout: That of the data, without an alpha channel.
        keeps_gaps: Whether samples that are NaN stay so.
        fallback: The reason to give if the method leaves all the work to another.
        gives: The kind of its result.
    """

    keeps_gaps, fallback, gives, deblurs = True, "", "image", False

    def __init__(self, arguments: TaskArguments) -> None:
        given = {field.name: getattr(arguments, field.name) for field in fields(arguments)}
        self._recipe: Recipe | None = given.pop("recipe")
        given |= {} if self._recipe else implied(type(arguments), given)
        self.effort, self.data = given.pop("effort"), numeric("data", arguments.data)
        self._alpha: Array | None = None
        if given["channel_axis"] == "auto":
            given["channel_axis"] = self._find_channels()
        defaults = {field.name: field.default for field in fields(arguments)}
        self._changed = {name for name, value in given.items() if value is not defaults[name]}
        self._given: dict[str, Any] = given | {"data": self.data, "callback": None}
        if self._recipe:
            self.admit(self._recipe)

    @classmethod
    def admit(cls, recipe: Recipe) -> None:
        """Refuse a recipe that does other work than this task."""
        blurs = ({**recipe.params, **recipe.inputs}.keys() | recipe.sent) & {"psf", "psf_model"}
        kind = METHODS[recipe.solver].outputs["result"].kind
        if (kind, bool(blurs)) != (cls.gives, cls.deblurs) or "operator" in recipe.inputs:
            work = f"{recipe.solver} with {'a' if blurs else 'no'} PSF"
            message = (
                f"The recipe is for {work}, which is not what this task does. Send it to the task "
                f"that made it, or to {recipe.solver}."
            )
            raise InputError("conflict", message)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.data, self._given["channel_axis"])

    @property
    def suits_patches(self) -> bool:
        """Whether the data have patches to match. Those of a stack take the best effort."""
        shape = self.layout.spatial_shape
        if len(shape) == 1:
            return shape[0] >= _SHORTEST_FOR_PATCHES
        is_image = len(shape) == 2 or (len(shape) == 3 and self.effort == "best")
        return is_image and min(shape[-2:]) >= _SMALLEST_FOR_PATCHES

    @property
    def has_many_bands(self) -> bool:
        """Whether so many planes are to be shared that their few components take less time."""
        given, layout = self._given, self.layout
        roles = (
            layout.colour_role(given["colour_axis"], given["time_axis"]),
            layout.role("time_axis", given["time_axis"]),
        )
        relations = Relations(given["together"], [], np.array, layout, *roles)
        is_large = (
            min(layout.spatial_shape[-2:]) >= _SMALLEST_FOR_COMPONENTS
            and len(layout.spatial_shape) > 1
        )
        return relations.longest >= MANY_BANDS and is_large and not relations.is_lapse

    @property
    def affords_patches(self) -> bool:
        """Whether the effort allows for the time that patches take on data of this size."""
        return self.effort == "best" or (
            self.effort == "normal" and math.prod(self.layout.spatial_shape) <= _MOST_FOR_PATCHES
        )

    @property
    def patch_settings(self) -> dict[str, Any]:
        """One signal has too few patches to learn from: the atoms would take in its noise."""
        is_signal = len(self.layout.spatial_shape) == 1
        return {"effort": self.effort} | ({"learn": False} if is_signal else {})

    @abstractmethod
    def assignment(self) -> Assignment:
        """The method, judged from shapes and parameters. It alone looks at the values."""

    def review(self, assignment: Assignment, result: Result) -> tuple[Assignment, Result]:
        """Complete the reason and the warnings, now that the method has run."""
        return assignment, result

    def reach(self, plans: Sequence[Any]) -> Reach:
        return self.stages().reach(plans)

    def stages(self) -> Stages[Any]:
        method, arguments = self._call()
        return method.stages(**arguments)

    def settled(self, monitor: Monitor) -> Stages[Any]:
        """The stages that are to run, once the data have had their say in the assignment."""
        return self.stages()

    def workspace(self) -> float:
        return self.stages().workspace() + self.data.size

    def run(self, callback: Callback | None = None) -> Result:
        if self._recipe:
            method, arguments = self._call()
            result = self.report(method.function(**arguments | {"callback": callback}))
        else:
            result = self.report(self.settled(monitor := Monitor(callback)).run_under(monitor))
        scenes = {n: a for n, a in result.outputs.items() if n in SCENES}
        return result.with_outputs(
            {name: self._with_alpha(self.finish(own, self._given)) for name, own in scenes.items()}
        )

    def _assignment(self) -> Assignment:
        if not self._recipe:
            return self.assignment()
        effort = {"effort": self.effort} if "effort" in self._recipe.sent else {}
        return Assignment(METHODS[self._recipe.solver], effort, "the recipe names it")

    def _call(self) -> tuple[Method, dict[str, Any]]:
        """The method, and the task's arguments that it has. No default overrules a recipe."""
        method, settings, _ = self._assignment()
        names = self._recipe.sent | self._changed if self._recipe else self._given
        given = {n: v for n, v in self._given.items() if n in names} | {"recipe": self._recipe}
        return method, {n: v for n, v in (given | dict(settings)).items() if n in method.keywords}

    def report(self, result: Result) -> Result:
        """The method's result with the task's words."""
        assignment = self._assignment()
        if result.solver:
            assignment = Assignment(METHODS[result.solver], {}, self.fallback)
        (method, settings, reason), result = self.review(assignment, result)
        parameters = method.parameters.model_fields
        # What was chosen has the strength in it already.
        names = sorted(parameters.keys() & self._changed - {"strength"})
        asked = {name: plain(self._given[name]) for name in names}
        chosen = {**asked, **settings, **result.chosen}
        return replace(
            result,
            chosen={name: value for name, value in chosen.items() if name in parameters},
            warnings=tuple(self._within_reach(self.reworded(n), method) for n in result.warnings),
            solver=method.name,
            reason=f"The method is {method.name}, because {reason}.",
        )

    @staticmethod
    def reworded(notice: Notice) -> Notice:
        """A task has no `max_iter` to raise."""
        return _UNFINISHED if notice.code == "max_iter" else notice

    def _within_reach(self, notice: Notice, method: Method) -> Notice:
        """A remedy by a parameter that only the method has says so."""
        named = re.findall(r"`(\w+)`", notice.message)
        own = {*self._given, "effort", "recipe"}
        lacking = [f"`{n}`" for n in dict.fromkeys(named) if n in method.keywords and n not in own]
        remark = f" For {' or '.join(lacking)}, run the method {method.name} in place of the task."
        return replace(notice, message=notice.message + remark) if lacking else notice

    @staticmethod
    def finish(result: Array, given: Mapping[str, Any]) -> Array:
        """The method's result for the arguments `given`, as the task returns it: with its gaps."""
        if given["data"].dtype.kind == "f":
            np.copyto(result, np.nan, where=~np.isfinite(given["data"]))
        return result

    def _find_channels(self) -> ChannelAxis:
        if self.data.ndim != 3 or self.data.shape[-1] not in (3, 4):
            return None
        if self.data.shape[-1] == 4:
            self.data, self._alpha = self.data[..., :3], self.data[..., 3:]
        return -1

    def _with_alpha(self, result: Array) -> Array:
        if self._alpha is None:
            return result
        return np.concatenate([result, np.nan_to_num(self._alpha)], -1, dtype=result.dtype)
