"""How a method describes itself.

A method's signature is its only declaration. An argument annotated with `Input` is an array; one
annotated with pydantic's `Field` is a parameter. Validation, the catalog, OpenAPI and the reference
page are all derived from there.
"""

import contextlib
import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, ParamSpec, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, create_model
from pydantic.fields import FieldInfo

from solvers.arrays import size_in_bytes
from solvers.errors import InputError, NumericalError
from solvers.progress import Progress
from solvers.result import Array, Result

P = ParamSpec("P")
Mark = TypeVar("Mark")

# Blocks, samples and trial crops, which do not grow with the problem.
_SCRATCH = 24 << 20


@dataclass(frozen=True)
class Input:
    """Marks an argument as an array.

    Attributes:
        kind: `image` has spatial axes and perhaps channels. `companion` is laid out like the image
            or like one of its channels: a mask, a PSF, a first guess. `matrix` has no image axes.
            `operator` is a matrix that may be sparse.
        find_channel_axis: Given every input's shape, says which of this one's axes is its channels.
        repeatable: The argument is a list. The service names later members NAME-2, NAME-3 and so
            on.
    """

    description: str
    kind: Literal["image", "companion", "matrix", "operator"]
    find_channel_axis: Callable[[Mapping[str, tuple[int, ...]]], int] | None = None
    repeatable: bool = False


@dataclass(frozen=True)
class Output:
    """Describes a named output.

    Attributes:
        kind: `image` has the axes of the input `data` whenever it has as many, and a `psf` its
            sampling. `components` is
            an image whose channels are separate maps. `coefficients` is a mostly zero vector, or
            such vectors as columns. A `dictionary` has atoms as columns. A `table` is a matrix with
            named columns.
    """

    description: str
    kind: Literal["image", "psf", "components", "coefficients", "dictionary", "table", "matrix"]


@dataclass(frozen=True)
class Example:
    """A generated problem whose answer is known.

    Attributes:
        truth: What `result` should come close to.
        before: What the user has without the method, in the shape of `truth`.
    """

    title: str
    inputs: Mapping[str, Array]
    truth: Array
    before: Array
    params: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """Something that a method is for, in its user's words.

    Attributes:
        asks: The inputs and parameters to ask for. All others are advanced.
        example: Generates a problem of this kind.
        rank: Where the task comes among those of all methods.
    """

    name: str
    title: str
    hint: str
    asks: tuple[str, ...]
    example: Callable[[], Example]
    rank: int = 100


@dataclass(frozen=True)
class Method:
    """A solver function, with what the service needs to offer it.

    Attributes:
        warm_up: Runs tiny problems that between them compile every kernel.
        workspace: Given arguments that have passed the checks, bounds the bytes that a call
            allocates.
    """

    name: str
    title: str
    function: Callable[..., Result]
    outputs: Mapping[str, Output]
    tasks: Sequence[Task]
    warm_up: Callable[[], None]
    workspace: Callable[[Mapping[str, Any]], float]

    @property
    def summary(self) -> str:
        """The first line of the function's docstring."""
        return (inspect.getdoc(self.function) or self.title).partition("\n")[0]

    def example(self) -> Example:
        """The problem that demonstrates the method: that of its first task."""
        return self.tasks[0].example()

    @functools.cached_property
    def inputs(self) -> dict[str, Input]:
        """The array arguments, in the signature's order."""
        return {name: mark for name, (_, mark) in _marked(self.function, Input).items()}

    @functools.cached_property
    def required_inputs(self) -> tuple[str, ...]:
        """The inputs that have no default."""
        marked = _marked(self.function, Input)
        return tuple(name for name, (arg, _) in marked.items() if arg.default is arg.empty)

    @property
    def parameters(self) -> type[BaseModel]:
        """A model of the parameters, which also gives their JSON Schema."""
        return _parameter_model(inspect.unwrap(self.function))

    def parse(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Validate `params`, and return them in their declared types, without adding defaults."""
        return _parse(self.parameters, params)

    def memory(self, **arguments: Any) -> int:
        """The bytes that a call with these arguments needs at its peak, its inputs included."""
        inputs = sum(size_in_bytes(arguments.get(name)) for name in self.inputs)
        return int(inputs + self.workspace(arguments) + _SCRATCH)

    def check(self, **arguments: Any) -> None:
        """Raise the `InputError` that a call with these arguments would, but solve nothing."""

        def leave(_: Progress) -> None:
            raise _ChecksPassed

        with contextlib.suppress(_ChecksPassed):
            self.function(**arguments, callback=leave)


def validated(function: Callable[P, Result]) -> Callable[P, Result]:
    """Check a solver's parameters against their annotations on every call."""
    model = _parameter_model(function)
    others = inspect.signature(function).parameters.keys() - model.model_fields.keys()

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Result:
        params = {name: value for name, value in kwargs.items() if name not in others}
        given = {name: value for name, value in kwargs.items() if name in others}
        arguments: Any = given | _parse(model, params)
        try:
            return function(*args, **arguments)
        except OverflowError as error:
            message = "A number overflowed. Look for extreme values in the inputs and parameters."
            raise NumericalError("not_finite", message) from error

    return call


def suggest(name: str, known: Collection[str]) -> str:
    """A sentence that helps someone who typed `name` to find one of `known`."""
    close = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


class _ChecksPassed(Exception):
    """Leaves a solver at its first progress report."""


def _marked(
    function: Callable[..., Result], kind: type[Mark]
) -> dict[str, tuple[inspect.Parameter, Mark]]:
    return {
        name: (argument, mark)
        for name, argument in inspect.signature(function).parameters.items()
        for mark in getattr(argument.annotation, "__metadata__", ())
        if isinstance(mark, kind)
    }


@functools.cache
def _parameter_model(function: Callable[..., Result]) -> type[BaseModel]:
    fields: dict[str, Any] = {
        name: (argument.annotation, argument.default)
        for name, (argument, _) in _marked(function, FieldInfo).items()
    }
    title = function.__name__.title().replace("_", "") + "Params"
    config = ConfigDict(extra="forbid", allow_inf_nan=False)
    return create_model(title, __config__=config, **fields)


def _parse(model: type[BaseModel], params: Mapping[str, Any]) -> dict[str, Any]:
    for name in params:
        if name not in model.model_fields:
            message = f"There is no parameter {name!r}. {suggest(name, model.model_fields)}"
            raise InputError("unknown_parameter", message)
    # None always means "choose for me", also where the choice is a fixed default.
    given = {name: _plain(value) for name, value in params.items() if value is not None}
    for name, value in given.items():
        annotation = model.model_fields[name].annotation
        if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
            raise InputError("invalid_parameter", f"Parameter {name!r} cannot be true or false.")
    try:
        parsed = model.model_validate(given)
    except ValidationError as error:
        raise InputError("invalid_parameter", _explain(error, given)) from None
    return {name: getattr(parsed, name) for name in given}


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _explain(error: ValidationError, given: Mapping[str, Any]) -> str:
    """One sentence for each bad parameter."""
    causes: dict[str, str] = {}
    # A union fails once for each member; the member of the right type has the telling complaint.
    for problem in sorted(error.errors(), key=lambda problem: problem["type"].endswith("_type")):
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if isinstance(given[str(problem["loc"][0])], dict) and len(problem["loc"]) > 2:
            cause = f"in {problem['loc'][2]!r}, {cause[0].lower()}{cause[1:]}"
        causes.setdefault(str(problem["loc"][0]), cause)
    return " ".join(
        f"Parameter {name!r} cannot be {given[name]!r:.80}: {cause}."
        for name, cause in causes.items()
    )
