"""What the PSF models have in common."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from solvers.compute import allowance
from solvers.result import Array, Shape

SHORTEST, LONGEST = 0.01, 500.0
Length = Annotated[float, Field(ge=SHORTEST, le=LONGEST)]

SUBSAMPLES = 5
"""How many points are averaged along each side of a sample. It was set by trial."""


class Model(BaseModel):
    """A PSF described by a few numbers, some of which may be left for the data to decide."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    @property
    def is_open(self) -> bool:
        """Whether the data are needed before it can be rendered."""
        return False

    @property
    def has_defaults(self) -> bool:
        """Whether a member was left at a default, which the data may overrule."""
        return False

    def render(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        """The PSF for data of this spatial `shape`, at any scale. An open model has none."""
        raise NotImplementedError

    def fill(self, shape: Shape, spacing: Sequence[float] | None) -> Array:
        """The PSF for an array of this `shape`, as far as it is worth following in that."""
        return self.render(tuple(n // 2 + 1 for n in shape), spacing)

    def describe(self) -> str:
        """The blur in a user's words, such as "a defocus of radius 4 pixels"."""
        raise NotImplementedError

    def members(self) -> dict[str, Any]:
        """The value of `psf_model` that stands for it."""
        return self.model_dump(mode="json", exclude_none=True)


def radial(
    profile: Callable[[Array], Array], reach: float, shape: Shape, steps: Sequence[float] = (1, 1)
) -> Array:
    """A round PSF over the last two axes, `reach` samples out or as far as the image goes."""
    fine = SUBSAMPLES if reach < 100 else 1
    counts = [2 * min(math.ceil(reach), n - 1, 1024) + 1 for n in (1, *shape)[-2:]]
    allowance.borrow(48 * math.prod(counts) * fine**2)
    y, x = (
        (np.arange(n * fine) - n * fine // 2) * s / fine for n, s in zip(counts, steps, strict=True)
    )
    psf = profile(np.hypot(y[:, None], x)).reshape(counts[0], fine, counts[1], fine)
    return np.asarray(psf.mean(axis=(1, 3)).reshape((1, *counts)[-len(shape) :]))
