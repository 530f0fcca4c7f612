"""The arguments of `gmrf_admm`."""

from collections.abc import Sequence
from dataclasses import field
from typing import Annotated, Literal

from numpy.typing import ArrayLike
from pydantic import (
    Field,
    FiniteFloat,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

from solvers.declaration import Input, declared
from solvers.imaging import arguments as shared
from solvers.methods.gmrf_admm.cube import find_bands
from solvers.priors.bounds import Bounds
from solvers.priors.markov import Edges

ConstraintName = Literal["none", "nonnegative", "box", "simplex", "scaled"]
Stencil = Sequence[Sequence[float]]
Cube = Annotated[
    ArrayLike,
    Input(
        "A cube with one image for each band or channel. NaN and infinite values are treated as "
        "missing samples.",
        "image",
        find_channel_axis=lambda shapes: find_bands(
            shapes["data"], shapes.get("wavelengths") or shapes.get("basis")
        ),
    ),
]
Basis = Annotated[
    ArrayLike | None,
    Input(
        "Known spectra, bands by components. Without them, they are found in the cube.", "matrix"
    ),
]
Components = Annotated[
    PositiveInt | Literal["auto"] | None,
    Field(
        description="How many spectra to find in the cube, or to pick from a large `basis`. `auto` "
        "counts them in the data."
    ),
]
Constraint = Annotated[
    ConstraintName,
    Field(
        description="What the abundances must meet. `simplex` makes them non-negative with a sum "
        "of 1. `scaled` does too, but lets each pixel be brighter or darker, as in shade."
    ),
]
Background = Annotated[
    FiniteFloat,
    Field(
        description="A constant that is subtracted from every band first, such as the camera's "
        "offset."
    ),
]
Wavelengths = Annotated[
    Sequence[FiniteFloat] | None,
    Field(
        min_length=1, description="The centre of each band, if the cube's file does not state it."
    ),
]
BasisWavelengths = Annotated[
    Sequence[FiniteFloat] | None,
    Field(
        min_length=1,
        description="The wavelength of each row of `basis`, if its file does not state it.",
    ),
]
BandWidths = Annotated[
    Sequence[NonNegativeFloat] | None,
    Field(description="Each band's full width at half maximum, in the unit of `wavelengths`."),
]


@declared
class GmrfAdmmArguments:
    """Unmix a multichannel cube into clean abundance maps, of known spectra or of its own.

    With Y the cube, W the basis, h_i the map of component i and Q_i its stencil, this minimises

        F(H) = |Y - WH|^2 / 2 + sum_i weight_i |h_i - Q_i h_i|^2 / 2 + g(H)

    where g is the `constraint` plus `l1` times the l1 norm, by Algorithm 2 of the paper. The band
    axis is the one that fits the basis, unless `channel_axis` names it. Without a basis, the
    spectra are found first. With wavelengths on both sides, the basis is resampled to the bands.

    Returns:
        A `Result`. Its `result` has the cube's layout, with components where the bands were, and
        its output `residual` is each pixel's root-mean-square misfit over its bands. The output
        `basis` has the spectra that were used.

    Example:
        >>> from solvers import gmrf_admm, scenes
        >>> maps = [scenes.leaves(64, seed) / 255 for seed in range(3)]
        >>> cube = scenes.mixture(scenes.dye_spectra(), maps, decibels=25)
        >>> gmrf_admm(cube, basis=scenes.dye_spectra()).result.shape
        (3, 64, 64)

    Reference:
        Wei, Chouzenoux, Tourneret and Pesquet, "A fast algorithm based on a Sylvester-like
        equation for LS regression with GMRF prior".
    """

    data: Cube = field(kw_only=False)
    basis: Basis = None
    missing: shared.Missing = None
    components: Components = None
    spectra: Annotated[
        Sequence[NonNegativeInt] | None,
        Field(min_length=1, description="Use only these spectra of `basis`, counting from 0."),
    ] = None
    background: Background = 0.0
    wavelengths: Wavelengths = None
    basis_wavelengths: BasisWavelengths = None
    band_widths: BandWidths = None
    constraint: Constraint = "nonnegative"
    bounds: Bounds = None
    l1: Annotated[
        float,
        Field(
            ge=0,
            description="The weight of a penalty on the sum of the abundances' absolute values. "
            "Larger values leave fewer materials in a pixel.",
        ),
    ] = 0.0
    sigma: Annotated[float | None, Field(ge=0, description="The noise's standard deviation.")] = (
        None
    )
    band_noise: Annotated[
        Sequence[PositiveFloat] | Literal["auto", "equal"],
        Field(
            description="The noise of each band as a multiple of `sigma`. `auto` measures it, "
            "unless `sigma` or `weight` is given."
        ),
    ] = "auto"
    weight: Annotated[
        NonNegativeFloat | Sequence[NonNegativeFloat] | None,
        Field(
            description="The regularisation weight: one value, or one for each component. Larger "
            "values give smoother maps."
        ),
    ] = None
    strength: shared.Strength = 1.0
    stencils: Annotated[
        Sequence[Stencil] | Stencil | None,
        Field(
            description="The weights with which its neighbours predict a pixel, as a grid of odd "
            "size with 0 in the centre. Give one grid, or one for each component."
        ),
    ] = None
    stencil_size: Annotated[
        Literal[3, 5, 7],
        Field(
            description="The side of the stencils in pixels, if they are estimated from the data."
        ),
    ] = 3
    boundary: Annotated[
        Edges,
        Field(
            description="Whether the maps are mirrored (`reflect`) or repeated (`periodic`) "
            "beyond their edges."
        ),
    ] = "reflect"
    gamma: Annotated[
        float | None,
        Field(
            gt=0,
            description="The penalty parameter that ADMM starts with. It affects the speed, but "
            "not the result.",
        ),
    ] = None
    adapt_gamma: Annotated[
        bool,
        Field(
            description="Whether to adjust `gamma` during the run, which usually converges sooner."
        ),
    ] = True
    max_iter: shared.MaxIter = 1000
    tol: Annotated[
        float,
        Field(
            ge=0,
            description="The run stops when the relative primal and dual residuals of ADMM are "
            "both below this.",
        ),
    ] = 1e-4
    dtype: shared.Precision = "float32"
    channel_axis: shared.ChannelAxis = None
    callback: shared.Callback = None
