"""Restores one channel: chooses what was left open, finds a start, and descends."""

import math
from dataclasses import dataclass, replace

import numpy as np

from solvers.imaging.filling import fill_missing
from solvers.imaging.observation import Channel
from solvers.imaging.report import ChannelRun
from solvers.methods.mm_mg.defaults import Scales
from solvers.methods.mm_mg.descent import Descent, Objective, Step
from solvers.methods.mm_mg.fidelity import Fidelity
from solvers.methods.mm_mg.filtered import FilteredPenalty
from solvers.methods.mm_mg.first_order import FirstOrderPenalty
from solvers.methods.mm_mg.penalty import Penalty, Prior, Transform
from solvers.methods.mm_mg.potentials import Potential, degree, omega_at_zero
from solvers.progress import Monitor, fraction_of_decay
from solvers.result import Array, iteration_limit
from solvers.vectors import dot

# The threshold, in standard deviations, at which Huber's estimator is 95 % efficient.
_HUBER_SIGMAS = 1.345
# The convex problem only has to lead into the right valley.
_CONVEX_TOL = 0.05
_CONVEX_MAX_ITER = 100
# Keeps the square of delta, and its inverse, within the range of float32.
_DELTA_RANGE = (1e-12, 1e12)


@dataclass(frozen=True)
class Request:
    """What the user asked for one channel, in their units. None leaves a value to be chosen."""

    potential: Potential
    transform: Transform
    weight: float | None
    delta: float | None
    huber: bool
    huber_delta: float | None
    ridge: float
    bounds: tuple[float, float] | None
    steps: tuple[float, ...]
    periodic: bool
    start: Array | None
    inner_iter: int
    max_iter: int
    tol: float


def restore(channel: Channel, request: Request, monitor: Monitor) -> ChannelRun:
    """Minimise the objective for one channel."""
    scales = Scales.of(channel)
    prior, threshold, chosen = _choose(channel, request, scales)
    unit = channel.scene_unit
    bounds = request.bounds and (request.bounds[0] / unit, request.bounds[1] / unit)

    def descend(
        prior: Prior, scene: Array, stage: str, tol: float, most: int
    ) -> tuple[Descent, str]:
        objective = Objective(
            channel.operator,
            channel.data,
            Fidelity(channel.data, channel.weights, threshold),
            penalty_for(prior, scene),
            request.ridge / channel.operator.gain,
            bounds,
            contrast=scales.spread * math.sqrt(channel.data.size),
        )
        descent = Descent(objective, scene, request.inner_iter)

        def interrupt(step: Step) -> bool:
            decay = fraction_of_decay(1.0, step.imbalance, tol)
            fraction = max(decay, step.iteration / most) if stage == "solving" else 0.0
            return monitor.report(stage, step.iteration, fraction)

        return descent, descent.run(tol, most, interrupt)

    if request.start is not None:
        scene = channel.to_scene(request.start)
    else:
        scene = _first_guess(channel)
        if prior.potential != "hyperbolic":
            descend(_convex_twin(prior), scene, "starting", _CONVEX_TOL, _CONVEX_MAX_ITER)
    descent, reason = descend(prior, scene, "solving", request.tol, request.max_iter)

    cost_unit = channel.data_unit * channel.data_unit
    last = descent.history[-1]
    misfit = dot(descent.residual, descent.residual, channel.weights) / channel.seen.size
    return ChannelRun(
        scene=scene,
        converged=reason in ("tolerance", "precision"),
        stop_reason=reason,
        iterations=last.iteration,
        history=[step._replace(cost=step.cost * cost_unit) for step in descent.history],
        chosen=chosen,
        metrics={"cost": last.cost * cost_unit, "residual_rms": misfit**0.5 * channel.data_unit},
        notices=[iteration_limit(request.max_iter)] if reason == "max_iter" else [],
    )


def penalty_for(prior: Prior, scene: Array) -> Penalty:
    """The implementation of `prior` for scenes like this one."""
    kind = FirstOrderPenalty if prior.transform in ("gradient", "isotropic") else FilteredPenalty
    return kind(prior, scene.shape, scene.dtype.name)


def _choose(
    channel: Channel, request: Request, scales: Scales
) -> tuple[Prior, float | None, dict[str, float]]:
    """The prior and Huber threshold in working units, and what was chosen in the user's."""
    chosen: dict[str, float] = {}

    def settle(name: str, given: float | None, automatic: float, unit: float) -> float:
        if given is None:
            given = chosen[name] = automatic * unit
        return given / unit

    potential, data_unit = request.potential, channel.data_unit
    if channel.sigma is None:
        chosen["sigma"] = scales.sigma * data_unit
    delta = settle("delta", request.delta, scales.delta(potential), channel.scene_unit)
    delta = min(max(delta, _DELTA_RANGE[0]), _DELTA_RANGE[1])
    weight_unit = data_unit * (data_unit / channel.scene_unit ** degree(potential))
    automatic = scales.weight(potential, request.transform, delta)
    weight = settle("weight", request.weight, automatic, weight_unit)
    threshold = None
    if request.huber:
        automatic = _HUBER_SIGMAS * max(scales.sigma, scales.delta("hyperbolic") / 10)
        threshold = settle("huber_delta", request.huber_delta, automatic, data_unit)
    prior = Prior(potential, request.transform, weight, delta, request.steps, request.periodic)
    return prior, threshold, chosen


def _first_guess(channel: Channel) -> Array:
    """The data themselves, filled in and extended; or zero, where they are no image."""
    operator, data = channel.operator, channel.data
    response = 1.0 if channel.psf is None else float(channel.psf.sum()) / operator.gain
    if channel.explicit or abs(response) < 0.1:
        return np.zeros(operator.scene_shape, data.dtype)
    filled = data if channel.weights is None else fill_missing(data, channel.weights > 0)
    return channel.extend(filled / response)


def _convex_twin(prior: Prior) -> Prior:
    """A hyperbolic prior with the same curvature at 0 that pulls edges about as hard."""
    delta = prior.delta / 2
    weight = prior.weight * omega_at_zero(prior.potential, prior.delta) * delta
    return replace(prior, potential="hyperbolic", weight=weight, delta=delta)
