"""The stages, as far as the methods that undo a blur share them."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import Any, TypeVar

import numpy as np

from solvers.channel import Channel
from solvers.compute.crops import pick_crop
from solvers.compute.layout import pick
from solvers.estimation.faults.screening import blanks
from solvers.estimation.haze import makes_haze
from solvers.estimation.noise.settling import GivenNoise
from solvers.estimation.psf.found import FoundBlur
from solvers.imaging.arguments import DeconvolutionArguments
from solvers.imaging.catalogue import with_sources
from solvers.imaging.forward import ForwardArguments
from solvers.imaging.margins import reach_under, reach_without_blur
from solvers.imaging.noise import NoiseArguments
from solvers.imaging.observation import Observation
from solvers.imaging.report import data_metrics, gather_channels
from solvers.progress import Monitor
from solvers.psf.models import Motion, NoBlur, Shake
from solvers.result import Array, Notice, Result
from solvers.selection import verification as check
from solvers.selection.blur import Circumstances, find_blur
from solvers.selection.calibration import Calibration, Estimable, Floor, Transfer, with_points
from solvers.selection.misfit import Misfit, measure_misfit
from solvers.stages import Plan, Run, Stages
from solvers.stages.division import Place, Reach

CAUTION = (1.0, 6.0)
"""What `strength` is multiplied by at first, and after a result that rings."""
# A stack that would need a larger change of its light holds little but noise.
_MOST_LIGHT = 4.0
# A plan for a split job is tried out on a crop of this many samples.
_TRIED_SAMPLES = 1 << 17


@dataclass(frozen=True, kw_only=True)
class ChannelPlan(Plan):
    """What the verify stage has made of earlier results, besides the calibration.

    Attributes:
        caution: 1 if the first rang so badly that the second was to be smoother.
        blur: The blur, if it was found from the data.
        light_factor: That parameter, once a sample has settled it for all tiles.
    """

    calibration: Calibration
    caution: int
    light_factor: float | None = None
    blur: FoundBlur | None = None

    @property
    def calibrations(self) -> Sequence[Calibration]:
        return (self.calibration,)

    @property
    def psf(self) -> Array | None:
        return self.calibration.psf


PlanT = TypeVar("PlanT", bound=ChannelPlan)


class Deconvolution(Stages[PlanT]):
    """A job whose parts are the channels of an image.

    Attributes:
        columns: Those of its history.
    """

    columns: Sequence[str]

    def __init__(self, arguments: DeconvolutionArguments, is_automatic: bool) -> None:
        """`is_automatic` says that the user left the regularisation open, and so the model too."""
        self._shared, self.is_automatic = arguments, is_automatic
        self._refine = (is_automatic or arguments.refine_psf is True) and arguments.refine_psf
        self.observation = self._observe(arguments)
        layout, self._relations = self.observation.layout, self.observation.relations
        self.parts = layout.channels
        self._transfers = layout.per_channel("transfer", arguments.transfer)
        self._floors = layout.per_channel("floor", arguments.floor)
        self._errors = layout.per_channel("psf_error", arguments.psf_error)
        self._factors = layout.per_channel("light_factor", arguments.light_factor)
        self._colour = layout.colour_role(arguments.colour_axis, arguments.time_axis)
        self._time = layout.role("time_axis", arguments.time_axis)
        # What each search has found, by its first channel and its model.
        self._found_blurs: dict[tuple[int, str], FoundBlur] = {}
        self._solved: dict[int, Calibration] = {}
        self._leads: dict[int, Calibration] = {}

    def _observe(self, arguments: DeconvolutionArguments) -> Observation:
        return Observation(
            arguments.data,
            pick(ForwardArguments, arguments)._replace(refine_psf=bool(self._refine)),
            pick(NoiseArguments, arguments),
            missing=arguments.missing,
            sigma_map=arguments.sigma_map,
            screen=arguments.screen,
            channel_axis=arguments.channel_axis,
            dtype=arguments.dtype,
            colour_axis=arguments.colour_axis,
            time_axis=arguments.time_axis,
            together=arguments.together,
        )

    @abstractmethod
    def regularise(
        self, part: int, calibration: Calibration, caution: int, monitor: Monitor
    ) -> PlanT:
        """Complete the plan for a channel that has been calibrated."""

    @abstractmethod
    def restore(self, part: int, channel: Channel, plan: PlanT, monitor: Monitor) -> Run:
        """Solve one channel, and return the whole scene in working units."""

    def estimable(self, part: int) -> Estimable:
        """What may be decided from the data. Whatever the user has said rules out its rivals."""
        given = self._shared
        noise = self.observation.noises[part]
        samples = self.observation.samples
        described = (noise.sigma, noise.offset, noise.background)
        is_open = self.is_automatic and all(value is None for value in described)
        floor: Floor = self._floors[part] or "auto"
        transfer: Transfer = self._transfers[part] or "auto"
        is_plane = len(self.observation.layout.spatial_shape) == 2
        is_picture = is_plane and samples.dtype == np.uint8 and given.sigma_map is None
        is_sound = _is_sound(self.observation.forward.psf_of(part))
        return Estimable(
            screen="auto" if given.sigma is None and is_sound else False,
            resize=is_sound and given.psf_width is None and self._refine,
            floor="none" if floor == "auto" and not (is_open and is_sound) else floor,
            transfer="linear"
            if transfer == "auto" and not (is_open and is_picture and not noise.gain)
            else transfer,
            white=_white(samples) if transfer == "srgb" else 255.0,
            psf_error=self._errors[part],
            is_automatic=self.is_automatic,
        )

    def plan(self, part: int, monitor: Monitor) -> PlanT:
        self.observation.sharing.check_cancel = partial(monitor.report, "choosing", 0)
        calibration = self.calibrate(part, monitor)
        if blur := self._find_blur(part, monitor):
            notices = [notice for notice in calibration.notices if notice.code != "psf_adjusted"]
            calibration = replace(
                calibration,
                chosen={"psf_model": blur.model} | calibration.chosen,
                notices=(*notices, *self._notices_of(blur, monitor)),
            )
        plan = replace(self.regularise(part, calibration, 0, monitor), blur=blur)
        monitor.report("choosing", 0)
        return plan

    def _find_blur(self, part: int, monitor: Monitor) -> FoundBlur | None:
        """The blur of a channel whose model leaves something to the data.

        The colours of a picture share one. So do the frames of a time-lapse, unless they are
        colour pictures, each of which may have been shaken in its own way.
        """
        observation, layout = self.observation, self.observation.layout
        model = observation.forward.models[part]
        if model is None or not (model.is_open or (model.has_defaults and self._refine)):
            return None
        is_steady = self._colour is None and not isinstance(model, Shake | Motion)
        first = layout.along(part, self._time if is_steady else None)[0]
        sources = layout.along(first, self._colour)
        if (key := (sources[0], repr(model))) not in self._found_blurs:
            known = Circumstances(
                len(layout.spatial_shape),
                observation.forward.spacing,
                is_colour=self._has_colours(sources),
                boldness=min(max(-math.log2(self._shared.strength), 0), 1),
            )
            self._found_blurs[key] = find_blur(observation.mean(sources), model, known, monitor)
        is_as_given = self._found_blurs[key].model == model.members() and not model.is_open
        return None if is_as_given else self._found_blurs[key]

    def _has_colours(self, channels: Sequence[int]) -> bool:
        """A grey picture is often saved with three equal ones."""
        first, last = (self.observation.volume(channels[end])[:, ::8, ::8] for end in (0, -1))
        return not np.array_equal(first, last, equal_nan=True)

    def _notices_of(self, blur: FoundBlur, monitor: Monitor) -> list[Notice]:
        notices = [blur.doubt] if blur.doubt else []
        if blur.psf.size == 1 and not monitor.stopped:
            notices.append(check.no_blur_notice(self.parts > 1 and self._colour is None))
        return notices

    def if_sharp(self, monitor: Monitor) -> list[Notice] | None:
        """What there is to say if no channel turns out to have a blur, and otherwise None."""
        notices = []
        for part, model in enumerate(self.observation.forward.models):
            if (blur := self._find_blur(part, monitor)) and blur.psf.size == 1:
                notices += self._notices_of(blur, monitor)
            elif not isinstance(model, NoBlur):
                return None
        return list(dict.fromkeys(notices))

    def solve(self, part: int, plan: PlanT, monitor: Monitor) -> Run:
        channel = self.observation.channel(part, plan.calibration)
        return self._solve(part, self.as_solved(channel, monitor), plan, monitor)

    def as_solved(self, channel: Channel, monitor: Monitor) -> Channel:
        """The channel with whatever only this method models."""
        return channel

    def _solve(self, part: int, channel: Channel, plan: PlanT, monitor: Monitor) -> Run:
        self._solved[part] = plan.calibration
        run = self.measured(channel, self.restore(part, channel, plan, monitor))
        if channel.variation is not None:
            run = self._with_light_kept(part, channel, plan, run)
        metrics = {**run.metrics, **data_metrics(channel, plan.calibration)}
        metrics |= {"blur": plan.blur.words} if plan.blur else {}
        return replace(run, metrics=metrics, notices=[*plan.calibration.notices, *run.notices])

    def _with_light_kept(self, part: int, channel: Channel, plan: PlanT, run: Run) -> Run:
        """Every plane of a widefield PSF has the same light, so its scale depends on its length."""
        factor, points = self._factors[part] or plan.light_factor, plan.calibration.points
        floor = (channel.noise.offset + np.asarray(channel.variation)) * channel.scene_unit
        is_computed = self._shared.psf is None and self.is_automatic
        if factor is None and not (is_computed and makes_haze(channel.psf)):
            return run
        if factor is None:
            light, recorded = float(np.mean(run.scene - floor, dtype=float)), channel
            if points is not None and run.scene.size == self.observation.volume(part).size:
                light += points[:, 3].sum() / run.scene.size
                recorded = self.observation.channel(part, replace(plan.calibration, points=None))
            wanted = (recorded.seen.mean(dtype=float) - channel.noise.offset) * channel.data_unit
            factor = (
                float(np.clip(wanted / light, 1 / _MOST_LIGHT, _MOST_LIGHT)) if light > 0 else 1.0
            )
            run = replace(run, chosen={**run.chosen, "light_factor": factor})
        if points is not None and len(points):
            self._solved[part] = replace(
                plan.calibration, points=points * [1, 1, 1, factor, factor]
            )
        run.scene[...] = floor + factor * (run.scene - floor)
        return run

    def measured(self, channel: Channel, run: Run) -> Run:
        """`run` with its misfit, and with its scene brought from working units to the user's."""
        is_checked = self.is_automatic or self._shared.recipe is not None
        misfit = measure_misfit(channel, run.scene, is_checked and channel.operator.spreads)
        return replace(
            run,
            scene=channel.to_frame(run.scene),
            screened=channel.screened,
            metrics={**run.metrics, "residual_rms": misfit.residual, "misfit": misfit.overall},
            outputs={"misfit": misfit.regions} | ({"psf": channel.psf} if channel.is_image else {}),
            findings=misfit,
        )

    def judged(self, plan: PlanT, run: Run) -> Run:
        """`run` with a warning if the data do not bear it out, in place of any earlier one."""
        notices = [notice for notice in run.notices if notice.code != "poor_fit"]
        model: check.Model = "PSF" if self._shared.operator is None else "operator"
        if plan.caution:
            notices.append(check.ringing_notice(model))
        elif run.findings.bands.size:
            notices += check.misfit_notices(
                run.findings, self.observation.layout.spatial_shape, model
            )
        return replace(run, notices=notices)

    def verify(self, part: int, plan: PlanT, run: Run, monitor: Monitor) -> Run | PlanT:
        """Check the result. If it rings, ask once for a smoother one."""
        misfit: Misfit = run.findings
        if monitor.stopped or not misfit.bands.size:
            return run
        if misfit.rings and not plan.caution and self._shared.recipe is None:
            return replace(self.regularise(part, plan.calibration, 1, monitor), blur=plan.blur)
        return self.judged(plan, run)

    def calibrate(self, part: int, monitor: Monitor) -> Calibration:
        """A picture or a series has one encoding, which the green of its first frame shows."""
        if part in self._leads:
            return self._leads[part]
        observation, layout = self.observation, self.observation.layout
        estimable, chosen, psf = self.estimable(part), {}, None
        if blur := self._find_blur(part, monitor):
            estimable, psf = estimable._replace(resize=False, error_share=blur.error), blur.psf
        colours = layout.along(layout.along(part, self._time)[0], self._colour)
        lead = colours[len(colours) // 2]
        if estimable.transfer == "auto" and part != lead:
            chosen = {"transfer": "srgb"} if self.calibrate(lead, monitor).white else {}
            estimable = estimable._replace(transfer="srgb" if chosen else "linear")
        check_cancel = partial(monitor.report, "choosing", 0)
        found = observation.calibrate(part, self.noise(part), estimable, psf, check_cancel)
        found = replace(found, chosen=found.chosen | chosen)
        if self.seeks_points(part, found):
            read = partial(observation.channel, part, alone=True)
            is_free = self._shared.refine_psf is not False and _is_sound(self._psf_of(part, found))
            found = with_points(read, found, is_free, check_cancel)
        return self._leads.setdefault(part, found) if part == lead else found

    def seeks_points(self, part: int, calibration: Calibration) -> bool:
        """The highlights of a photograph and the lines of a spectrum have widths of their own."""
        asked, psf = self._shared.sources, self._psf_of(part, calibration)
        is_image = len(self.observation.layout.spatial_shape) > 1
        is_apt = asked is True or (asked == "auto" and is_image and not calibration.white)
        return bool(is_apt and np.count_nonzero(psf) > 1 and psf.sum() > 0)

    def _psf_of(self, part: int, calibration: Calibration) -> Array:
        return self.observation.forward.psf_of(part) if calibration.psf is None else calibration.psf

    def noise(self, part: int) -> GivenNoise:
        return self.observation.noises[part]

    def needs_whole_frame(self, plan: PlanT) -> bool:
        """Whether `restore` cannot be given a crop of the channel."""
        return False

    def try_out(self, part: int, plan: PlanT, monitor: Monitor) -> Run:
        """Solve only the most detailed crop, which is where a wrong plan rings."""
        if self.needs_whole_frame(plan):
            return self.solve(part, plan, monitor)
        channel = self.observation.channel(part, plan.calibration)
        size = max(_TRIED_SAMPLES, 8 * channel.psf.size)
        crop = channel.cropped(pick_crop(channel.data, channel.weights, size, "most_detailed"))
        return replace(
            self._solve(part, self.as_solved(crop, monitor), plan, monitor), scene=np.zeros(1)
        )

    def freeze_for_tiles(self, part: int, plan: PlanT, run: Run) -> PlanT:
        has_blur = self.observation.forward.psf is not None
        psf = run.outputs["psf"] if has_blur else None
        points = None if plan.calibration.points is None else np.empty(0)
        calibration = replace(plan.calibration, psf=psf, points=points)
        return replace(
            plan, calibration=calibration, blur=None, light_factor=run.chosen.get("light_factor")
        )

    def localise(self, plans: Sequence[PlanT], place: Place) -> list[PlanT]:
        def local(part: int, plan: PlanT) -> PlanT:
            own = self.observation.localise(part, plan.calibration, place.window)
            if own.points is not None:
                own = with_points(
                    partial(self.observation.channel, part, alone=True), own, may_refine=False
                )
            return replace(plan, calibration=own)

        return [local(part, plans[c]) for part, c in enumerate(place.channels)]

    def reach(self, plans: Sequence[PlanT]) -> Reach:
        forward = self.observation.forward
        if forward.psf is None:
            reach = reach_without_blur(len(self.observation.layout.spatial_shape) == 3)
        else:
            found = [plan.psf for plan in plans if plan.psf is not None]
            reach = reach_under(found or list(map(forward.psf_of, range(self.parts))))
        return reach._replace(shared=self._relations.shared_axis)

    def gather(self, runs: Iterable[Run]) -> Result:
        def kept_blank(part: int, run: Run) -> Run:
            faulty = self._solved[part].faulty.astype(np.intp)
            if faulty.size and run.scene.ndim == 3:
                run.scene[blanks(self.observation.volume(part), faulty)] = 0
            return run

        result = gather_channels(
            self.observation, starmap(kept_blank, enumerate(runs)), self.columns
        )
        solved = [self._solved[part] for part in range(self.parts)]
        if has_points := any(own.points is not None for own in solved):
            psfs = list(starmap(self._psf_of, enumerate(solved)))
            layout, time_axis = self.observation.layout, self._shared.time_axis
            result = with_sources(result, layout, solved, psfs, time_axis)
        chosen: dict[str, Any] = {"sources": has_points} if self._shared.sources == "auto" else {}
        if self.observation.forward.spacing and not self._shared.spacing:
            # A model gave it, and a recipe holds only that model's PSF.
            chosen["spacing"] = list(self.observation.forward.spacing)
        return replace(result, chosen={**result.chosen, **chosen, **self._relations.chosen})


def _is_sound(psf: Array) -> bool:
    """Under a PSF with negative lobes, sharp features and dark rims are no faults."""
    return bool(psf.min() > -0.02 * psf.max())


def _white(samples: Array) -> float:
    """The sample that stands for white: the largest of an integer type, or else 1, 255 or 65535."""
    if samples.dtype.kind == "u":
        return float(np.iinfo(samples.dtype).max)
    largest = float(np.max(samples, where=np.isfinite(samples), initial=0))
    return 1.0 if largest < 2 else 255.0 if largest < 512 else 65535.0
