"""How a method describes itself.

A method's arguments are declared once. Validation, `help()`, the catalog, OpenAPI and the reference
page are all derived from there.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, ParamSpec, Protocol, Self, TypeVar, dataclass_transform

from pydantic import BaseModel

from solvers.arrays import size_in_bytes
from solvers.declaration.extremes import within_range
from solvers.declaration.marks import Input as Input
from solvers.declaration.marks import marked
from solvers.declaration.recipes import FUNCTIONS, Applied, Recipe
from solvers.declaration.signature import describe_fields, parameter_model, parse, parse_keywords
from solvers.declaration.signature import suggest as suggest
from solvers.declaration.signature import validated as validated
from solvers.errors import InputError
from solvers.progress import Callback, Progress
from solvers.result import Array, Notice, Result
from solvers.stages import Stages
from solvers.stages.division import Roles, image_roles

P = ParamSpec("P")
T = TypeVar("T")

# A generous allowance for blocks, samples and trial crops, which do not grow with the problem.
_SCRATCH = 24 << 20


@dataclass(frozen=True)
class Output:
    """Describes a named output.

    Attributes:
        kind: `image` has the axes of the input `data` whenever it has as many, and a `psf` its
            sampling. `components` is an image whose channels are separate maps. `coefficients` is
            a mostly zero vector, or such vectors as columns. A `dictionary` has atoms as columns.
            A `table` is a matrix with named columns. A `map` covers the data more coarsely.
            `spectra` have a row for each of the data's channels.
    """

    description: str
    kind: Literal[
        "image",
        "psf",
        "map",
        "components",
        "coefficients",
        "dictionary",
        "table",
        "matrix",
        "spectra",
    ]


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


def _from_stages(arguments: Mapping[str, Any], method: Any = None) -> float:
    return method.stages(**arguments).workspace()


@dataclass(frozen=True)
class Method:
    """A solver function, with what the service needs to offer it.

    Attributes:
        warm_up: Runs tiny problems that between them compile every kernel.
        workspace: Given arguments that have passed the checks, bounds the bytes that a call
            allocates. A `staged` method leaves it out, since its stages know.
        roles: Given the arguments, says along which axes the data can be split.
    """

    name: str
    title: str
    function: Callable[..., Result]
    outputs: Mapping[str, Output]
    tasks: Sequence[Task]
    warm_up: Callable[[], None]
    workspace: Callable[[Mapping[str, Any]], float] = _from_stages
    roles: Callable[[Mapping[str, Any]], Roles] | None = None

    def __post_init__(self) -> None:
        if self.workspace is _from_stages:
            object.__setattr__(self, "workspace", functools.partial(_from_stages, method=self))

    @classmethod
    def for_task(
        cls,
        function: Callable[..., Result],
        outputs: Mapping[str, Output],
        task: Task,
        roles: Callable[[Mapping[str, Any]], Roles] = image_roles,
    ) -> Self:
        """A task is offered as a method is. Its kernels are those of the methods that it picks."""
        return cls(task.name, task.title, function, outputs, [task], lambda: None, roles=roles)

    @property
    def keywords(self) -> Collection[str]:
        """The names of all the function's arguments."""
        return inspect.signature(self.function).parameters.keys()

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
        return marked(self.function, Input)

    @functools.cached_property
    def required_inputs(self) -> tuple[str, ...]:
        """The inputs that have no default."""
        arguments = inspect.signature(self.function).parameters
        return tuple(n for n in self.inputs if arguments[n].default is inspect.Parameter.empty)

    @property
    def parameters(self) -> type[BaseModel]:
        """A model of the parameters, which also gives their JSON Schema."""
        return parameter_model(inspect.unwrap(self.function))

    def parse(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Validate `params`, and return them in their declared types, without adding defaults."""
        return parse(self.parameters, params)

    def stages(self, **arguments: Any) -> Stages[Any]:
        """Check the arguments of a `staged` method, and return the job's other stages."""
        return vars(self.function)["check"](**arguments)

    @property
    def stages_type(self) -> Any:
        """The class of what `stages` returns."""
        return vars(self.function)["stages"]

    def memory(self, **arguments: Any) -> int:
        """The bytes that a call with these arguments needs at its peak, its inputs included."""
        inputs = sum(size_in_bytes(arguments.get(name)) for name in self.inputs)
        return int(inputs + self.workspace(arguments) + _SCRATCH)

    def check(self, **arguments: Any) -> int:
        """Raise the `InputError` that a call would, or else return its `memory`. Solves nothing."""

        def leave(_: Progress) -> None:
            raise _ChecksPassed

        if "check" not in vars(self.function):
            with contextlib.suppress(_ChecksPassed):
                self.function(**arguments, callback=leave)
        return self.memory(**arguments)


class Checked(Protocol):
    """A job whose arguments have passed the checks: a method's `Stages`, or a task's."""

    def workspace(self) -> float: ...

    def run(self, callback: Callback | None = None) -> Result: ...


class _ChecksPassed(Exception):
    """Leaves a method that has no stages at its first progress report."""


@dataclass_transform(kw_only_default=True, field_specifiers=(field,))
def declared(arguments: type[T]) -> type[T]:
    """Make a class of annotated fields into the declaration of a method's arguments.

    A field that is followed by a docstring is a parameter, and that is its description.
    """
    describe_fields(arguments)
    return dataclass(frozen=True, kw_only=True, eq=False)(arguments)


def staged(
    name: str, declaration: Callable[P, T], check: Callable[[T], Checked]
) -> Callable[P, Result]:
    """The public function that takes the `declared` arguments through the stages."""

    signature, solver = inspect.signature(declaration), name.replace("_", "-")
    is_task = hasattr(check, "assignment")

    def prepare(given: dict[str, Any]) -> tuple[Any, list[Notice]]:
        given, notices, is_extreme = within_range(given)
        given |= {"dtype": "float64"} if is_extreme and "dtype" in signature.parameters else {}
        if given.get("recipe") is None:
            return declaration(**given), notices  # type: ignore[call-arg]
        recipe = Recipe.read(given["recipe"])
        if is_task:
            sent = frozenset(name for name, value in given.items() if value is not None)
            given = given | {"recipe": replace(recipe, sent=sent)}
        elif recipe.solver == solver:
            given = parse_keywords(function, recipe.beside(given))
        else:
            message = f"The recipe is for {recipe.solver}, so send it to that method or to a task."
            raise InputError("conflict", message)
        return declaration(**given), notices  # type: ignore[call-arg]

    def function(*args: P.args, **kwargs: P.kwargs) -> Result:
        arguments, notices = prepare(given := signature.bind(*args, **kwargs).arguments)
        result = check(arguments).run(arguments.callback).with_warnings(notices)
        if "recipe" not in signature.parameters:
            return result
        if isinstance(arguments.recipe, Applied):
            result = arguments.recipe.reviewed(result)
        ran = result.solver if is_task else solver
        recipe = Recipe.of(str(ran), given, result.chosen, result.metrics, result.outputs)
        return result.with_recipe(recipe.document)

    def check_only(**arguments: Any) -> Checked:
        return check(prepare(parse_keywords(function, arguments))[0])

    function.__name__ = function.__qualname__ = name
    function.__module__ = declaration.__module__.rpartition(".")[0]
    function.__doc__ = declaration.__doc__
    vars(function).update(__signature__=signature, check=check_only, stages=check)
    if "recipe" in signature.parameters and not is_task:
        FUNCTIONS[solver] = function
    return validated(function)
