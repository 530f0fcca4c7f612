"""The arguments of `max_entropy`."""

from collections.abc import Sequence
from typing import Annotated, Literal

from numpy.typing import ArrayLike
from pydantic import Field, PositiveFloat

from solvers.declaration import Input, declared
from solvers.declaration.marks import FollowsStrength, InRecipe, PerChannel
from solvers.imaging import arguments as shared

# The image changes fast with the misfit, so twice the strength asks for 7 % more residual.
STRENGTH_POWER = 0.1
Total = PositiveFloat | Literal["data"] | None


@declared
class MaxEntropyArguments(shared.DeconvolutionArguments):
    """Find the positive image of greatest entropy that fits the data.

    With A the blur and d the m samples seen, this maximises

        -sum f log(f / model) + mu sum f   subject to   Q(f) = sum((Af - d)^2 / sigma^2) / 2 = m / 2

    over f > 0. It follows the maximisers of the Lagrangian from the flat image, at lambda = 0,
    until Q has fallen to m / 2. Mu is that of the flat image which fits best, or else the one that
    gives `total`. A parameter that is None is chosen from the data.

    Returns:
        A `Result`. Its `result` has the data's shape (with `operator`, the unknown's) and units,
        and its `history` has lambda, Q and the entropy at each step of the path.

    Example:
        >>> from solvers import max_entropy, scenes
        >>> psf = scenes.gaussian(13, 1.5)
        >>> blurred, truth = scenes.photograph(scenes.stars(96), psf, sigma=1)
        >>> bool(max_entropy(blurred, psf=psf).result.max() > 5 * blurred.max())
        True

    Reference:
        Zhuang, Ostevold and Haralick, "A differential equation approach to maximum entropy image
        reconstruction", IEEE Trans. ASSP, 1987.
    """

    default_model: Annotated[
        ArrayLike | None,
        Input(
            "A positive image that the result follows wherever the data say little. By default it "
            "is flat.",
            "companion",
        ),
        shared.NEEDED,
    ] = None
    noise_scale: Annotated[shared.NoiseScale, FollowsStrength(STRENGTH_POWER)] = None
    multiplier: Annotated[
        shared.PositivePerChannel, shared.REGULARISES, FollowsStrength(2 * STRENGTH_POWER - 1)
    ] = None
    """The weight of the data against the entropy, which is lambda in the paper. Larger values fit
    the data more closely. If you give it, the fit need not match the noise."""
    total: Annotated[Total | Sequence[Total], PerChannel(), InRecipe("data", if_chosen=True)] = None
    """The total flux that the result must have. With `data`, it is that of the data."""
    max_iter: shared.MaxIter = 100
    tol: Annotated[float, Field(gt=0, lt=1)] = 0.01
    """The run stops when the reduced chi-square is within this distance of 1."""
