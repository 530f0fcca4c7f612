"""The arguments that mean the same in every image solver."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat

from solvers.declaration import Input
from solvers.imaging import optics
from solvers.noise.estimate import Kind
from solvers.noise.model import MOST_CORRELATION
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
PositivePerChannel = PositiveFloat | Sequence[PositiveFloat | None] | None
NonNegativePerChannel = NonNegativeFloat | Sequence[NonNegativeFloat | None] | None

Correlation = Annotated[float, Field(ge=0, le=MOST_CORRELATION)]

NoiseKind = Annotated[
    Kind | Sequence[Kind],
    Field(description="`gaussian` noise is the same everywhere; `poisson` grows with intensity."),
]
Sigma = Annotated[
    NonNegativePerChannel,
    Field(description="The noise's standard deviation. For poisson noise, that in the dark."),
]
Gain = Annotated[
    NonNegativePerChannel,
    Field(description="For poisson noise: what one photon adds to a sample. 1 for counts."),
]
Offset = Annotated[
    float | Sequence[float | None] | None,
    Field(description="For poisson noise: the level of darkness. It stays in the result."),
]
NoiseCorrelation = Annotated[
    Correlation | Sequence[Correlation] | None,
    Field(description="The correlation of the noise between neighbours along Y or X."),
]
Background = Annotated[
    float | Sequence[float] | None,
    Field(description="A constant that was added to the data. It is taken off the result."),
]
NoiseScale = Annotated[
    PositivePerChannel,
    Field(description="The multiple of the noise to leave unfitted. `strength` sets it."),
]
PsfModel = Annotated[
    optics.PsfModel | None,
    Field(
        description='A model, if you have no PSF file, such as {"type": "gaussian", "sigma": 2}.'
    ),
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
Screen = Annotated[
    bool | Sequence[bool | None] | None,
    Field(description="Under a PSF, leave out hot pixels, saturation and blank borders."),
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
        description="The voxel size along each spatial axis, in any one unit.",
    ),
]
MaxIter = Annotated[int, Field(ge=1, le=10**7, description="The most iterations to run.")]
Precision = Annotated[
    Literal["float32", "float64"],
    BeforeValidator(_dtype_name),
    Field(description="The precision of the work and the result. Sums are always in double."),
]
