"""The `mocod` function: its arguments, checks, automatic values and report."""

import math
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
from solvers.methods.mocod.coding import Coder, Rule
from solvers.methods.mocod.dictionary import Incoherence, coherence, normalised
from solvers.methods.mocod.learning import Learning, Step, head_start
from solvers.methods.mocod.priors import Kind, Prior, fit_moments
from solvers.methods.mocod.sources import Images, Signals
from solvers.parallel import serial_blas
from solvers.progress import Callback, Monitor
from solvers.result import Array, Result, iteration_limit

_MOST_ATOMS = 8192
# OMP leaves a patch this multiple of the noise, since less would mean fitting it.
_NOISE_GAIN = 1.15
# The correlation that an atom needs to enter a code: in sigmas for an image; for signals of unknown
# noise, as a share of their norm.
_IMAGE_THRESHOLD = 3.0
_SIGNAL_THRESHOLD = 0.1
# Zeta as a share of the signals' energy, and eta as a multiple of zeta.
_IMAGE_ZETA, _SIGNAL_ZETA = 1e-6, 7e-5
_ETA = 50.0
_IMAGE_TOL, _SIGNAL_TOL = 5e-3, 3e-4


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
    source: Signals | Images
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
    count = _count_atoms(atoms, given, source.length, max_nonzeros)
    monitor = Monitor(callback)

    chosen: dict[str, Any] = {} if atoms else {"atoms": count}

    def settle(name: str, value: Any, automatic: float, unit: float = 1.0) -> float:
        if value is None:
            value = chosen[name] = automatic * unit
        return float(value / unit)

    is_image, rng = isinstance(source, Images), np.random.default_rng(seed)
    if isinstance(source, Images):
        chosen |= source.measure_noise(strength)
        chosen |= {} if patch_size else {"patch_size": source.side}
    with serial_blas():
        unit, sample = source.unit, source.sample(rng)
        current = source.first_atoms(count, rng) if given is None else given
        energy = float(np.sum(sample**2, dtype=float))
        shape, scale = fit_moments(_pilot_codes(sample, current), kappa)
        shape = settle("kappa", kappa, shape)
        if is_image:
            scale, level = settle("beta", beta, (shape + 1) / _IMAGE_THRESHOLD, unit), 1.0
            error = source.length * _NOISE_GAIN**2
        else:
            scale = settle("beta", beta, scale, unit)
            level = math.sqrt(strength * _SIGNAL_THRESHOLD * scale / (shape + 1))
            # With a sparsity to aim for and no noise level, OMP goes on until it has that many.
            level = settle(
                "sigma", sigma, 0.0 if max_nonzeros and coder != "reweighted" else level, unit
            )
            error = source.length * level**2
        greedy = coder == "omp" or (coder is None and (is_image or max_nonzeros is not None))
        penalty = Prior(prior, 2 * level**2 * (shape + 1), scale, p)
        passes = 0 if greedy else 1 if prior == "laplace" else reweightings
        rule = Rule(penalty, passes, error, max_nonzeros or count)

        history, reason = list[Step](), "coded"
        if learn:
            automatic = (_IMAGE_ZETA if is_image else _SIGNAL_ZETA) * energy
            spread = settle("zeta", zeta, automatic, unit**2)
            terms = Incoherence(spread, settle("eta", eta, _ETA * automatic, unit**2))
            if greedy and not is_image and given is None:
                gentle = Rule(Prior("mol", 2 * _SIGNAL_THRESHOLD * scale, scale, p), 2, 0.0, count)
                current = head_start(
                    sample, current, gentle, terms, lambda: monitor.report("starting", 0)
                )
            learning = Learning(sample, current, rule, terms)
            history, share = learning.history, 0.3 if is_image else 0.95
            reason = learning.run(
                (_IMAGE_TOL if is_image else _SIGNAL_TOL) if tol is None else tol,
                max_iter,
                lambda: monitor.report("learning", n := len(history), share * n / (n + 10)),
            )
            current = normalised(learning.atoms)
        outputs = source.restore(
            current, rule, lambda done: monitor.report("restoring", len(history), 0.3 + 0.7 * done)
        )
        metrics: dict[str, Any] = coherence(current)

    table = np.array(history, float).reshape(-1, len(Step._fields)) * [1, unit**2, unit, 1]
    if prior == "mol":
        table[:, 1] += penalty.tau * unit**2 * count * len(sample) * math.log(scale * unit)
    reason = "callback" if monitor.stopped else reason
    return Result(
        outputs=outputs | {"dictionary": current.T.astype(dtype, order="C"), "history": table},
        columns={"history": Step._fields},
        converged=reason in ("tolerance", "coded"),
        stop_reason=reason,
        iterations=len(history),
        chosen=chosen,
        metrics=metrics | {"missing_samples": observation.missing_samples if is_image else 0},
        warnings=(iteration_limit(max_iter),) if reason == "max_iter" else (),
    )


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


def _pilot_codes(signals: Array, atoms: Array) -> Array:
    """The non-zero coefficients of a close fit to some of the signals."""
    rule = Rule(Prior("laplace", 0, 1, 1), 0, 0.0, max(signals.shape[1] // 4, 1))
    return Coder(atoms, rule, signals.dtype).code(signals[:: len(signals) // 500 | 1]).data
