"""The arguments of `mm_mg`."""

from collections.abc import Sequence
from typing import Annotated, Literal

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.bounds import Bounds
from solvers.declaration import Input, declared
from solvers.imaging import arguments as shared
from solvers.priors.penalty import Transform
from solvers.priors.potentials import Potential


@declared
class MmMgArguments(shared.DeconvolutionArguments):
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
        ArrayLike | None, Input("A first guess, shaped like the result.", "companion")
    ] = None
    weight: Annotated[
        shared.NonNegativePerChannel,
        Field(description="How much the penalty counts; larger is smoother. The paper's lambda."),
    ] = None
    delta: Annotated[
        shared.PositivePerChannel,
        Field(description="The size of difference beyond which the potential keeps an edge."),
    ] = None
    potential: Annotated[
        Potential | Sequence[Potential | None] | None,
        Field(description="The penalty on each difference. Only `hyperbolic` is convex."),
    ] = None
    transform: Annotated[
        Transform | Sequence[Transform | None] | None,
        Field(description="The differences that the potential is applied to."),
    ] = None
    colour: Annotated[
        Literal["auto", "joint", "apart"],
        Field(
            description="`joint` restores a picture as brightness and two colour differences, to "
            "which values for each channel then refer. `auto` does so where you leave the prior "
            "open and the noise is Gaussian."
        ),
    ] = "auto"
    fidelity: Annotated[
        Literal["quadratic", "huber"],
        Field(description="The misfit. `huber` resists outliers such as hot pixels."),
    ] = "quadratic"
    huber_delta: Annotated[
        shared.PositivePerChannel,
        Field(description="The residual beyond which the `huber` misfit grows only linearly."),
    ] = None
    ridge: Annotated[
        float, Field(ge=0, le=1e15, description="Adds ridge^2 |x|^2 to the cost. The paper's tau.")
    ] = 0.0
    bounds: Bounds = None
    inner_iter: Annotated[
        int, Field(ge=1, le=100, description="Majorants minimised per iteration. The paper's J.")
    ] = 1
    max_iter: shared.MaxIter = 1000
    tol: Annotated[
        float | None,
        Field(ge=0, description="Stop when the gradient is this small beside its data term."),
    ] = None
