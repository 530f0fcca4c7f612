"""The `mocod` function: its arguments, and their checks."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from solvers.arrays import numeric
from solvers.declaration import Input, validated
from solvers.errors import InputError
from solvers.imaging import arguments as shared
from solvers.imaging.noise import NoiseArguments
from solvers.imaging.observation import Observation
from solvers.methods.mocod.priors import Kind
from solvers.methods.mocod.run import Request, learn_and_restore
from solvers.methods.mocod.sources import Images, Signals, Source
from solvers.parallel import serial_blas
from solvers.progress import Callback, Monitor
from solvers.result import Array, Result

_MOST_ATOMS = 8192


@validated
def mocod(
    data: Annotated[
        ArrayLike | None, Input("An image or volume to restore. NaN is missing.", "image")
    ] = None,
    *,
    signals: Annotated[
        ArrayLike | None, Input("In place of `data`: one signal per column.", "matrix")
    ] = None,
    dictionary: Annotated[
        ArrayLike | None, Input("Atoms as columns, to start from or to code with.", "matrix")
    ] = None,
    training: Annotated[
        Sequence[ArrayLike] | Array | None,
        Input("Further images to learn from, laid out like `data`.", "image", repeatable=True),
    ] = None,
    missing: shared.Missing = None,
    strength: shared.Strength = 1.0,
    noise: shared.NoiseKind = "auto",
    sigma: shared.Sigma = None,
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    correlation: shared.NoiseCorrelation = None,
    background: shared.Background = None,
    noise_scale: shared.NoiseScale = None,
    atoms: Annotated[
        int | None, Field(ge=1, le=_MOST_ATOMS, description="The size of the dictionary.")
    ] = None,
    patch_size: Annotated[
        int | None, Field(ge=1, le=64, description="The side of a patch, along each spatial axis.")
    ] = None,
    learn: Annotated[
        bool, Field(description="False only codes, with the dictionary as it is.")
    ] = True,
    groups: Annotated[
        bool, Field(description="Refine an image by coding groups of similar patches together.")
    ] = True,
    coder: Annotated[
        Literal["reweighted", "omp"] | None,
        Field(description="By default `omp` for images or with `max_nonzeros`, else `reweighted`."),
    ] = None,
    max_nonzeros: Annotated[
        int | None, Field(ge=1, description="The most atoms in a code.")
    ] = None,
    prior: Annotated[Kind, Field(description="The penalty on coefficients.")] = "mol",
    kappa: Annotated[float | None, Field(gt=1, description="The prior's shape.")] = None,
    beta: Annotated[float | None, Field(gt=0, description="The prior's scale.")] = None,
    p: Annotated[float, Field(gt=0, le=1, description="The exponent of the `power` prior.")] = 0.5,
    reweightings: Annotated[
        int, Field(ge=1, le=1000, description="The l1 problems that `reweighted` solves in turn.")
    ] = 4,
    zeta: Annotated[float | None, Field(ge=0, description="The weight of incoherence.")] = None,
    eta: Annotated[float | None, Field(ge=0, description="The weight of unit norms.")] = None,
    seed: Annotated[int, Field(ge=0, description="Decides which patches and atoms are drawn.")] = 0,
    max_iter: shared.MaxIter = 300,
    tol: Annotated[
        float | None, Field(ge=0, description="Stop learning when the cost falls by this share.")
    ] = None,
    dtype: shared.Precision = "float32",
    channel_axis: shared.ChannelAxis = None,
    callback: Callback | None = None,
) -> Result:
    """Learn an incoherent dictionary, and denoise or fill in an image with it.

    With X the signals or the image's patches, D the dictionary and A the codes, this minimises

        F(D, A) = |X - DA|^2 + tau sum log(|a| + beta) + zeta |D'D - I|^2 + eta sum (|d_k|^2 - 1)^2

    where tau = 2 sigma^2 (kappa + 1), by the alternation of Ramirez, Lecumberry and Sapiro. It then
    codes every signal or patch over the dictionary, whose atoms it has scaled to norm 1.

    Returns:
        `result` is the restored image, or DA. `dictionary` has the atoms as columns, and for
        signals `codes` is A. `history` has the cost of each round of learning, which never rises.

    Raises:
        InputError: If an input or parameter is unusable.
    """
    given = None if dictionary is None else _read_dictionary(dictionary)
    others = [training] if isinstance(training, np.ndarray) else list(training or ())
    if data is None and signals is None and others:
        data = others.pop(0)
    described = NoiseArguments(noise, sigma, gain, offset, correlation, background)
    source: Source
    if signals is None and data is not None:
        layout: dict[str, Any] = {"channel_axis": channel_axis, "dtype": dtype}
        observation = Observation(data, noise=described, missing=missing, **layout)
        extras = [Observation(image, **layout) for image in others]
        length = None if given is None else given.shape[1]
        source = Images(observation, extras, patch_size, length, groups, noise_scale)
    elif signals is not None and data is None and missing is None and not others:
        if isinstance(sigma, Sequence) or noise == "poisson" or gain or background or noise_scale:
            message = "With 'signals', the noise is Gaussian, and one 'sigma' describes it."
            raise InputError("invalid_parameter", message)
        source = Signals(signals, dtype)
    else:
        message = "Send either 'data', perhaps with 'missing' and 'training', or else 'signals'."
        raise InputError("conflict", message)
    request = Request(
        dictionary=given,
        count=_count_atoms(atoms, given, source.length, max_nonzeros),
        given={
            "atoms": atoms,
            "sigma": sigma,
            "kappa": kappa,
            "beta": beta,
            "zeta": zeta,
            "eta": eta,
        },
        strength=strength,
        learn=learn,
        coder=coder,
        max_nonzeros=max_nonzeros,
        prior=prior,
        p=p,
        reweightings=reweightings,
        seed=seed,
        max_iter=max_iter,
        tol=tol,
    )
    monitor = Monitor(callback)
    with serial_blas():
        return learn_and_restore(source, request, monitor)


def _read_dictionary(dictionary: ArrayLike) -> Array:
    array = numeric("dictionary", dictionary)
    if array.ndim != 2 or array.shape[1] > _MOST_ATOMS:
        message = (
            f"Input 'dictionary' has shape {array.shape}. It must hold up to {_MOST_ATOMS} atoms "
            "as columns."
        )
        raise InputError("bad_shape", message)
    if not (np.isfinite(array).all() and array.any()):
        raise InputError("bad_values", "Input 'dictionary' must be finite, and not all zeros.")
    return array.T.astype(float, order="C")


def _count_atoms(atoms: int | None, given: Array | None, length: int, most: int | None) -> int:
    count = atoms or min(4 * length, max(256, 2 * length), _MOST_ATOMS)
    if given is not None:
        count = len(given)
        if given.shape[1] != length or atoms not in (None, count):
            raise InputError(
                "bad_shape",
                f"Input 'dictionary' has shape {given.T.shape}, but {atoms or count} atoms for "
                f"signals or patches of {length} samples are needed.",
            )
    if most is not None and most > count:
        raise InputError("conflict", f"max_nonzeros is {most}, but there are only {count} atoms.")
    return count
