"""The arguments of `mocod`."""

from collections.abc import Sequence
from dataclasses import field
from typing import Annotated, Literal

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.declaration import Input, declared
from solvers.imaging import arguments as shared
from solvers.priors.coefficients import Mixture
from solvers.result import Array

# A safeguard on the memory of the Gram matrix.
MOST_ATOMS = 8192


@declared
class _Inputs:
    data: Annotated[
        ArrayLike | None,
        Input("An image or volume to restore. NaN marks a missing sample.", "image"),
    ] = field(default=None, kw_only=False)
    signals: Annotated[
        ArrayLike | None,
        Input("In place of `data`: one signal per column. NaN marks a missing sample.", "matrix"),
    ] = None
    dictionary: Annotated[
        ArrayLike | None, Input("Atoms as columns, to start from or to code with.", "matrix")
    ] = None
    training: Annotated[
        Sequence[ArrayLike] | Array | None,
        Input("Further images to learn from, laid out like `data`.", "image", repeatable=True),
    ] = None


@declared
class MocodArguments(shared.ImageArguments, shared.BlurArguments, _Inputs):
    """Learn an incoherent dictionary, and denoise, fill in or deblur an image.

    With X the signals or the image's patches, D the dictionary and A the codes, this minimises

        F(D, A) = |X - DA|^2 + tau sum log(|a| + beta) + zeta |D'D - I|^2 + eta sum (|d_k|^2 - 1)^2

    where tau = 2 sigma^2 (kappa + 1), by alternating between D and A. It then codes every signal
    or patch over the dictionary, whose atoms it has scaled to norm 1. An image is then refined
    by the statistics of groups of similar patches. Under a `psf` or a `psf_model`, the result of
    `mm_mg` takes the place of that coding.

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

    effort: Annotated[
        Literal["fast", "normal", "best"] | None,
        Field(
            description="How many rounds refine an image. By default `normal`, or `fast` if you "
            "give `patch_size` or `dictionary`."
        ),
    ] = None
    noise_scale: shared.NoiseScale = None
    atoms: Annotated[
        int | None, Field(ge=1, le=MOST_ATOMS, description="The size of the dictionary.")
    ] = None
    patch_size: Annotated[
        int | None, Field(ge=1, le=64, description="The side of a patch, along each spatial axis.")
    ] = None
    learn: Annotated[bool, Field(description="False only codes, with the dictionary as it is.")] = (
        True
    )
    groups: Annotated[
        bool, Field(description="Refine an image by coding groups of similar patches together.")
    ] = True
    coder: Annotated[
        Literal["reweighted", "omp"] | None,
        Field(description="By default `omp` for images or with `max_nonzeros`, else `reweighted`."),
    ] = None
    max_nonzeros: Annotated[int | None, Field(ge=1, description="The most atoms in a code.")] = None
    prior: Annotated[Mixture, Field(description="The penalty on coefficients.")] = "mol"
    kappa: Annotated[float | None, Field(gt=1, description="The prior's shape.")] = None
    beta: Annotated[float | None, Field(gt=0, description="The prior's scale.")] = None
    p: Annotated[float, Field(gt=0, le=1, description="The exponent of the `power` prior.")] = 0.5
    reweightings: Annotated[
        int, Field(ge=1, le=1000, description="The l1 problems that `reweighted` solves in turn.")
    ] = 4
    zeta: Annotated[float | None, Field(ge=0, description="The weight of incoherence.")] = None
    eta: Annotated[float | None, Field(ge=0, description="The weight of unit norms.")] = None
    seed: Annotated[int, Field(ge=0, description="Decides which patches and atoms are drawn.")] = 0
    max_iter: shared.MaxIter = 300
    tol: Annotated[
        float | None, Field(ge=0, description="Stop learning when the cost falls by this share.")
    ] = None
