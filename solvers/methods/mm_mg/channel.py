"""Restores one channel: chooses what was left open, finds a start, and descends."""

from dataclasses import replace
from typing import Any

from solvers.imaging.observation import Channel
from solvers.imaging.report import ChannelRun
from solvers.methods.mm_mg import defaults, risk
from solvers.methods.mm_mg.descent import Step
from solvers.methods.mm_mg.evidence import likeliest_prior
from solvers.methods.mm_mg.penalty import Prior
from solvers.methods.mm_mg.photons import PhotonDescent
from solvers.methods.mm_mg.potentials import degree
from solvers.methods.mm_mg.problem import (
    GaussianProblem,
    PhotonProblem,
    Problem,
    convex_twin,
    problem_for,
)
from solvers.methods.mm_mg.request import Request
from solvers.progress import Monitor, fraction_of_decay
from solvers.result import Array, Notice, iteration_limit
from solvers.vectors import dot

# The convex problem only has to lead into the right valley.
_CONVEX_TOL = 0.05
_CONVEX_MAX_ITER = 100
# Keeps the square of delta, and its inverse, within the range of float32.
_DELTA_RANGE = (1e-12, 1e12)


def restore(channel: Channel, request: Request, monitor: Monitor) -> ChannelRun:
    """Minimise the objective for one channel."""
    problem = problem_for(channel, request)
    given = request.start is not None
    state = (
        problem.first_state()
        if request.start is None
        else problem.state_of(channel.to_scene(request.start))
    )
    prior, chosen = _settle(problem, _search(problem, state, monitor))
    if prior.potential != "hyperbolic" and not given:
        problem.descent(convex_twin(prior), state).run(
            max(_CONVEX_TOL, problem.tol),
            _CONVEX_MAX_ITER,
            lambda step: monitor.report("starting", step.iteration),
        )
    tol = problem.tol if request.tol is None else request.tol

    def interrupt(step: Step) -> bool:
        decay = fraction_of_decay(1.0, step.imbalance, tol)
        stalled = request.tol is None and problem.is_deep and descent.has_stalled()
        return stalled or monitor.report(
            "solving", step.iteration, max(decay, step.iteration / request.max_iter)
        )

    descent = problem.descent(prior, state)
    reason = descent.run(tol, request.max_iter, interrupt)
    if monitor.stopped or reason == "callback":
        reason = "callback" if monitor.stopped else "model_error"

    cost_unit, last, residual = (
        problem.misfit_unit * problem.misfit_unit,
        descent.history[-1],
        descent.residual,
    )
    misfit = dot(residual, residual, channel.weights) / channel.seen.size
    notices = [iteration_limit(request.max_iter)] if reason == "max_iter" else []
    if isinstance(descent, PhotonDescent) and reason == "model_error" and descent.dispersion > 4:
        message = (
            f"The misfit stayed at {descent.dispersion**0.5:.2g} times the noise, so the PSF or "
            "the background describes the data only roughly. Faint detail may be an artefact."
        )
        notices.append(Notice("model_error", message))
    return ChannelRun(
        scene=problem.scene_of(state),
        converged=reason in ("tolerance", "precision", "model_error"),
        stop_reason=reason,
        iterations=last.iteration,
        history=[step._replace(cost=step.cost * cost_unit) for step in descent.history],
        chosen=chosen,
        metrics={"cost": last.cost * cost_unit, "residual_rms": misfit**0.5 * channel.data_unit},
        notices=notices,
    )


def _search(problem: Problem, state: Array, monitor: Monitor) -> Prior:
    """The automatic prior. It does not depend on a weight that the user gave."""
    wish = problem.request.wish
    delta = None if wish.delta is None else wish.delta / problem.state_unit
    delta = delta and min(max(delta, _DELTA_RANGE[0]), _DELTA_RANGE[1])
    guesses = [defaults.guess(problem, family, delta) for family in defaults.families(problem)]

    def stop() -> bool:
        return monitor.report("choosing", 0)

    if isinstance(problem, PhotonProblem) and problem.is_deep:
        # These rounds are also the way to the start, so they run even if the weight is known.
        if problem.request.start is not None:
            state = problem.first_state()
        pilot = defaults.guess(problem, defaults.FLUORESCENCE)
        factor = likeliest_prior(problem, pilot, state, stop).weight / pilot.weight
        return replace(guesses[0], weight=guesses[0].weight * factor)
    if (wish.weight is None or len(guesses) > 1) and risk.can_estimate(problem):
        return risk.best_prior(problem, guesses, stop)
    return guesses[0]


def _settle(problem: Problem, automatic: Prior) -> tuple[Prior, dict[str, Any]]:
    """The prior in working units, and what was chosen in the user's."""
    request, unit = problem.request, problem.misfit_unit
    weight_unit = unit * (unit / problem.state_unit ** degree(automatic.potential))
    values = {
        "potential": automatic.potential,
        "transform": automatic.transform,
        "weight": automatic.weight * request.strength * weight_unit,
        "delta": automatic.delta * problem.state_unit,
    }
    chosen: dict[str, Any] = {k: v for k, v in values.items() if getattr(request.wish, k) is None}
    if isinstance(problem, GaussianProblem) and problem.threshold and request.huber_delta is None:
        chosen["huber_delta"] = problem.threshold * unit
    # Going through the user's units makes this run and its repetition the same to the last bit.
    weight = chosen["weight"] if request.wish.weight is None else request.wish.weight
    delta = chosen["delta"] / problem.state_unit if "delta" in chosen else automatic.delta
    return replace(automatic, weight=weight / weight_unit, delta=delta), chosen
