"""What an argument declares of itself in its annotation, so that no list of names is kept."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

Mark = TypeVar("Mark")


@dataclass(frozen=True)
class Input:
    """Marks an argument as an array.

    Attributes:
        kind: `image` has spatial axes and perhaps channels. `companion` is laid out like the image
            or like one of its channels: a mask, a PSF, a first guess. `matrix` has no image axes.
            `operator` is a matrix that may be sparse.
        find_channel_axis: Given the shape of every input and of every parameter that is a list,
            says which of this one's axes is its channels.
        repeatable: The argument is a list. The service names later members NAME-2, NAME-3 and so
            on.
    """

    description: str
    kind: Literal["image", "companion", "matrix", "operator"]
    find_channel_axis: Callable[[Mapping[str, tuple[int, ...]]], int] | None = None
    repeatable: bool = False


@dataclass(frozen=True)
class PerChannel:
    """Marks a parameter that may be a list with a value for each channel, or each measurement.

    Attributes:
        of_lists: One channel's value is itself a list of numbers.
    """

    of_lists: bool = False

    def is_list(self, value: object) -> bool:
        if not isinstance(value, list | tuple):
            return False
        return not (self.of_lists and all(isinstance(entry, int | float) for entry in value))


class RulesOut:
    """Where this argument is given, those `names` apply only if the user gives them too."""

    def __init__(self, *names: str) -> None:
        self.names = names


@dataclass(frozen=True)
class Implied:
    """The value of a parameter that is neither given nor ruled out."""

    value: Any


@dataclass(frozen=True)
class InRecipe:
    """What a recipe holds in place of this argument. For an input, None asks for it to be sent.

    Attributes:
        if_chosen: Only a value that came from the data is replaced.
    """

    value: Any
    if_chosen: bool = False


@dataclass(frozen=True)
class Prepares:
    """The parameter says what to make of an `input`, and a recipe holds that input ready made."""

    input: str


@dataclass(frozen=True)
class FollowsStrength:
    """The chosen value is proportional to this power of `strength`."""

    power: float


@functools.cache
def marked(function: Callable[..., Any], kind: type[Mark]) -> dict[str, Mark]:
    """The arguments whose annotation holds a `kind`, in the signature's order."""
    return {
        name: mark
        for name, argument in inspect.signature(inspect.unwrap(function)).parameters.items()
        for mark in getattr(argument.annotation, "__metadata__", ())
        if isinstance(mark, kind)
    }


def ruled_out(function: Callable[..., Any], given: Mapping[str, Any]) -> set[str]:
    rules = marked(function, RulesOut).items()
    return {other for name, rule in rules if given.get(name) is not None for other in rule.names}


def implied(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: mark.value
        for name, mark in marked(function, Implied).items()
        if given.get(name) is None and name not in ruled_out(function, given)
    }
