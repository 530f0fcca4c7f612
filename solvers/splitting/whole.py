"""A job's arguments, and how to get those of any box of its data."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from solvers.compute.crops import Box
from solvers.declaration import Method
from solvers.declaration.marks import PerChannel, implied, marked
from solvers.declaration.recipes import Recipe
from solvers.errors import InputError
from solvers.methods import METHODS
from solvers.result import Array, Shape
from solvers.stages.division import Role, cannot_split
from solvers.tasks.delegation import Delegation

PER_SAMPLE = ("data", "missing", "sigma_map", "start", "default_model")
"""The inputs that have a value for each sample of the data."""
# The arguments that say how the data are blurred.
_BLUR = ("psf", "psf_model", "psf_spacing", "psf_width", "recenter_psf")


def unblurred(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in _BLUR}


class Whole:
    """The whole job.

    Attributes:
        method: Under a recipe, the method that it names, even for a task.
        task: The task that the job was sent to, if any.
        roles: That of each axis of the data.
        per_sample: The inputs that are cut along with the data.
    """

    def __init__(self, method: Method, arguments: Mapping[str, Any]) -> None:
        kind = method.stages_type if "stages" in vars(method.function) else None
        self.task = kind if isinstance(kind, type) and issubclass(kind, Delegation) else None
        if arguments.get("recipe") is not None:
            recipe = Recipe.read(arguments["recipe"])
            if self.task:
                self.task.admit(replace(recipe, sent=frozenset(arguments)))
                method = METHODS[recipe.solver]
            if recipe.solver == method.name:
                arguments = recipe.beside(
                    {n: v for n, v in arguments.items() if n in method.keywords}
                )
        if method.roles is None:
            raise cannot_split(f"{method.name} does not say how")
        self.arguments = {**arguments, **implied(method.function, arguments)}
        self.method, self.roles = method, method.roles(arguments)
        self.shape: Shape = arguments["data"].shape
        if self.listed(arguments, len(self.channels((slice(None),) * len(self.shape)))):
            # Time points that have values of their own share no plan.
            self.roles = tuple(Role.CHANNEL if role is Role.TIME else role for role in self.roles)
        names = PER_SAMPLE if Role.MEASUREMENT not in self.roles else PER_SAMPLE[:1]
        self.per_sample = [name for name in names if arguments.get(name) is not None]
        self._followed = {name: self._axes_followed(name) for name in self.per_sample}

    def axes(self, *roles: Role) -> list[int]:
        return [axis for axis, role in enumerate(self.roles) if role in roles]

    def channels(self, box: Box, pooled: bool = False) -> list[int]:
        """The numbers of the channels in `box`; if `pooled`, as if there were one time point."""
        axes = self.axes(Role.MEASUREMENT) or self.axes(Role.TIME, Role.CHANNEL, Role.WHOLE)
        shape = [1 if pooled and self.roles[a] is Role.TIME else self.shape[a] for a in axes]
        places = [np.arange(self.shape[a])[box[a]] % n for a, n in zip(axes, shape, strict=True)]
        return list(np.ravel_multi_index(np.ix_(*places), shape).ravel().tolist()) if axes else [0]

    def listed(self, params: Mapping[str, Any], channels: int) -> list[str]:
        """Those of the method's `params` that have a value for each of so many channels."""
        marks = marked(self.method.function, PerChannel).items()
        return [
            n for n, mark in marks if mark.is_list(params.get(n)) and len(params[n]) == channels
        ]

    def shrunk(self, most: int) -> Shape:
        """The data's shape with all its channels, and otherwise cut to about `most` samples."""
        shape, free = list(self.shape), self.axes(Role.SPACE, Role.TIME, Role.MEASUREMENT)
        while math.prod(shape) > most and shape[axis := max(free, key=shape.__getitem__)] > 64:
            shape[axis] = -(-shape[axis] // 2)
        for axis in self.axes(Role.TIME):
            shape[axis] = max(min(shape[axis], shape[axis] * most // math.prod(shape)), 1)
        return tuple(shape)

    def for_method(self, method: Method, settings: Mapping[str, Any]) -> "Whole":
        """The job as the method that a task has picked sees it. It is cut in the same way."""
        other = copy.copy(self)
        known = {name: value for name, value in self.arguments.items() if name in method.keywords}
        other.method, other.arguments = method, known | dict(settings)
        return other

    def for_tile(self, given: Mapping[str, Any], psf: Array | None) -> dict[str, Any]:
        """A tile's arguments for the method. The plan's `psf` replaces all that led to it."""
        arguments = unblurred(given)
        if psf is None or "psf" not in self.method.inputs:
            return arguments
        flat = psf.reshape(psf.shape[-len(self.axes(Role.SPACE)) :])
        exact = {"psf": flat, "normalize_psf": False, "refine_psf": False}
        return arguments | {
            name: value for name, value in exact.items() if name in self.method.keywords
        }

    def spread(self, name: str, array: Array, shape: Shape) -> Array:
        """A view of what `read` gave, with all the axes of data that have this `shape`."""
        followed = self._followed[name]
        if any(n > 1 and axis is None for n, axis in zip(array.shape, followed, strict=True)):
            array, followed = np.asarray(array[..., :3].any(axis=-1)), followed[:-1]
        lengths = [shape[axis] if axis in followed else 1 for axis in range(len(shape))]
        return np.broadcast_to(array.reshape(lengths), shape)

    def absent(self, given: Mapping[str, Any]) -> Array:
        """Which samples are missing, for the arguments of a box or of a mosaic."""
        absent = ~np.isfinite(data := given["data"])
        for name in ("missing", "sigma_map"):
            if (array := given.get(name)) is not None:
                array = array if array.shape == data.shape else self.spread(name, array, data.shape)
                absent |= array != 0 if name == "missing" else ~np.isfinite(array)
        return absent

    def read(self, name: str, box: Box) -> Array:
        own = tuple(slice(None) if axis is None else box[axis] for axis in self._followed[name])
        return np.asarray(self.arguments[name][own])

    def inside(self, box: Box) -> dict[str, Any]:
        """The arguments for the data in `box`."""
        return self.parameters(box) | {name: self.read(name, box) for name in self.per_sample}

    def stand_in(self, shape: Sequence[int]) -> dict[str, Any]:
        """Arguments whose data have this shape, take no memory, and lack a few samples."""
        arguments = self.parameters(tuple(slice(0, n) for n in shape))
        longest = max(self.axes(Role.SPACE) or self.axes(Role.WHOLE), key=shape.__getitem__)
        for name in self.per_sample:
            pairs = zip(self._followed[name], self.arguments[name].shape, strict=True)
            own = [n if a is None else shape[a] for a, n in pairs]
            dtype = self.arguments[name].dtype
            lengths = zip(self._followed[name], own, strict=True)
            line = np.full([n if a == longest else 1 for a, n in lengths], name != "missing", dtype)
            if line.size > 1 and (name == "missing" or (name == "data" and dtype.kind == "f")):
                line.flat[0] = 1 if name == "missing" else np.nan
            arguments[name] = np.broadcast_to(line, own)
        return arguments

    def parameters(self, box: Box) -> dict[str, Any]:
        """The arguments, with each list of a value for each channel cut to those in `box`."""
        arguments = dict(self.arguments)
        apart = self.axes(Role.TIME, Role.CHANNEL, Role.MEASUREMENT)
        if all(box[axis] == slice(0, self.shape[axis]) for axis in apart):
            return arguments
        if self.axes(Role.CHANNEL, Role.MEASUREMENT):
            channels, everything = self.channels(box), self.channels((slice(None),) * len(box))
            for name in self.listed(arguments, len(everything)):
                arguments[name] = [arguments[name][index] for index in channels]
        return arguments

    def _axes_followed(self, name: str) -> list[int | None]:
        """For each axis of an input, the axis of the data that it is cut with, if any."""
        shape = self.arguments[name].shape
        if len(shape) == len(self.shape) and all(
            n == full or (n == 1 and role is not Role.SPACE)
            for n, full, role in zip(shape, self.shape, self.roles, strict=True)
        ):
            return [axis if n == self.shape[axis] else None for axis, n in enumerate(shape)]
        for roles in ([Role.SPACE], [Role.SPACE, Role.TIME]):
            left = [axis for axis in self.axes(*roles) if self.shape[axis] > 1]
            followed = [left.pop(0) if left and n == self.shape[left[0]] else None for n in shape]
            others = [n for n, axis in zip(shape, followed, strict=True) if axis is None and n > 1]
            # A mask may be a colour picture.
            if not left and others in ([], [3], [4]):
                return followed
        message = f"Input {name!r} has shape {shape}, which does not fit the data's {self.shape}."
        raise InputError("bad_shape", message)
