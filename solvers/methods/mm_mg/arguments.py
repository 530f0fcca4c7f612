"""The arguments of `mm_mg`."""

from collections.abc import Sequence
from typing import Annotated, Literal

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.declaration import Input, declared
from solvers.declaration.marks import FollowsStrength, PerChannel
from solvers.imaging import arguments as shared
from solvers.priors.bounds import Bounds
from solvers.priors.penalty import Transform
from solvers.priors.potentials import Potential


@declared
class PriorArguments:
    """The penalty, which MOCOD also takes for its first estimate under a blur."""

    weight: Annotated[shared.NonNegativePerChannel, shared.REGULARISES, FollowsStrength(1)] = None
    """MM-MG's regularisation weight, which is lambda in its paper. Larger values give a smoother
    result."""
    delta: shared.PositivePerChannel = None
    """Differences between pixels that are larger than this are kept as edges, and smaller ones are
    smoothed as noise."""
    potential: Annotated[Potential | Sequence[Potential | None] | None, PerChannel()] = None
    """The function that penalises differences between pixels. `hyperbolic` is like total variation
    and is convex. The others keep more contrast at edges."""
    transform: Annotated[Transform | Sequence[Transform | None] | None, PerChannel()] = None
    """What is penalised: first differences (`gradient`, `isotropic`), also second differences
    (`hessian`), or local cosine coefficients (`frame`), which keep texture."""
    light_unit: shared.PositivePerChannel = None
    """Over a `floor` under Gaussian noise, the penalty is on the root of the light in this unit, as
    under photon noise it is on the root of the count."""


@declared
class MmMgArguments(PriorArguments, shared.DeconvolutionArguments):
    """Deblur, denoise or fill in an image, keeping its edges.

    With H the blur, y the data, V_c the differences that `transform` names and psi the
    `potential`, this minimises

        F(x) = |Hx - y|^2 + weight * sum_c psi(|V_c x|) + ridge^2 |x|^2

    by a majorize-minimize memory gradient method. Under poisson noise the misfit is the deviance,
    and the penalty is on the root of x. A parameter that is None is chosen from the data.

    Returns:
        A `Result`. Its `result` has the data's shape (with `operator`, the unknown's) and units,
        and its `history` has the cost at each iteration, which never rises.

    Example:
        >>> from solvers import mm_mg, scenes
        >>> psf = scenes.camera_shake(15)
        >>> blurred, truth = scenes.photograph(scenes.leaves(128), psf, sigma=2)
        >>> sharp = mm_mg(blurred, psf=psf).result
        >>> bool((sharp - truth).std() < (blurred - truth).std() / 2)
        True

    Reference:
        Chouzenoux, Pesquet, Talbot and Jezierska, "A memory gradient algorithm for l2-l0
        regularization with applications to image restoration", ICIP 2011.
    """

    start: Annotated[
        ArrayLike | None,
        Input("An image to start the iteration from. It has the shape of the result.", "companion"),
    ] = None
    colour: Literal["auto", "joint", "apart"] = "auto"
    """`joint` restores a colour picture as its brightness and two colour differences. Values for
    each channel then refer to those three. `auto` does so if the noise is Gaussian and you have not
    set the regularisation."""
    fidelity: Literal["quadratic", "huber"] = "quadratic"
    """How the distance from the data is measured. `quadratic` is least squares, and `huber` is less
    disturbed by outliers such as hot pixels."""
    huber_delta: shared.PositivePerChannel = None
    """With `huber`, a residual that is larger than this counts as an outlier."""
    ridge: Annotated[float, Field(ge=0, le=1e15)] = 0.0
    """The weight of a further penalty that pulls the result towards zero. It is tau in the paper,
    and enters the cost squared."""
    bounds: Bounds = None
    inner_iter: Annotated[int, Field(ge=1, le=100)] = 1
    """How many times the step length is refined in each iteration. It is J in the paper."""
    max_iter: shared.MaxIter = 1000
    tol: Annotated[float | None, Field(ge=0)] = None
    """The run stops when the gradient of the cost has fallen to this fraction of the gradient of
    the data term alone."""
