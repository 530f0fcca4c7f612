"""The arguments of `max_entropy`."""

from typing import Annotated

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.declaration import Input, declared
from solvers.imaging import arguments as shared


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
        Input("A positive image to stay close to, in place of a flat one.", "companion"),
    ] = None
    noise_scale: shared.NoiseScale = None
    multiplier: Annotated[
        shared.PositivePerChannel,
        Field(
            description="End the path at this lambda, and not where Q is m / 2. Larger fits more "
            "closely."
        ),
    ] = None
    total: Annotated[
        shared.PositivePerChannel, Field(description="The sum that the result must have.")
    ] = None
    max_iter: shared.MaxIter = 100
    tol: Annotated[
        float, Field(gt=0, lt=1, description="Stop when Q is within this share of m / 2.")
    ] = 0.01
