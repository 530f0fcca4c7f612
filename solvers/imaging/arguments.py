"""The arguments that mean the same in every image solver."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat

from solvers.declaration import Input
from solvers.operators import interface


def _dtype_name(value: DTypeLike) -> object:
    return np.dtype(value).name if isinstance(value, type | np.dtype) else value


Data = Annotated[
    ArrayLike,
    Input(
        "A signal, image or stack, perhaps with channels. NaN and infinity are missing.", "image"
    ),
]
Psf = Annotated[
    ArrayLike | None,
    Input(
        "The point spread function, with its origin at index n // 2 on each axis: one for all "
        "channels, or one each. Without it there is no blur.",
        "companion",
    ),
]
ExplicitOperator = Annotated[
    Any, Input("In place of `psf`: an m-by-n matrix from the unknown to the data.", "operator")
]
Missing = Annotated[
    ArrayLike | None, Input("Non-zero marks the samples to ignore and fill in.", "companion")
]
SigmaMap = Annotated[
    ArrayLike | None, Input("The standard deviation of each sample's noise.", "companion")
]

ChannelAxis = int | tuple[int, ...] | None
PositivePerChannel = PositiveFloat | Sequence[PositiveFloat] | None
NonNegativePerChannel = NonNegativeFloat | Sequence[NonNegativeFloat] | None

Sigma = Annotated[
    NonNegativePerChannel,
    Field(description="The noise's standard deviation: one value, or one per channel."),
]
Strength = Annotated[
    float,
    Field(
        ge=1e-3,
        le=1e3,
        description="Scales the regularisation that is chosen automatically. Larger is smoother.",
    ),
]
Boundary = Annotated[
    interface.Boundary,
    Field(description="What lies beyond the frame. With `unknown`, it is estimated too."),
]
NormalizePsf = Annotated[bool, Field(description="Scale the PSF to sum 1, which keeps flux.")]
RecenterPsf = Annotated[
    bool, Field(description="Move the PSF, by whole samples, so that its centre is its origin.")
]
UnknownShape = Annotated[
    Sequence[Annotated[int, Field(gt=0)]] | None,
    Field(min_length=1, max_length=3, description="With `operator`: the unknown's shape, C order."),
]
Spacing = Annotated[
    Sequence[PositiveFloat] | None,
    Field(
        min_length=1,
        max_length=3,
        description="The sample spacing along each spatial axis. Only the ratios matter.",
    ),
]
MaxIter = Annotated[int, Field(ge=1, le=10**7, description="The most iterations to run.")]
Precision = Annotated[
    Literal["float32", "float64"],
    BeforeValidator(_dtype_name),
    Field(description="The precision of the work and the result. Sums are always in double."),
]
