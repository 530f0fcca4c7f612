"""MM-MG's stages: each channel gets a prior, a start, and a descent."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from solvers.channel import Channel
from solvers.errors import InputError
from solvers.estimation.haze import makes_haze, with_haze
from solvers.estimation.noise.settling import GivenNoise
from solvers.imaging.deconvolution import CAUTION, ChannelPlan, Deconvolution
from solvers.methods.mm_mg import colour, planning
from solvers.methods.mm_mg.arguments import MmMgArguments
from solvers.methods.mm_mg.objective import Objective, PhotonObjective, Terms, objective_for
from solvers.methods.mm_mg.photons import run_rounds
from solvers.optimizers.subspace import DescentStep
from solvers.priors.bounds import clip_exactly, interval
from solvers.priors.penalty import EdgePrior
from solvers.progress import Monitor, fraction_of_decay
from solvers.result import Array, Notice, Result, iteration_limit
from solvers.selection.calibration import Calibration, Estimable
from solvers.stages import Run
from solvers.stages.division import Place

# Set by trial. The convex problem only has to lead into the right valley.
_CONVEX_TOL, _CONVEX_MAX_ITER = 0.05, 100
# Set by trial: a stalled run gets a warning if its residual is over twice the noise.
_POOR_DISPERSION = 4


@dataclass(frozen=True, kw_only=True)
class MmMgPlan(ChannelPlan):
    """In the user's units. A photon stack starts with a short round under each of `rounds`.

    If it `is_joint`, its channel is one of the opponent colours.
    """

    prior: EdgePrior
    huber_delta: float | None = None
    light_unit: float | None = None
    rounds: tuple[EdgePrior, ...] = ()
    is_joint: bool = False


class MmMg(Deconvolution[MmMgPlan]):
    columns = ("iteration", "cost", "imbalance")
    _is_joint = _needs_noise = False
    _hazy: Channel | None = None

    def __init__(self, arguments: MmMgArguments) -> None:
        super().__init__(arguments, is_automatic=arguments.weight is None)
        self._arguments, self._huber = arguments, arguments.fidelity == "huber"
        observation, start = self.observation, arguments.start
        poisson = any(noise.family == "poisson" for noise in observation.noises)
        if poisson and (self._huber or arguments.ridge):
            raise InputError("conflict", "Poisson noise excludes 'ridge' and the huber 'fidelity'.")
        self._is_robust = self._huber or bool(arguments.ridge)
        if self._is_robust and any(
            self.estimable(p)[2:4] != ("none", "linear") for p in range(self.parts)
        ):
            message = (
                "A local 'floor' and the srgb 'transfer' exclude 'ridge' and the huber 'fidelity'."
            )
            raise InputError("conflict", message)
        self._given = observation.layout.split(planning.GivenPrior, arguments)
        self._huber_deltas = observation.layout.per_channel("huber_delta", arguments.huber_delta)
        self._light_units = observation.layout.per_channel("light_unit", arguments.light_unit)
        self._starts = None if start is None else observation.scene_input("start", start)
        self._terms = Terms(None, arguments.ridge, interval(arguments.bounds), arguments.inner_iter)
        # Where the plan's rounds have already been run here, the state that they led to.
        self._head_start: dict[tuple[int, tuple[EdgePrior, ...]], Array | None] = {}
        self._searches: dict[int, planning.Searches] = {}
        is_picture = observation.relations.colour is not None
        cause = colour.obstacle(arguments, observation.layout, observation.forward.psf)
        if arguments.colour == "joint" and (cause or not is_picture):
            message = (
                f"The joint 'colour' excludes {cause or 'data with no axis of three colours'}."
            )
            raise InputError("conflict", message)
        is_wanted = arguments.colour == "joint" or (
            arguments.colour == "auto" and colour.is_left_open(arguments)
        )
        self._may_join = is_picture and is_wanted and not cause

    def plan(self, part: int, monitor: Monitor) -> MmMgPlan:
        if self._may_join and not (self._is_joint or part):
            # The search for a blur needs the mean of the colours as they were sent.
            for index in range(self.parts):
                self._find_blur(index, monitor)
            if self._arguments.colour == "joint" or self._suits_joining(monitor):
                self._join()
        return super().plan(part, monitor)

    def _suits_joining(self, monitor: Monitor) -> bool:
        """Green stands for the three."""
        sent = self.observation
        if not sent.relations.joins_colours or not colour.share_gaps(
            self._arguments, sent.samples, sent.layout, self._colour_axis
        ):
            return False
        green = sent.layout.along(0, self._colour)[1]
        return planning.suits_joint_colour(self.calibrate(green, monitor))

    def _join(self) -> None:
        if not self._is_joint:
            sent, self._is_joint = self.observation, True
            rotated = colour.rotated(self._arguments, sent.samples, sent.layout, self._colour_axis)
            self.observation, self._leads = self._observe(rotated), {}
            self.observation.missing_samples = sent.missing_samples
            self.observation.survey.follow(sent.survey)

    @property
    def _colour_axis(self) -> int:
        return self.observation.layout.channel_axes[self._colour or 0]

    def solve(self, part: int, plan: MmMgPlan, monitor: Monitor) -> Run:
        if plan.is_joint:
            self._join()
        return super().solve(part, plan, monitor)

    def localise(self, plans: Sequence[MmMgPlan], place: Place) -> list[MmMgPlan]:
        if plans[0].is_joint:
            self._join()
        return super().localise(plans, place)

    def workspace(self) -> float:
        arguments, (fixed, scene, frame) = self._arguments, self.observation.sizes()
        families = {self.noise(part).family for part in range(self.parts)}
        is_image = arguments.operator is None and arguments.sigma_map is None
        photons = "poisson" in families or ("auto" in families and is_image)
        estimables = map(self.estimable, range(self.parts))
        photons |= any(free.floor != "none" or free.transfer != "linear" for free in estimables)
        scenes, frames = (9, 5) if photons else (4.2, 2.5)
        # Under a blur there may also be a floor, and weights for the samples that were screened
        # out.
        frames += 2 * (photons and self.observation.forward.psf is not None)
        scenes += 2 * any(given.transform == "gradient" for given in self._given)
        scenes += 3 * (arguments.inner_iter > 1) + 2 * (self.observation.forward.psf is not None)
        fixed += 2 * self._may_join * self.parts * frame
        return fixed + scenes * scene + (frames + 2 * self._huber) * frame

    def as_solved(self, channel: Channel, monitor: Monitor) -> Channel:
        is_open = channel.variation is not None and self._arguments.boundary == "unknown"
        if not (is_open and makes_haze(channel.psf)):
            return channel
        # Planning and solving ask for the same, one after the other.
        last = self._hazy
        if not (
            last
            and np.array_equal(last.data, channel.data)
            and np.array_equal(last.psf, channel.psf)
        ):
            self._hazy = last = with_haze(channel, partial(monitor.report, "starting", 0))
        return last

    def strength(self, part: int) -> float:
        return self._arguments.strength

    def regularise(
        self, part: int, calibration: Calibration, caution: int, monitor: Monitor
    ) -> MmMgPlan:
        given, observation = self._given[part], self.observation
        periodic = self._arguments.boundary == "periodic"
        base = EdgePrior(*planning.TOTAL_VARIATION, 0, 0, observation.forward.steps, periodic)
        base = replace(base, noise=calibration.noise.shaping)
        choice, chosen, unit = planning.Choice(base), dict[str, object](), self._light_units[part]
        is_root = calibration.noise.gain or calibration.white or calibration.floor is not None
        if self._huber or is_root or not given.is_complete:
            channel = self.as_solved(observation.channel(part, calibration, alone=True), monitor)
            if channel.variation is not None and not (channel.noise.gain or unit):
                unit = chosen["light_unit"] = planning.light_unit(channel)
            objective = objective_for(channel, replace(self._terms, light_unit=unit))
            stop = partial(monitor.report, "choosing", 0)
            first = observation.relations.neighbourhood(part)
            searches = {} if first is None else self._searches.setdefault(first, {})
            choice = planning.choose(objective, given, base, self._huber, stop, searches)
        weight = choice.prior.weight * self.strength(part) * CAUTION[caution]
        prior = replace(choice.prior, weight=weight)
        fixed = {name: value for name, value in given._asdict().items() if value is not None}
        chosen |= {name: getattr(prior, name) for name in given._fields if name not in fixed}
        if (huber_delta := self._huber_deltas[part]) is None and self._huber:
            huber_delta = chosen["huber_delta"] = planning.huber_delta(objective)
        plan = MmMgPlan(
            chosen=calibration.chosen | chosen,
            calibration=calibration,
            caution=caution,
            prior=replace(prior, **fixed),
            huber_delta=huber_delta if self._huber else None,
            light_unit=unit,
            rounds=() if self._starts else choice.rounds,
            is_joint=self._is_joint,
        )
        self._head_start = {(part, plan.rounds): choice.state} if plan.rounds else {}
        return plan

    def restore(self, part: int, channel: Channel, plan: MmMgPlan, monitor: Monitor) -> Run:
        terms = replace(self._terms, huber_delta=plan.huber_delta, light_unit=plan.light_unit)
        objective = objective_for(channel, terms)
        delta = objective.working_delta(plan.prior.delta)
        weight = plan.prior.weight / objective.weight_unit(plan.prior.potential)
        prior = replace(plan.prior, weight=weight, delta=delta)
        if channel.noise_left < 1:
            # The prior was planned for the plane alone.
            alone = self.observation.channel(part, plan.calibration, alone=True)
            prior = planning.carried(prior, objective_for(alone, terms), objective)
            self._head_start = {}
        descent = objective.descent(prior, self._start(part, objective, prior, plan, monitor))
        asked, max_iter = self._arguments.tol, self._arguments.max_iter
        tol = objective.tol if asked is None else asked

        may_stall = channel.mixes_planes or channel.variation is not None

        def interrupt(step: DescentStep) -> bool:
            done = max(
                fraction_of_decay(1.0, step.relative_gradient, tol), step.iteration / max_iter
            )
            stalled = asked is None and may_stall and descent.has_stalled()
            return stalled or monitor.report("solving", step.iteration, done)

        reason = descent.run(tol, max_iter, interrupt, may_settle=asked is None)
        if monitor.stopped or reason == "callback":
            reason = "callback" if monitor.stopped else "model_error"
        notices = [iteration_limit(max_iter)] if reason == "max_iter" else []
        # Haze is known only roughly, which the check of the result allows for.
        is_poor = channel.mixes_planes and descent.dispersion > _POOR_DISPERSION
        if reason == "model_error" and is_poor and channel.haze is None:
            message = (
                f"The misfit stayed at {descent.dispersion**0.5:.2g} times the noise, so the PSF "
                "or the background describes the data only roughly. Faint detail may be an "
                "artefact."
            )
            notices.append(Notice("model_error", message))
        unit = objective.misfit_unit
        history = [step._replace(cost=step.cost * unit * unit) for step in descent.history]
        return Run(
            scene=objective.scene_of(descent.state),
            converged=reason in ("tolerance", "precision", "model_error"),
            stop_reason=reason,
            iterations=history[-1].iteration,
            history=history,
            chosen=plan.chosen,
            metrics={"cost": history[-1].cost},
            notices=notices,
        )

    def estimable(self, part: int) -> Estimable:
        estimable, given = super().estimable(part), self._arguments
        if self._is_joint:
            return Estimable(psf_error=estimable.psf_error, is_automatic=self.is_automatic)
        if not self.is_automatic:
            estimable = estimable._replace(screen=False)
        # A floor or a curve makes the root of the scene the unknown, which changes these terms.
        if self._is_robust or given.bounds or given.delta:
            floor = "none" if estimable.floor == "auto" else estimable.floor
            transfer = "linear" if estimable.transfer == "auto" else estimable.transfer
            return estimable._replace(floor=floor, transfer=transfer)
        return estimable

    def seeks_points(self, part: int, calibration: Calibration) -> bool:
        return not self._is_joint and super().seeks_points(part, calibration)

    def needs_whole_frame(self, plan: MmMgPlan) -> bool:
        return bool(self._starts)

    def try_out(self, part: int, plan: MmMgPlan, monitor: Monitor) -> Run:
        # The state that planning has reached is that of the whole frame.
        self._head_start = {}
        return super().try_out(part, plan, monitor)

    def gather(self, runs: Iterable[Run]) -> Result:
        result = super().gather(runs)
        if self._terms.bounds:
            clip_exactly(result.result, *self._terms.bounds)
        if not self._is_joint:
            return result
        colour.rotate_back(result.result, self._colour_axis)
        chosen = {"colour": "joint"} if self._arguments.colour == "auto" else {}
        return replace(result, chosen={**result.chosen, **chosen})

    def noise(self, part: int) -> GivenNoise:
        noise, robust = self.observation.noises[part], self._huber or self._arguments.ridge
        # Photon noise changes the objective, so it is not presumed of one that is written out.
        is_written = self._given[part].is_complete or robust or self._is_joint
        if noise.noise == "auto" and not noise.gain and is_written:
            noise = noise._replace(noise="gaussian")
        # Gaussian noise only serves to choose the prior, so with none to choose it is not measured.
        complete = not self._needs_noise and all(given.is_complete for given in self._given)
        estimable = self.estimable(part)
        complete &= estimable.floor == "none" and estimable.transfer == "linear"
        if noise.noise == "gaussian" and complete and not self._huber:
            correlation = noise.correlation if noise.spectrum else 0.0
            return noise._replace(sigma=noise.sigma or 0.0, correlation=correlation)
        return noise

    def _start(
        self, part: int, objective: Objective, prior: EdgePrior, plan: MmMgPlan, monitor: Monitor
    ) -> Array:
        if self._starts:
            return objective.state_of(objective.channel.to_scene(self._starts[part]))
        state = self._head_start.pop((part, plan.rounds), None)
        if state is None:
            state = objective.first_state()
            if plan.rounds and isinstance(objective, PhotonObjective):
                later = iter((*plan.rounds[1:], prior))
                descent = objective.descent(plan.rounds[0], state)
                stop = partial(monitor.report, "starting", 0)
                run_rounds(descent, objective.tol, lambda: next(later), stop)
        if prior.potential != "hyperbolic":
            objective.descent(prior.convex_twin(), state).run(
                max(_CONVEX_TOL, objective.tol),
                _CONVEX_MAX_ITER,
                lambda step: monitor.report("starting", step.iteration),
                may_settle=True,
            )
        return state
