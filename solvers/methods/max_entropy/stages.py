"""Maximum entropy's stages. Only a result shows whether the noise level and the flux were right."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from solvers.channel import Channel
from solvers.errors import InputError
from solvers.estimation.psf.measured import is_dirty_beam
from solvers.imaging.deconvolution import CAUTION, ChannelPlan, Deconvolution
from solvers.methods.max_entropy.arguments import STRENGTH_POWER, MaxEntropyArguments
from solvers.methods.max_entropy.complex_data import in_real_parts
from solvers.methods.max_entropy.dense import Reduced, small_size
from solvers.methods.max_entropy.floor import automatic_multiplier
from solvers.methods.max_entropy.reconstruction import Target, follow_path, start, weigh_photons
from solvers.progress import Monitor
from solvers.result import Notice, iteration_limit
from solvers.selection.calibration import Calibration, Estimable
from solvers.selection.verification import POOR_BAND
from solvers.stages import Run
from solvers.stages.division import Place

# These were all set by trial. An estimate of sigma that proves too small becomes this multiple of
# the least that is reachable.
_MARGIN = 1.03
# The share by which the result's total may differ from the data's flux.
_FLUX_SLACK = 0.02
# Where a flat image fits the sample, tiles stay as good as flat.
_LEAST_MULTIPLIER = 1e-12
# With so many degrees of freedom, sigma is known to a quarter.
_FEWEST_SPARE = 8

_UNSUITED = (
    "The result leaves coarse structure in the data unexplained. Probably the scene is extended, "
    "and not sources on a dark sky, which entropy suits. Use mm-mg, or send a smooth "
    "`default_model`."
)


@dataclass(frozen=True, kw_only=True)
class MaxEntropyPlan(ChannelPlan):
    """`revisable` is the next automatic choice that the result may still overturn.

    `level` is the multiple of the model that the path starts from, where the data may not set it.
    """

    noise_scale: float
    multiplier: float | None
    total: float | None
    revisable: Literal["noise", "flux", "total"] | None
    level: float | None = None


class MaxEntropy(Deconvolution[MaxEntropyPlan]):
    columns = ("iteration", "lambda", "Q", "entropy", "chi2_ratio")

    def __init__(self, arguments: MaxEntropyArguments) -> None:
        arguments = in_real_parts(arguments)
        super().__init__(arguments, arguments.noise_scale is None and arguments.multiplier is None)
        self._arguments, layout = arguments, self.observation.layout
        self._totals = layout.per_channel("total", arguments.total)
        self._scales = layout.per_channel("noise_scale", arguments.noise_scale)
        self._multipliers = layout.per_channel("multiplier", arguments.multiplier)
        self._models = None
        if arguments.default_model is not None:
            self._models = self.observation.scene_input("default_model", arguments.default_model)
            if min(model.min() for model in self._models) <= 0:
                message = "Input 'default_model' must be positive everywhere. Add a small floor."
                raise InputError("bad_values", message)
        if any(
            self.estimable(p).floor == "local" and (self._models or self._totals[p])
            for p in range(self.parts)
        ):
            raise InputError("conflict", "A local 'floor' excludes 'default_model' and 'total'.")

    def workspace(self) -> float:
        fixed, scene, frame = self.observation.sizes()
        # With a total, which an automatic run may come to, steps need six more images.
        total = any(self._totals) or any(noise.sigma is None for noise in self.observation.noises)
        fixed += 56 * small_size(self.observation.forward.operator(0))
        return fixed + (14 if total else 8) * scene + 4.5 * frame

    def regularise(
        self, part: int, calibration: Calibration, caution: int, monitor: Monitor
    ) -> MaxEntropyPlan:
        strength = self._arguments.strength * CAUTION[caution]
        if "floor" in calibration.chosen and _sky_is_negative(
            self.observation.channel(part, replace(calibration, floor=None))
        ):
            without = {name: value for name, value in calibration.chosen.items() if name != "floor"}
            calibration = replace(calibration, floor=None, chosen=without)
        calibration = self._above_zero(part, calibration)
        is_open = "sigma" in calibration.chosen and small_size(
            self.observation.forward.operator(part)
        )
        if measured := is_open and _spare_sigma(
            self.observation.channel(part, calibration, alone=True)
        ):
            calibration = _with_sigma(calibration, measured)
        scale, total, chosen = self._scales[part], self._totals[part], dict(calibration.chosen)
        if total == "data":
            channel = self.observation.channel(part, calibration)
            total = _flux(channel) * channel.scene_unit
            total = total if total > 0 else None
        if scale is None:
            scale = chosen["noise_scale"] = strength**STRENGTH_POWER
        multiplier = self._multipliers[part]
        is_radio = is_dirty_beam(self.observation.forward.psf_of(part)) and "sigma" in chosen
        if (calibration.floor is not None or is_radio) and self.is_automatic:
            channel = self.observation.channel(part, calibration)
            multiplier = chosen["multiplier"] = automatic_multiplier(channel) * scale**2 / strength
        return MaxEntropyPlan(
            multiplier=multiplier,
            chosen=chosen,
            calibration=calibration,
            caution=caution,
            noise_scale=scale,
            total=total,
            revisable="noise"
            if "sigma" in chosen and not (total or multiplier or measured)
            else None,
        )

    def restore(self, part: int, channel: Channel, plan: MaxEntropyPlan, monitor: Monitor) -> Run:
        arguments, model = self._arguments, self._models[part] if self._models else None
        target = Target(
            model, plan.total, plan.noise_scale, plan.multiplier, arguments.max_iter, arguments.tol
        )
        run = follow_path(channel, replace(target, level=plan.level), monitor)
        notices = _notices(channel, target, run.stop_reason, run.metrics["chi2_ratio"])
        return replace(run, chosen=plan.chosen, notices=[*notices, *run.notices])

    def needs_whole_frame(self, plan: MaxEntropyPlan) -> bool:
        return plan.calibration.floor is None or not plan.multiplier

    def freeze_for_tiles(self, part: int, plan: MaxEntropyPlan, run: Run) -> MaxEntropyPlan:
        """A tile ends its path at the sample's lambda and mu, and not at its own chi-squared."""
        level = math.exp(run.metrics["mu"] - 1) if plan.calibration.floor is None else None
        multiplier = plan.multiplier or max(run.metrics["lambda"], _LEAST_MULTIPLIER)
        fixed = replace(plan, multiplier=multiplier, level=level, total=None, revisable=None)
        return super().freeze_for_tiles(part, fixed, run)

    def localise(self, plans: Sequence[MaxEntropyPlan], place: Place) -> list[MaxEntropyPlan]:
        return [
            replace(plan, calibration=self._above_zero(part, plan.calibration))
            for part, plan in enumerate(super().localise(plans, place))
        ]

    def _above_zero(self, part: int, calibration: Calibration) -> Calibration:
        """The image has to stay positive, also where the sky dips below zero."""
        if calibration.floor is None:
            return calibration
        lowest = self.noise(part).background or 0.0
        return replace(calibration, floor=np.maximum(calibration.floor, lowest))

    def estimable(self, part: int) -> Estimable:
        estimable = super().estimable(part)
        has_model = self._models or self._totals[part]
        return (
            estimable._replace(floor="none")
            if has_model and estimable.floor == "auto"
            else estimable
        )

    def verify(
        self, part: int, plan: MaxEntropyPlan, run: Run, monitor: Monitor
    ) -> Run | MaxEntropyPlan:
        outcome = self._review(part, plan, run)
        if outcome is not run:
            return outcome
        if plan.calibration.floor is not None:
            return super().verify(part, plan, run, monitor)
        # With no floor the noise stays in the result, which must not be taken for ringing.
        if run.stop_reason == "tolerance" and run.findings.bands.max(initial=0) > POOR_BAND:
            return replace(run, notices=[*run.notices, Notice("poor_fit", _UNSUITED)])
        return run

    def _review(self, part: int, plan: MaxEntropyPlan, run: Run) -> Run | MaxEntropyPlan:
        """Revise the noise level if it could not be reached, and then the flux if it was missed."""
        if plan.revisable is None or run.stop_reason == "callback":
            return run
        if plan.revisable == "total":
            chosen = {name: value for name, value in plan.chosen.items() if name != "total"}
            return (
                run if run.converged else replace(plan, chosen=chosen, total=None, revisable=None)
            )
        channel = self.observation.channel(part, plan.calibration)
        if _sky_is_negative(channel):
            return run
        if plan.revisable == "noise" and run.stop_reason in ("unreachable", "stalled"):
            # No positive image explains the rest, so it is noise, whatever the estimate said.
            return _with_more_noise(plan, channel, _MARGIN * math.sqrt(run.metrics["chi2_ratio"]))
        flux = _flux_if_missed(channel, run.metrics["total"])
        if flux is not None and run.stop_reason == "tolerance":
            return replace(
                plan, chosen=plan.chosen | {"total": flux}, total=flux, revisable="total"
            )
        return run


def _with_more_noise(plan: MaxEntropyPlan, channel: Channel, factor: float) -> MaxEntropyPlan:
    if not channel.noise.is_even or plan.noise_scale != 1:
        scale = plan.noise_scale * factor
        chosen = plan.chosen | {"noise_scale": scale}
        return replace(plan, chosen=chosen, noise_scale=scale, revisable="flux")
    sigma = weigh_photons(channel)[1] * factor * channel.data_unit / channel.noise_left**0.5
    calibration, chosen = _with_sigma(plan.calibration, sigma), plan.chosen | {"sigma": sigma}
    return replace(plan, chosen=chosen, calibration=calibration, revisable="flux")


def _with_sigma(calibration: Calibration, sigma: float) -> Calibration:
    noise = replace(calibration.noise, sigma=sigma)
    return replace(calibration, noise=noise, chosen=calibration.chosen | {"sigma": sigma})


def _spare_sigma(channel: Channel) -> float | None:
    """The noise, if a small matrix leaves enough of it that no positive image can explain.

    It is no more than three standard errors above what an image of any sign leaves, or else a scene
    that is partly negative would pass for noise.
    """
    if not channel.noise.is_even:
        return None
    least, likely = (reduced := Reduced(channel)).closest_fit()
    variance = likely / reduced.samples
    if least < _FEWEST_SPARE * variance or not least:
        return None
    if (spare := reduced.spare) >= _FEWEST_SPARE:
        variance = min(variance, reduced.outside / special.chdtri(spare, special.ndtr(3)))
    return math.sqrt(variance) * channel.data_unit


def _flux_if_missed(channel: Channel, total: float) -> float | None:
    """The data's flux, if the result's `total` clearly differs.

    Entropy lowers peaks, and on a sky of zero a positive image follows the noise only up.
    """
    if not channel.operator.response or channel.weights is not None:
        return None
    noise, flux = channel.noise, _flux(channel)
    error = noise.sigma * math.sqrt(channel.data.size * noise.coarse_power(channel.data.shape))
    missed = abs(total / channel.scene_unit - flux) > _FLUX_SLACK * flux
    return flux * channel.scene_unit if missed and flux > 3 * error else None


def _flux(channel: Channel) -> float:
    """Missing samples count as the mean of the others."""
    flux = float(channel.seen.mean(dtype=float)) * channel.data.size
    return flux / (channel.operator.response or math.inf)


def _sky_is_negative(channel: Channel) -> bool:
    """Whether an image has far more samples below zero than noise about zero would give."""
    seen = channel.seen
    most = 0.55 + 1 / math.sqrt(seen.size)
    return channel.is_image and float(np.mean(seen < 0)) > most


def _notices(channel: Channel, target: Target, reason: str, ratio: float) -> list[Notice]:
    if reason == "max_iter":
        return [iteration_limit(target.max_iter)]
    if reason == "flat":
        begin = "A flat image" if target.default_model is None else "The default model"
        message = (
            f"{begin} already fits the data within the noise, and is the result. If the data hold "
            "more than that, lower sigma."
        )
        return [Notice("flat_solution", message)]
    if reason == "stalled":
        message = (
            f"The steps stopped making progress at a chi-squared of {ratio:.3g} times its target. "
            "Either sigma is too small, or the problem is too ill-conditioned for them. Raise "
            "`sigma`, or set `dtype` to `float64`."
        )
        return [Notice("stalled", message)]
    if reason != "unreachable":
        return []
    sigma = target.noise_scale * weigh_photons(channel)[1]
    cause = (
        f"sigma is too small (about {_MARGIN * sigma * ratio**0.5 * channel.data_unit:.3g} would "
        "fit), or the PSF, operator or boundary does not describe the data"
    )
    if _sky_is_negative(channel):
        median = np.median(channel.seen) * channel.data_unit
        cause = f"the sky is negative (the median sample is {median:.3g}); add that much back"
    elif target.total is not None:
        free, _ = start(channel, None, None, sigma)
        flux = free[channel.operator.frame].sum(dtype=float) * channel.scene_unit
        cause = f"total is {target.total:.6g} where the data suggest {flux:.6g}, or else {cause}"
    message = (
        f"No positive image fits the data: chi-squared levelled off at {ratio:.3g} times its "
        f"target. Probably {cause}."
    )
    return [Notice("unreachable", message)]
