"""What every solver returns."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solvers.errors import NumericalError

Array = NDArray[Any]
Shape = tuple[int, ...]

_MOST_NAMED = 4
NOT_FINITE = "The result is not finite. Look for extreme values in the inputs and parameters."


@dataclass(frozen=True)
class Notice:
    """Something the user should know about a run: a stable code and a sentence.

    Attributes:
        is_local: It names a place in the data.
        parts: The channels or measurements that it begins by naming, counted from 0.
    """

    code: str
    message: str
    is_local: bool = field(default=False, repr=False, compare=False)
    parts: tuple[int, ...] = field(default=(), repr=False, compare=False)

    def about(self, parts: Sequence[int], name: Callable[[int], str] = str) -> "Notice":
        """The same notice for these `parts`; or with none, for the data as a whole."""
        text = self.message.partition(": ")[2] if self.parts else self.message
        listed = [name(part).replace(":", " ") for part in parts[:_MOST_NAMED]]
        listed += [f"{len(parts) - _MOST_NAMED:,} more"] * (len(parts) > _MOST_NAMED)
        where = " and ".join(filter(None, (", ".join(listed[:-1]), *listed[-1:])))
        return replace(self, message=f"In {where}: {text}" if parts else text, parts=tuple(parts))

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run, in the units of its input.

    Attributes:
        outputs: Every named array. `result` and `history` are always there.
        columns: The column names of each output that is a table.
        converged: Whether the stopping rule was met.
        stop_reason: Why the run ended, such as `tolerance`, `max_iter` or `callback`.
        iterations: Steps taken; with several channels, the most that any took.
        chosen: Each value picked from the data, under its parameter's name. Passing these back
            reproduces the result.
        metrics: Figures that describe the result.
        warnings: What the user should know before trusting it.
        solver: The method that ran, if that is not the function that was called, as with a task.
            `chosen` holds parameters of that method.
        reason: In that case, a sentence that says why.
    """

    outputs: Mapping[str, Array]
    columns: Mapping[str, tuple[str, ...]]
    converged: bool
    stop_reason: str
    iterations: int
    chosen: Mapping[str, Any]
    metrics: Mapping[str, Any]
    warnings: tuple[Notice, ...]
    solver: str | None = None
    reason: str | None = None
    _write_recipe: Callable[[], dict[str, Any]] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not np.isfinite(self.result).all():
            raise NumericalError("not_finite", NOT_FINITE)

    def with_outputs(self, outputs: Mapping[str, Any]) -> "Result":
        """A copy with these outputs replaced. They are not checked, and so may have gaps."""
        return self._with("outputs", {**self.outputs, **outputs})

    def with_warnings(self, notices: Iterable[Notice]) -> "Result":
        return self._with("warnings", (*notices, *self.warnings))

    def with_recipe(self, write: Callable[[], dict[str, Any]]) -> "Result":
        """A large PSF is slow to write out, so that waits until the recipe is asked for."""
        return self._with("_write_recipe", write)

    def _with(self, name: str, value: object) -> "Result":
        object.__setattr__(other := copy.copy(self), name, value)
        return other

    @property
    def result(self) -> Array:
        """The main output."""
        return self.outputs["result"]

    @property
    def recipe(self) -> dict[str, Any] | None:
        """A JSON document. Given as `recipe`, it treats other data as these were treated."""
        return self._write_recipe() if self._write_recipe else None

    @property
    def history(self) -> dict[str, Array]:
        """The `history` table, by column name."""
        return dict(zip(self.columns["history"], self.outputs["history"].T, strict=True))


def iteration_limit(max_iter: int) -> Notice:
    """The warning for a run that ended at `max_iter`."""
    message = f"The run had not converged after {max_iter} iterations. Raise max_iter or tol."
    return Notice("max_iter", message)
