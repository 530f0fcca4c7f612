"""The arguments of `mocod`."""

from collections.abc import Iterable, Sequence
from dataclasses import field, fields
from typing import Annotated, Any, Literal

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.declaration import Input, declared
from solvers.declaration.marks import FollowsStrength, InRecipe
from solvers.imaging import arguments as shared
from solvers.methods.mm_mg.arguments import PriorArguments
from solvers.priors.coefficients import Mixture
from solvers.result import Array, Notice

# A safeguard on the memory of the Gram matrix.
MOST_ATOMS = 8192


@declared
class _Inputs:
    data: Annotated[
        ArrayLike | None,
        Input(
            "An image or a stack to restore. NaN and infinite values are treated as missing "
            "samples.",
            "image",
        ),
    ] = field(default=None, kw_only=False)
    signals: Annotated[
        ArrayLike | None,
        Input(
            "A matrix with one signal in each column, which you send in place of `data`. NaN "
            "values are treated as missing samples.",
            "matrix",
        ),
    ] = None
    dictionary: Annotated[
        ArrayLike | None,
        Input(
            "A dictionary with one atom (an elementary pattern) in each column. It is the start "
            "of learning, or is used as it is if `learn` is false.",
            "matrix",
        ),
    ] = None
    training: Annotated[
        Sequence[ArrayLike] | Array | None,
        Input("Further images to learn from, laid out like `data`.", "image", repeatable=True),
    ] = None


@declared
class MocodArguments(PriorArguments, shared.ImageArguments, shared.BlurArguments, _Inputs):
    """Learn an incoherent dictionary, and denoise, fill in or deblur an image.

    With X the signals or the image's patches, D the dictionary and A the codes, this minimises

        F(D, A) = |X - DA|^2 + tau sum log(|a| + beta) + zeta |D'D - I|^2 + eta sum (|d_k|^2 - 1)^2

    where tau = 2 sigma^2 (kappa + 1), by alternating between D and A. It then codes every signal
    or patch over the dictionary, whose atoms it has scaled to norm 1. An image is then refined
    by the statistics of groups of similar patches. Under a `psf` or a `psf_model`, the result of
    `mm_mg` takes the place of that coding, and its parameters for the penalty apply.

    Returns:
        A `Result`. Its `result` is the restored image, or DA. Its output `dictionary` has the atoms
        as columns, and for signals `codes` is A. `history` has the cost of each round of learning.

    Example:
        >>> from solvers import mocod, scenes
        >>> noisy, truth = scenes.photograph(scenes.leaves(96), scenes.gaussian(1, 1), sigma=20)
        >>> bool((mocod(noisy).result - truth).std() < 10)
        True

    Reference:
        Ramirez, Lecumberry and Sapiro's sparse model with universal priors and incoherent
        dictionaries, whose update they call MOCOD.
    """

    effort: Literal["fast", "normal", "best"] | None = None
    """How many rounds refine an image. By default `normal`, or `fast` if you give `patch_size` or
    `dictionary`."""
    noise_scale: Annotated[shared.NoiseScale, FollowsStrength(0.5)] = None
    atoms: Annotated[int | None, Field(ge=1, le=MOST_ATOMS)] = None
    """The number of atoms (elementary patterns) in the dictionary."""
    patch_size: Annotated[int | None, Field(ge=1, le=64)] = None
    """The side of the small patches that the image is cut into, in pixels."""
    learn: Annotated[bool, InRecipe(False)] = True
    """Whether to learn the dictionary from the data. If not, it is used as it is."""
    groups: bool = True
    """Whether to refine an image by filtering groups of similar patches together, which is slower
    and better."""
    group_size: Annotated[int | None, Field(ge=4, le=100)] = None
    """With no blur, how many similar patches of a picture form a group. Each has about as many
    pixels. Larger groups suit stronger noise."""
    rho: shared.PositivePerChannel = None
    """Under a blur, how closely each fit to the data stays to the filtered image. It is the penalty
    parameter of ADMM."""
    coder: Literal["reweighted", "omp"] | None = None
    """How the atoms for each signal are chosen: by orthogonal matching pursuit (`omp`) or by
    reweighted l1. The default is `omp` for images or with `max_nonzeros`."""
    max_nonzeros: Annotated[int | None, Field(ge=1)] = None
    """The largest number of atoms that one patch or signal may use."""
    prior: Mixture = "mol"
    """The distribution that the atoms' coefficients are assumed to have. `mol` is a mixture of
    Laplacians."""
    kappa: Annotated[float | None, Field(gt=1)] = None
    """The shape parameter of the `prior`. Smaller values allow more large coefficients."""
    beta: Annotated[float | None, Field(gt=0)] = None
    """The scale parameter of the `prior`. Smaller values set more coefficients to zero."""
    p: Annotated[float, Field(gt=0, le=1)] = 0.5
    """The exponent of the `power` prior."""
    reweightings: Annotated[int, Field(ge=1, le=1000)] = 4
    """How many weighted l1 problems the coder `reweighted` solves in turn."""
    zeta: Annotated[float | None, Field(ge=0)] = None
    """The weight of the penalty on atoms that resemble each other."""
    eta: Annotated[float | None, Field(ge=0)] = None
    """The weight of the penalty on atoms whose length is not 1."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed for the random choice of patches and atoms. The same seed gives the same result."""
    max_iter: shared.MaxIter = 300
    tol: Annotated[float | None, Field(ge=0)] = None
    """Learning stops when a round lowers the cost by less than this fraction."""


def _names(*declarations: Any) -> set[str]:
    return {field.name for declaration in declarations for field in fields(declaration)}


OF_A_BLUR = _names(PriorArguments, shared.BlurArguments) - {"spacing"} | {"rho"}
_ALWAYS = {"spacing", "effort", "noise_scale", "groups", "learn", "max_iter", "tol"}
OF_CODING = _names(MocodArguments) - _names(_Inputs, shared.ImageArguments) - OF_A_BLUR - _ALWAYS


def unused(given: MocodArguments, names: Iterable[str], cause: str) -> list[Notice]:
    """A warning if any of these parameters is not at its default."""
    changed = [f"`{n}`" for n in sorted(names) if getattr(given, n) != getattr(MocodArguments, n)]
    # A recipe turns refining off, whether or not there is a PSF.
    changed = [n for n in changed if n != "`refine_psf`" or given.refine_psf]
    message = f"{cause}, so these have no effect: {', '.join(changed)}."
    return [Notice("not_applied", message)] if changed else []
