"""The `gmrf_admm` and `gmrf_prox` functions: their arguments, checks and reports."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeFloat

from solvers.bounds import Bounds, clip_exactly, interval
from solvers.declaration import Input, validated
from solvers.errors import InputError
from solvers.imaging import arguments as shared
from solvers.methods.gmrf_admm import diagnosis
from solvers.methods.gmrf_admm.admm import Admm, Step
from solvers.methods.gmrf_admm.constraint import Constraint
from solvers.methods.gmrf_admm.cube import Cube, find_bands
from solvers.methods.gmrf_admm.estimation import estimate_prior, noise_sigma, share_left
from solvers.methods.gmrf_admm.fit import Fit
from solvers.methods.gmrf_admm.prior import Edges, Prior, read_stencils, read_weights
from solvers.methods.gmrf_admm.proximity import Proximity
from solvers.operators.interface import Shape
from solvers.parallel import serial_blas
from solvers.progress import Callback, Monitor, fraction_of_decay
from solvers.result import Array, Result, iteration_limit

Kind = Literal["none", "nonnegative", "box", "simplex"]
Stencil = Sequence[Sequence[float]]

# The share of the progress bar that reading the bands takes.
_READING = 0.2


def _band_axis(shapes: Mapping[str, Shape]) -> int:
    return find_bands(shapes["data"], shapes["basis"])[0]


@validated
def gmrf_admm(
    data: Annotated[
        ArrayLike,
        Input(
            "The cube: images with a band axis anywhere. NaN and infinity are missing.",
            "image",
            find_channel_axis=_band_axis,
        ),
    ],
    *,
    basis: Annotated[ArrayLike, Input("The known spectra, bands by components.", "matrix")],
    missing: shared.Missing = None,
    constraint: Annotated[
        Kind, Field(description="What abundances must meet. `simplex`: non-negative, with sum 1.")
    ] = "nonnegative",
    bounds: Bounds = None,
    l1: Annotated[float, Field(ge=0, description="The weight of the abundances' l1 norm.")] = 0.0,
    sigma: Annotated[
        float | None, Field(ge=0, description="The noise's standard deviation.")
    ] = None,
    weight: Annotated[
        NonNegativeFloat | Sequence[NonNegativeFloat] | None,
        Field(description="How much the prior counts: one value, or one per component."),
    ] = None,
    strength: shared.Strength = 1.0,
    stencils: Annotated[
        Sequence[Stencil] | Stencil | None,
        Field(description="How neighbours predict a pixel: one odd-sized grid, or one each."),
    ] = None,
    stencil_size: Annotated[
        Literal[3, 5, 7], Field(description="The side of the stencils, if they are estimated.")
    ] = 3,
    boundary: Annotated[
        Edges, Field(description="Where a stencil finds the neighbours beyond the frame.")
    ] = "reflect",
    gamma: Annotated[
        float | None, Field(gt=0, description="ADMM's first penalty. It affects only the speed.")
    ] = None,
    adapt_gamma: Annotated[bool, Field(description="Rebalance gamma as the run goes.")] = True,
    max_iter: shared.MaxIter = 1000,
    tol: Annotated[
        float, Field(ge=0, description="Stop when both relative residuals are this small.")
    ] = 1e-4,
    dtype: shared.Precision = "float32",
    channel_axis: shared.ChannelAxis = None,
    callback: Callback | None = None,
) -> Result:
    """Unmix a multichannel cube into clean abundance maps of known spectra.

    With Y the cube, W the basis, h_i the map of component i and Q_i its stencil, this minimises

        F(H) = |Y - WH|^2 / 2 + sum_i weight_i |h_i - Q_i h_i|^2 / 2 + g(H)

    where g is the `constraint` plus `l1` times the l1 norm, by Algorithm 2 of Wei, Chouzenoux,
    Tourneret and Pesquet, "A fast algorithm based on a Sylvester-like equation for LS regression
    with GMRF prior". The band axis is the one that fits the basis, unless `channel_axis` names it.

    Returns:
        `result` has the cube's layout, with components where the bands were. `residual` is each
        pixel's root-mean-square misfit over its bands.

    Raises:
        InputError: If an input or parameter is unusable.
    """
    cube = Cube(data, basis, missing, channel_axis)
    count = cube.basis.shape[1]
    taps = None if stencils is None else read_stencils(stencils, count)
    weights = None if weight is None else read_weights(weight, count)
    low, high = _limits(constraint, bounds)
    monitor = Monitor(callback)

    fit = Fit(cube, lambda share: monitor.report("reading", 0, _READING * share))
    unit, stiffness = fit.unit, fit.basis_unit**2
    # On the simplex the l1 norm is a constant.
    total, shrink = (1 / unit, 0.0) if constraint == "simplex" else (None, l1 / unit / stiffness)
    term = Constraint(low / unit, high / unit, total, shrink)
    chosen: dict[str, Any] = {}
    if taps is None or weights is None:
        if sigma is None:
            sigma = chosen["sigma"] = noise_sigma(fit) * fit.data_unit
        estimating = partial(monitor.report, "estimating the prior", 0)
        taps, likeliest = estimate_prior(fit, sigma / fit.data_unit, taps, stencil_size, estimating)
        if stencils is None:
            chosen["stencils"] = taps.tolist()
        if weights is None:
            prior = Prior(taps, likeliest, cube.grid, "periodic")
            weights = strength * stiffness * likeliest * share_left(fit, prior, term, estimating)
            chosen["weight"] = weights.tolist()

    prior = Prior(taps, weights / stiffness, cube.grid, boundary)
    admm = Admm(fit, prior, term, dtype)
    if gamma is None:
        gamma = chosen["gamma"] = admm.natural_gamma * stiffness

    def interrupt() -> bool:
        worst = [max(step.primal_residual, step.dual_residual) for step in admm.history[-1:]]
        decay = fraction_of_decay(1.0, min(worst, default=1.0), tol)
        return monitor.report("solving", len(admm.history), _READING + (1 - _READING) * decay)

    with serial_blas():
        reason = admm.run(gamma / stiffness, adapt_gamma, tol, max_iter, interrupt)

    maps = _feasible(admm.split, unit, low, high, constraint == "simplex")
    squares = fit.squared_residuals(admm.split.reshape(count, -1))
    cost = (float(squares.sum()) / 2 + prior.value(admm.split)) * fit.data_unit**2
    residual = np.sqrt(squares / np.maximum(fit.counts, 1)) * fit.data_unit
    notices = [*cube.notices, *diagnosis.conditioning(cube.basis)]
    notices += diagnosis.misfit(fit, squares, maps) if reason != "callback" else []
    notices += [iteration_limit(max_iter)] if reason == "max_iter" else []
    return Result(
        outputs={
            "result": cube.from_grid(maps),
            "residual": residual.astype(dtype).reshape(cube.spatial_shape or 1),
            "history": np.array(admm.history) * [1, 1, 1, stiffness],
        },
        columns={"history": Step._fields},
        converged=reason == "tolerance",
        stop_reason=reason,
        iterations=len(admm.history),
        chosen=chosen,
        metrics={
            "cost": cost + l1 * float(np.abs(maps).sum(dtype=float)),
            "residual_rms": math.sqrt(squares.sum() / fit.counts.sum()) * fit.data_unit,
            "missing_samples": int(np.sum(fit.bands + cube.dead_bands - fit.counts)),
            "missing_pixels": int(np.count_nonzero(fit.counts == 0)),
        },
        warnings=tuple(notices),
    )


def gmrf_prox(
    data: ArrayLike,
    *,
    basis: ArrayLike,
    stencils: ArrayLike,
    weight: float | Sequence[float],
    gamma: float,
    boundary: Edges = "periodic",
    channel_axis: shared.ChannelAxis = None,
) -> Callable[[ArrayLike], Array]:
    """Algorithm 1 of the GMRF-ADMM paper, for use in other proximal schemes.

    Returns the function that takes a centre C, shaped like `gmrf_admm`'s result, to the minimiser
    of

        |Y - WH|^2 / 2 + sum_i weight_i |h_i - Q_i h_i|^2 / 2 + gamma |H - C|^2 / 2

    in float64. The systems are factorised once, here. With periodic edges and no missing samples a
    call is one FFT and its inverse; otherwise it iterates to convergence.
    """
    if not gamma >= 0:
        raise InputError("invalid_parameter", f"Parameter 'gamma' cannot be {gamma}.")
    cube = Cube(data, basis, None, channel_axis)
    fit, count = Fit(cube, lambda _: None), cube.basis.shape[1]
    stiffness = fit.basis_unit**2
    weights = read_weights(weight, count) / stiffness
    prior = Prior(read_stencils(stencils, count), weights, cube.grid, boundary)
    proximity = Proximity(fit, prior, np.full(count, gamma / stiffness), "float64")
    pull_of_data = proximity.pull.copy()

    def prox(centre: ArrayLike) -> Array:
        proximity.maps.fill(0)
        offset = gamma / stiffness / fit.unit * cube.to_grid(np.asarray(centre, float))
        np.add(pull_of_data, offset, out=proximity.pull)
        proximity.settle(1e-13, 10_000, lambda: False)
        return cube.from_grid(proximity.maps * fit.unit)

    return prox


def _limits(constraint: Kind, bounds: Sequence[float | None] | None) -> tuple[float, float]:
    if constraint == "box":
        return interval((0, 1) if bounds is None else bounds) or (-math.inf, math.inf)
    if bounds is not None:
        message = f"Parameter 'bounds' needs the constraint 'box', but that is {constraint!r}."
        raise InputError("conflict", message)
    return -math.inf if constraint == "none" else 0.0, math.inf


def _feasible(split: Array, unit: float, low: float, high: float, simplex: bool) -> Array:
    """U in the user's units, rid of the rounding by which it might miss the constraint."""
    maps = split * np.float64(unit)
    if simplex:
        maps[:, ~maps.any(axis=0)] = 1
        maps /= maps.sum(axis=0)
    with np.errstate(over="ignore"):
        maps = maps.astype(split.dtype, copy=False)
    clip_exactly(maps, low, high)
    return maps
