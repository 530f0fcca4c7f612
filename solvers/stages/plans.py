"""What planning decides, in a form that another process can read whole or not at all."""

import contextlib
import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from pydantic import TypeAdapter

from solvers.result import Array

PLAN_TYPES: dict[str, type["Plan"]] = {}
"""Each kind of plan by its name, for a process that is to read one."""


class UnreadablePlan(Exception):
    """A stored plan is that of another release. The remedy is to plan again."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Everything that was decided from the data for one part of a job, as plain data.

    Each method adds its own fields. `chosen` is the public face: the values that the user left
    open, under the names of their parameters.
    """

    chosen: dict[str, Any]

    @property
    def calibrations(self) -> Sequence[Any]:
        """Those of the channels that it covers, if it is for an image."""
        return ()

    @property
    def psf(self) -> Array | None:
        """The PSF, if the plan holds one."""
        return None

    def __init_subclass__(cls) -> None:
        PLAN_TYPES[cls.__name__] = cls

    def to_json(self) -> bytes:
        return self._adapter().dump_json(self)

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        """The plan that `text` holds, if this class has exactly its fields, at every depth."""
        with contextlib.suppress(ValueError):
            plan: Self = cls._adapter().validate_json(text)
            if json.loads(plan.to_json()) == json.loads(text):
                return plan
        raise UnreadablePlan(f"This is not a whole {cls.__name__} as this release has it.")

    @classmethod
    @functools.cache
    def _adapter(cls) -> TypeAdapter[Any]:
        return TypeAdapter(cls)
