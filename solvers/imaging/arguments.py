"""The arguments that mean the same in several solvers."""

from collections.abc import Sequence
from dataclasses import field
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from solvers import progress
from solvers.compute import layout
from solvers.declaration import Input, declared
from solvers.declaration.marks import Implied, InRecipe, PerChannel, Prepares, RulesOut
from solvers.estimation.noise.growth import NoiseFamily
from solvers.noise.model import NoiseCurve
from solvers.noise.spectrum import MOST_CORRELATION, Spectrum
from solvers.operators import interface
from solvers.psf import models
from solvers.selection.calibration import Floor, Transfer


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
        "The point spread function (PSF), centred at index n // 2 on each axis. Send one for all "
        "channels, or one for each. Without it, the data are taken to be sharp.",
        "companion",
    ),
    RulesOut("psf_model"),
]
FindablePsf = Annotated[
    ArrayLike | None,
    Input(
        "The point spread function (PSF), if you have it: an image of a bead or a star, or a "
        "computed one. Without it, the blur is found from the data.",
        "companion",
    ),
    RulesOut("psf_model"),
]
Missing = Annotated[
    ArrayLike | None,
    Input(
        "A mask of the same size as the data. Samples where it is not zero are ignored and filled "
        "in.",
        "companion",
    ),
]
Strength = Annotated[
    float,
    Field(
        ge=1e-3,
        le=1e3,
        description="Above 1 the result is smoother, and below 1 it is sharper and noisier.",
    ),
]
PositivePerChannel = Annotated[PositiveFloat | Sequence[PositiveFloat | None] | None, PerChannel()]
NonNegativePerChannel = Annotated[
    NonNegativeFloat | Sequence[NonNegativeFloat | None] | None, PerChannel()
]
REGULARISES = RulesOut("refine_psf", "sigma_map")
"""Whoever gives the regularisation has written the objective out, so nothing is added to it."""
DESCRIBES_NOISE = RulesOut("sigma_map")
Stretch = Annotated[float, Field(ge=0.02, le=8)]
Correlation = Annotated[float, Field(ge=0, le=MOST_CORRELATION)]
NoiseScale = Annotated[
    PositivePerChannel,
    REGULARISES,
    Field(
        description="The result treats this multiple of the noise as noise. Larger values give a "
        "smoother result. It normally follows from `strength`."
    ),
]
MaxIter = Annotated[
    int,
    Field(
        ge=1,
        le=10**7,
        description="The run stops after this many iterations, even if it has not converged.",
    ),
]
Precision = Annotated[
    Literal["float32", "float64"],
    BeforeValidator(_dtype_name),
    Field(description="The floating-point type of the calculation and of the result."),
]
ChannelAxis = Annotated[layout.ChannelAxis, "The axis or axes of `data` that are not spatial."]
Callback = Annotated[
    progress.Callback | None, "Gets a `Progress` at each step, and ends the run by returning true."
]
Recipe = Annotated[
    Any,
    "The `recipe` of an earlier result. Nothing that it fixes is chosen again, and an argument "
    "that you give beside it wins.",
]
NEEDED = InRecipe(None)
NoiseKind = Annotated[
    NoiseFamily | Sequence[NoiseFamily | None],
    PerChannel(),
    RulesOut("sigma_map", "noise_curve"),
    Field(
        description="The kind of noise. `gaussian` noise is equally strong everywhere, and "
        "`poisson` (photon) noise grows with the intensity."
    ),
]
Sigma = Annotated[
    NonNegativePerChannel,
    DESCRIBES_NOISE,
    Field(
        description="The standard deviation of the noise, in the units of the data. For photon "
        "noise, it is the value where there is no light."
    ),
]
Gain = Annotated[
    NonNegativePerChannel,
    RulesOut("sigma_map", "noise_curve"),
    Field(
        description="For photon noise, how much one detected photon adds to a sample. It is 1 if "
        "the data are counts."
    ),
]
Offset = Annotated[
    float | Sequence[float | None] | None,
    PerChannel(),
    Field(
        description="For photon noise, the value that the camera gives in the dark. It is kept in "
        "the result."
    ),
]
NoiseCorrelation = Annotated[
    Correlation | Sequence[Correlation | None] | None,
    PerChannel(),
    RulesOut("noise_spectrum"),
    Field(
        description="How strongly the noise of neighbouring pixels is correlated, as after "
        "resampling. 0 means that it is independent. It is a shorthand for `noise_spectrum`."
    ),
]
NoiseSpectrum = Annotated[
    Spectrum | Sequence[Spectrum | None] | None,
    PerChannel(),
    RulesOut("correlation"),
    Field(
        description="How the noise is spread over frequencies, directions and colours, with any "
        "stripes. It is normally measured, and can be copied from the report of an earlier job."
    ),
]
Curve = Annotated[
    NoiseCurve | Sequence[NoiseCurve | None] | None,
    PerChannel(),
    DESCRIBES_NOISE,
    Field(
        description="The size of the noise at several intensities, if it is neither even nor "
        "photon noise, as for speckle. It is normally measured."
    ),
]
Background = Annotated[
    float | Sequence[float] | None,
    PerChannel(),
    Field(description="A constant background, which is subtracted from the result."),
]
ExplicitOperator = Annotated[
    Any,
    Input(
        "A matrix that turns the unknown image into the data, as in tomography. It replaces "
        "`psf`, and has a row for each measurement and a column for each pixel.",
        "operator",
    ),
    NEEDED,
]
SigmaMap = Annotated[
    ArrayLike | None,
    Input("The standard deviation of each sample's noise.", "companion"),
    RulesOut("noise", "sigma", "gain", "offset", "noise_curve", "screen"),
    NEEDED,
]
PsfModel = Annotated[
    models.PsfModel | Sequence[models.PsfModel] | None,
    PerChannel(),
    BeforeValidator(_named_model),
    Prepares("psf"),
    RulesOut("psf"),
    Field(
        description='A model in place of a PSF file, such as {"type": "gaussian", "sigma": 2}. '
        'What you leave out is found from the data, and {"type": "auto"} finds the whole blur. '
        "A list gives one model for each channel."
    ),
]
Screening = bool | Literal["auto"] | None
FindablePsfModel = Annotated[PsfModel, Implied({"type": "auto"})]
Screen = Annotated[
    Screening | Sequence[Screening],
    PerChannel(),
    Field(
        description="Whether to ignore hot pixels and cosmic rays, and when deblurring also "
        "saturated areas and blank borders. Without a PSF, `auto` ignores only values far outside "
        "the range of the rest."
    ),
]
Boundary = Annotated[
    interface.Boundary,
    Field(
        description="What is assumed beyond the edges of the image. `unknown` suits real data, "
        "since it lets the scene continue and avoids ringing."
    ),
]
NormalizePsf = Annotated[
    bool,
    Field(
        description="Whether to scale the PSF so that it adds up to 1, which preserves the total "
        "flux."
    ),
]
RecenterPsf = Annotated[
    bool,
    Prepares("psf"),
    Field(
        description="Whether to move the PSF by whole pixels to the centre of its array, so that "
        "the result is not shifted."
    ),
]
UnknownShape = Annotated[
    Sequence[PositiveInt] | None,
    Field(
        min_length=1,
        max_length=3,
        description="The shape of the image that `operator` acts on. Its pixels are numbered row "
        "by row.",
    ),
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
_TOGETHER = (
    "Whether to restore channels, bands and time points together, so that what they share takes "
    "out noise and fills gaps. Channels that are unrelated are kept apart in any case."
)
TogetherInTask = Annotated[bool | Literal["auto"], Field(description=_TOGETHER)]
Together = Annotated[
    bool | Literal["auto"] | None,
    Field(description=f"{_TOGETHER} If it is left out, only colours and patches are shared."),
]
ColourAxis = Annotated[
    int | Literal["auto"] | None,
    "The channel axis that holds red, green and blue. `auto` takes a last axis of three for it.",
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
    noise_spectrum: NoiseSpectrum = None
    noise_curve: Curve = None
    background: Background = None
    screen: Screen = None
    together: Together = None
    dtype: Precision = "float32"
    channel_axis: ChannelAxis = None
    colour_axis: ColourAxis = "auto"
    time_axis: TimeAxis = None
    recipe: Recipe = None
    callback: Callback = None


@declared
class _Measured:
    data: Data = field(kw_only=False)
    psf: Psf = None
    operator: ExplicitOperator = None
    sigma_map: SigmaMap = None
    shape: UnknownShape = None


Sources = Annotated[
    bool | Literal["auto"],
    Field(
        description="Whether to fit points, such as stars or puncta, beside the extended light. "
        "They are listed in the output `sources`, and drawn back two samples wide. `auto` does so "
        "in images and stacks, except in sRGB photographs."
    ),
]


@declared
class PsfArguments:
    """What the task `deblur` takes too."""

    refine_psf: Annotated[bool | Literal["auto"], InRecipe(False)] = "auto"
    """Whether to clean a PSF that is an image of a bead, and to correct its width if the data
    contradict it. `auto` does so unless you set the regularisation yourself. With true, a PSF is
    also widened if the result would stay soft. Unless it is false, the points of `sources` refine
    its shape too."""
    recenter_psf: RecenterPsf = False
    psf_spacing: Annotated[Stretch | Sequence[Stretch] | None, Prepares("psf")] = None
    """The pixel size of the PSF divided by that of the data, such as 0.25 for a PSF that is sampled
    four times more finely. Give one value, or one for each axis."""
    transfer: Annotated[Transfer | Sequence[Transfer | None], PerChannel()] = "auto"
    """`linear` values are proportional to the light, and `srgb` values have the gamma curve of
    ordinary photographs. `auto` considers `srgb` only for 8-bit pictures."""


@declared
class BlurArguments(PsfArguments):
    """How the data were blurred."""

    psf: Psf = None
    psf_model: PsfModel = None
    psf_width: Annotated[
        Sequence[NonNegativeFloat] | Sequence[Sequence[NonNegativeFloat] | None] | None,
        PerChannel(of_lists=True),
        Prepares("psf"),
        Field(min_length=1),
    ] = None
    """The PSF is stretched to the width of a Gaussian with these standard deviations, in pixels
    along each axis. It serves to repeat an automatic correction."""
    psf_error: NonNegativePerChannel = None
    """How far the PSF misses the data, as a standard deviation in their units. The data are fitted
    no more closely than that. It is estimated unless you give `sigma`."""
    floor: Annotated[Floor | Sequence[Floor | None], PerChannel()] = "auto"
    """`local` estimates the smooth background under the objects and keeps the result above it,
    which prevents dark rings. `auto` does so for objects on a dark background."""
    light_factor: PositivePerChannel = None
    """Over a `floor`, the result's light is multiplied by this. A widefield `psf_model` has no
    natural scale, so under one it is chosen to give the result as much light as the data have."""
    sources: Sources = False
    boundary: Boundary = "unknown"
    normalize_psf: NormalizePsf = True
    spacing: Spacing = None


@declared
class DeconvolutionArguments(ImageArguments, BlurArguments, _Measured):
    """What every method that undoes a blur takes."""
