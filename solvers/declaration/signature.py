"""What follows from a solver's signature: the checks of its parameters, and its `help()`.

An argument annotated with `Input` is an array, and one annotated with pydantic's `Field` is a
parameter. One annotated with a sentence exists only in Python.
"""

import ast
import contextlib
import difflib
import functools
import inspect
import itertools
import textwrap
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, ParamSpec, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model
from pydantic.fields import FieldInfo

from solvers.declaration.complaints import explain
from solvers.declaration.extremes import blame
from solvers.declaration.marks import marked
from solvers.errors import InputError, NumericalError
from solvers.result import NOT_FINITE, Result

P = ParamSpec("P")


def validated(function: Callable[P, Result]) -> Callable[P, Result]:
    """Check a solver's parameters against their annotations on every call, and document them."""
    model, signature = parameter_model(function), inspect.signature(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Result:
        try:
            return function(*args, **parse_keywords(function, kwargs))
        except (ArithmeticError, np.linalg.LinAlgError, NumericalError) as error:
            if cause := blame(signature.bind_partial(*args, **kwargs).arguments):
                raise cause from error
            if isinstance(error, OverflowError):
                raise NumericalError("not_finite", NOT_FINITE) from error
            raise

    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    vars(call)["__signature__"] = inspect.Signature(plain, return_annotation=Result)
    call.__doc__ = _manual(function, model)
    return call


def describe_fields(declaration: type) -> None:
    """Put the docstring of each field into its annotation, since Python does not keep them."""
    # A class that was typed in at a prompt has no source.
    with contextlib.suppress(OSError, TypeError):
        source: Any = ast.parse(textwrap.dedent(inspect.getsource(declaration))).body[0]
        for pair in itertools.pairwise(source.body):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    hints = declaration.__annotations__
                    mark = Field(description=" ".join(text.split()))
                    hints[name] = Annotated[hints[name], mark]


@functools.cache
def parameter_model(function: Callable[..., Any]) -> type[BaseModel]:
    """A model of the parameters, which also gives their JSON Schema."""
    arguments = inspect.signature(function).parameters
    fields: dict[str, Any] = {
        name: (arguments[name].annotation, arguments[name].default)
        for name in marked(function, FieldInfo)
    }
    title = function.__name__.title().replace("_", "") + "Params"
    config = ConfigDict(extra="forbid", allow_inf_nan=False)
    return create_model(title, __config__=config, **fields)


def parse_keywords(function: Callable[..., Any], keywords: Mapping[str, Any]) -> Any:
    """`keywords` with the parameters among them parsed."""
    model = parameter_model(function)
    others = inspect.signature(function).parameters.keys() - model.model_fields.keys()
    params = {name: value for name, value in keywords.items() if name not in others}
    return {name: keywords[name] for name in keywords.keys() & others} | parse(model, params)


def parse(model: type[BaseModel], params: Mapping[str, Any]) -> dict[str, Any]:
    """Validate `params`, and return them in their declared types, without adding defaults."""
    for name in params:
        if name not in model.model_fields:
            message = f"There is no parameter {name!r}. {suggest(name, model.model_fields)}"
            raise InputError("unknown_parameter", message)
    # None always means "choose for me", also where the choice is a fixed default.
    given = {name: _listed(value) for name, value in params.items() if value is not None}
    for name, value in given.items():
        annotation = model.model_fields[name].annotation
        if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
            raise InputError("invalid_parameter", f"Parameter {name!r} cannot be true or false.")
    try:
        parsed = model.model_validate(given)
    except ValidationError as error:
        raise InputError("invalid_parameter", _explain(error, given)) from None
    return {name: getattr(parsed, name) for name in given}


def suggest(name: str, known: Collection[str]) -> str:
    """A sentence that helps someone who typed `name` to find one of `known`."""
    close = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def plain(value: Any) -> Any:
    """A parameter as JSON holds it."""
    if isinstance(value, list | tuple):
        return [plain(member) for member in value]
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    return _listed(value)


def _listed(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _explain(error: ValidationError, given: Mapping[str, Any]) -> str:
    """One sentence for each bad parameter."""
    by_name = defaultdict(list)
    for complaint in error.errors():
        by_name[str(complaint["loc"][0])].append(complaint)
    return " ".join(
        f"Parameter {name!r} cannot be {given[name]!r:.80}: {explain(complaints)}."
        for name, complaints in by_name.items()
    )


def _manual(function: Callable[..., Any], model: type[BaseModel]) -> str:
    """The docstring, with each argument described before what is returned."""
    lines = ["Args:"]
    for name, mark in marked(function, object).items():
        field = model.model_fields.get(name)
        text = field.description if field else getattr(mark, "description", mark)
        if choices := field and _choices(field.annotation):
            text = f"{text} One of {', '.join(map(repr, choices))}."
        lines += textwrap.wrap(f"    {name}: {text}", 88, subsequent_indent=" " * 8)
    opening, heading, rest = (inspect.getdoc(function) or "").partition("Returns:")
    return "\n".join([opening.rstrip(), "", *lines, "", heading + rest]).strip()


def _choices(annotation: Any) -> list[str]:
    members = () if get_origin(annotation) is Annotated else get_args(annotation)
    nested = ([member] if isinstance(member, str) else _choices(member) for member in members)
    return list(dict.fromkeys(choice for choices in nested for choice in choices))
