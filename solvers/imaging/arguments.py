"""The arguments that mean the same in several solvers."""

from collections.abc import Sequence
from dataclasses import field
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from solvers import layout, progress
from solvers.declaration import Input, declared
from solvers.noise.estimate import NoiseFamily
from solvers.noise.model import MOST_CORRELATION
from solvers.operators import interface
from solvers.psf import models
from solvers.tuning.calibration import Floor, Transfer


def _dtype_name(value: DTypeLike) -> object:
    return np.dtype(value).name if isinstance(value, type | np.dtype) else value


def _named_model(value: object) -> object:
    """A model's name stands for that model with nothing given."""
    if isinstance(value, list | tuple):
        return [_named_model(member) for member in value]
    return {"type": value} if isinstance(value, str) else value


def _no_text(value: object) -> object:
    if isinstance(value, str):
        raise ValueError(
            "it should be a list of numbers in the order Z, Y, X, such as [300, 130, 130]"
        )
    return value


Data = Annotated[
    ArrayLike,
    Input(
        "A signal, image or stack, perhaps with channels. NaN and infinite values are treated as "
        "missing samples.",
        "image",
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
FindablePsf = Annotated[
    ArrayLike | None,
    Input(
        "The point spread function (PSF), if you have it: an image of a bead or a star, or a "
        "computed one. Without it, the blur is found from the data.",
        "companion",
    ),
]
Missing = Annotated[
    ArrayLike | None, Input("Non-zero marks the samples to ignore and fill in.", "companion")
]
Strength = Annotated[
    float,
    Field(ge=1e-3, le=1e3, description="Scales the automatic regularisation. Larger is smoother."),
]
PositivePerChannel = PositiveFloat | Sequence[PositiveFloat | None] | None
NonNegativePerChannel = NonNegativeFloat | Sequence[NonNegativeFloat | None] | None
Stretch = Annotated[float, Field(ge=0.02, le=8)]
Correlation = Annotated[float, Field(ge=0, le=MOST_CORRELATION)]
NoiseScale = Annotated[
    PositivePerChannel,
    Field(description="The multiple of the noise to leave unfitted. `strength` sets it."),
]
MaxIter = Annotated[int, Field(ge=1, le=10**7, description="The most iterations to run.")]
Precision = Annotated[
    Literal["float32", "float64"],
    BeforeValidator(_dtype_name),
    Field(description="The precision of the work and the result. Sums are always in double."),
]
ChannelAxis = Annotated[layout.ChannelAxis, "The axis or axes of `data` that are not spatial."]
Callback = Annotated[
    progress.Callback | None, "Gets a `Progress` at each step, and ends the run by returning true."
]
NoiseKind = Annotated[
    NoiseFamily | Sequence[NoiseFamily | None],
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
    Correlation | Sequence[Correlation | None] | None,
    Field(description="The correlation of the noise between neighbours along Y or X."),
]
Background = Annotated[
    float | Sequence[float] | None,
    Field(description="A constant that was added to the data. It is taken off the result."),
]
ExplicitOperator = Annotated[
    Any, Input("In place of `psf`: an m-by-n matrix from the unknown to the data.", "operator")
]
SigmaMap = Annotated[
    ArrayLike | None, Input("The standard deviation of each sample's noise.", "companion")
]
PsfModel = Annotated[
    models.PsfModel | Sequence[models.PsfModel] | None,
    BeforeValidator(_named_model),
    Field(
        description='A model in place of a PSF file, such as {"type": "gaussian", "sigma": 2}. '
        'What you leave out is found from the data, and {"type": "auto"} finds the whole blur. '
        "A list gives one model for each channel."
    ),
]
Screening = bool | Literal["auto"] | None
Screen = Annotated[
    Screening | Sequence[Screening],
    Field(
        description="Leave out hot pixels and cosmic rays, and under a PSF also saturation and "
        "blank borders. With no PSF, `auto` leaves out only what lies far outside the scene's "
        "range."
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
    Sequence[PositiveInt] | None,
    Field(min_length=1, max_length=3, description="With `operator`: the unknown's shape, C order."),
]
Spacing = Annotated[
    Sequence[PositiveFloat] | None,
    Field(
        min_length=1,
        max_length=3,
        description="The voxel size along each spatial axis, in the order Z, Y, X.",
    ),
    BeforeValidator(_no_text),
]
TimeAxis = Annotated[int | None, "The channel axis that is time."]
ColourAxis = Annotated[
    int | Literal["auto"] | None,
    "The channel axis that holds red, green and blue. `auto` takes a last axis of three for it.",
]
RefinePsf = Annotated[
    bool | Literal["auto"],
    Field(
        description="Clean the PSF if it is an image of a bead, and correct its width where "
        "the data contradict it. `auto` does so unless you give the regularisation. True also "
        "widens a PSF that leaves the scene soft."
    ),
]
PsfSpacing = Annotated[
    Stretch | Sequence[Stretch] | None,
    Field(
        description="The size of the PSF's samples over that of the data's: one value, or one "
        "per axis."
    ),
]
Encoding = Annotated[
    Transfer | Sequence[Transfer | None],
    Field(
        description="How the samples encode light. `auto` considers `srgb` only for 8-bit pictures."
    ),
]


@declared
class ImageArguments:
    """What every method that restores images takes, apart from the images."""

    missing: Missing = None
    strength: Strength = 1.0
    noise: NoiseKind = "auto"
    sigma: Sigma = None
    gain: Gain = None
    offset: Offset = None
    correlation: NoiseCorrelation = None
    background: Background = None
    screen: Screen = None
    dtype: Precision = "float32"
    channel_axis: ChannelAxis = None
    colour_axis: ColourAxis = "auto"
    time_axis: TimeAxis = None
    callback: Callback = None


@declared
class _Measured:
    data: Data = field(kw_only=False)
    psf: Psf = None
    operator: ExplicitOperator = None
    sigma_map: SigmaMap = None
    shape: UnknownShape = None


@declared
class BlurArguments:
    """How the data were blurred."""

    psf: Psf = None
    psf_model: PsfModel = None
    refine_psf: RefinePsf = "auto"
    psf_spacing: PsfSpacing = None
    psf_width: Annotated[
        Sequence[NonNegativeFloat] | Sequence[Sequence[NonNegativeFloat] | None] | None,
        Field(
            min_length=1,
            description="Stretch the PSF until it is as wide as a Gaussian with this sigma along "
            "each axis, in samples.",
        ),
    ] = None
    transfer: Encoding = "auto"
    floor: Annotated[
        Floor | Sequence[Floor | None],
        Field(
            description="`local` finds the smooth background under the objects, and keeps the "
            "result above it. `auto` does so where the data support that."
        ),
    ] = "auto"
    boundary: Boundary = "unknown"
    normalize_psf: NormalizePsf = True
    recenter_psf: RecenterPsf = False
    spacing: Spacing = None


@declared
class DeconvolutionArguments(ImageArguments, BlurArguments, _Measured):
    """What every method that undoes a blur takes."""
