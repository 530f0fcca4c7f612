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
from solvers.declaration.marks import FollowsStrength, Prepares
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


@declared
class SpectraArguments:
    """What the task `unmix` takes too."""

    missing: shared.Missing = None
    components: Annotated[PositiveInt | Literal["auto"] | None, Prepares("basis")] = None
    """How many spectra to find in the cube, or to pick from a large `basis`. `auto` counts them in
    the data."""
    background: FiniteFloat = 0.0
    """A constant that is subtracted from every band first, such as the camera's offset."""
    light: Literal["auto", "emitted", "absorbed"] = "auto"
    """Whether the materials emit or reflect light, or absorb it as stains do. Absorbers are unmixed
    in -ln(data / white), and their spectra are absorbances."""
    white: PositiveFloat | Sequence[PositiveFloat] | None = None
    """For absorbed light, the value of a blank field: one, or one for each band. By default it is
    that of the brightest pixels."""
    wavelengths: Annotated[Sequence[FiniteFloat] | None, Field(min_length=1)] = None
    """The centre of each band, if the cube's file does not state it."""
    basis_wavelengths: Annotated[
        Sequence[FiniteFloat] | None, Field(min_length=1), Prepares("basis")
    ] = None
    """The wavelength of each row of `basis`, if its file does not state it."""
    band_widths: Sequence[NonNegativeFloat] | None = None
    """Each band's full width at half maximum, in the unit of `wavelengths`."""
    constraint: ConstraintName = "nonnegative"
    """What the abundances must meet. `simplex` makes them non-negative with a sum of 1. `scaled`
    does too, but lets each pixel be brighter or darker, as in shade."""


@declared
class GmrfAdmmArguments(SpectraArguments):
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
    spectra: Annotated[Sequence[NonNegativeInt] | None, Field(min_length=1), Prepares("basis")] = (
        None
    )
    """Use only these spectra of `basis`, counting from 0."""
    bounds: Bounds = None
    l1: Annotated[float, Field(ge=0)] = 0.0
    """The weight of a penalty on the sum of the abundances' absolute values. Larger values leave
    fewer materials in a pixel."""
    sigma: Annotated[float | None, Field(ge=0)] = None
    """The noise's standard deviation."""
    band_noise: Sequence[PositiveFloat] | Literal["auto", "equal"] = "auto"
    """The noise of each band as a multiple of `sigma`. `auto` measures it, unless `sigma` or
    `weight` is given."""
    weight: Annotated[NonNegativeFloat | Sequence[NonNegativeFloat] | None, FollowsStrength(1)] = (
        None
    )
    """The regularisation weight: one value, or one for each component. Larger values give smoother
    maps."""
    strength: shared.Strength = 1.0
    stencils: Sequence[Stencil] | Stencil | None = None
    """The weights with which its neighbours predict a pixel, as a grid of odd size with 0 in the
    centre. Give one grid, or one for each component."""
    stencil_size: Literal[3, 5, 7] = 3
    """The side of the stencils in pixels, if they are estimated from the data."""
    boundary: Edges = "reflect"
    """Whether the maps are mirrored (`reflect`) or repeated (`periodic`) beyond their edges."""
    gamma: Annotated[float | None, Field(gt=0)] = None
    """The penalty parameter that ADMM starts with. It affects the speed, but not the result."""
    adapt_gamma: bool = True
    """Whether to adjust `gamma` during the run, which usually converges sooner."""
    max_iter: shared.MaxIter = 1000
    tol: Annotated[float, Field(ge=0)] = 1e-4
    """The run stops when the relative primal and dual residuals of ADMM are both below this."""
    dtype: shared.Precision = "float32"
    channel_axis: shared.ChannelAxis = None
    recipe: shared.Recipe = None
    callback: shared.Callback = None
