"""MOCOD under a blur: MM-MG's result, refined with groups of similar patches."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from solvers.channel import Channel
from solvers.errors import InputError
from solvers.imaging.deconvolution import CAUTION
from solvers.imaging.observation import Calibration
from solvers.methods.mm_mg.arguments import MmMgArguments
from solvers.methods.mm_mg.stages import MmMg, MmMgPlan
from solvers.methods.mocod.arguments import OF_CODING, MocodArguments, unused
from solvers.methods.mocod.planning import first_rho
from solvers.methods.mocod.refinement import Refinement
from solvers.optimizers.plug_and_play import DataStep
from solvers.parallel import serial_blas
from solvers.progress import Monitor
from solvers.result import Array, Result
from solvers.stages import Run
from solvers.stages.division import Reach

_ROUNDS = {"fast": 1, "normal": 3, "best": 6}
# A share of the progress bar for the refinement.
_REFINING = 0.4
_OF_A_DICTIONARY = ("signals", "dictionary", "training", "atoms", "patch_size")
_UNREFINED = (
    "The method is mm-mg, because patch groups refine nothing over a floor or if turned off."
)


@dataclass(frozen=True, kw_only=True)
class PlugAndPlayPlan(MmMgPlan):
    rho: float
    noise_scale: float


class PlugAndPlayAdmm(MmMg):
    """The first estimate is planned, solved and verified as any run of MM-MG is."""

    _needs_noise = True

    def __init__(self, arguments: MocodArguments) -> None:
        for name in (name for name in _OF_A_DICTIONARY if getattr(arguments, name) is not None):
            message = f"Under a blur, `mocod` learns no dictionary, so leave out {name!r}."
            raise InputError("conflict", message)
        if arguments.data is None:
            raise InputError("conflict", "A PSF needs 'data' to deblur.")
        shared = {field.name for field in fields(MmMgArguments)} & vars(arguments).keys()
        given = {name: getattr(arguments, name) for name in shared}
        if arguments.max_iter == MocodArguments.max_iter:
            # That default is for rounds of learning.
            del given["max_iter"]
        if (
            arguments.noise_scale is not None
            and arguments.weight is None
            and arguments.refine_psf == "auto"
        ):
            given["refine_psf"] = False
        super().__init__(MmMgArguments(**given, colour="apart"))
        layout = self.observation.layout
        self._rhos = layout.per_channel("rho", arguments.rho)
        self._scales = layout.per_channel("noise_scale", arguments.noise_scale)
        self._rounds = _ROUNDS[arguments.effort or "normal"] * arguments.groups
        self._plans = dict[int, Any]()
        self._notices = unused(arguments, OF_CODING, "Under a blur, `mocod` codes no patches")

    @functools.cached_property
    def _bundles(self) -> list[Array]:
        return self._relations.bundles()

    def workspace(self) -> float:
        scene = self.observation.sizes()[1]
        return super().workspace() + (14 * self._relations.largest_bundle + self.parts) * scene

    def reach(self, plans: Sequence[MmMgPlan]) -> Reach:
        return super().reach(plans)._replace(frames=2 * self._relations.is_lapse)

    def strength(self, part: int) -> float:
        return (self._scales[part] or math.sqrt(self._arguments.strength)) ** 2

    def regularise(
        self, part: int, calibration: Calibration, caution: int, monitor: Monitor
    ) -> PlugAndPlayPlan:
        first = super().regularise(part, calibration, caution, monitor)
        chosen, rho, scale = dict(first.chosen), self._rhos[part], self._scales[part]
        if rho is None:
            rho = chosen["rho"] = first_rho(self.observation.channel(part, calibration, alone=True))
        if scale is None or caution:
            scale = chosen["noise_scale"] = math.sqrt(self.strength(part) * CAUTION[caution])
        return PlugAndPlayPlan(**vars(replace(first, chosen=chosen)), rho=rho, noise_scale=scale)

    def restore(self, part: int, channel: Channel, plan: MmMgPlan, monitor: Monitor) -> Run:
        self._plans[part] = plan
        monitor.enter_part(part, round(self.parts / (1 - _REFINING) + 0.4))
        return super().restore(part, channel, plan, monitor)

    def refine(self, runs: Iterable[Run], monitor: Monitor) -> Iterable[Run]:
        runs = list(runs)
        monitor.enter_part(0, 1)

        def interrupt(done: int, share: float) -> bool:
            fraction = 1 - _REFINING * (1 - (done + share) / len(self._bundles))
            return monitor.report("refining", max(run.iterations for run in runs), fraction)

        for done, bundle in enumerate(filter(self._is_refined, self._bundles)):
            plans = {part: self._plans[part] for part in bundle.ravel().tolist()}
            steps = [
                DataStep(self.observation.channel(part, plan.calibration))
                for part, plan in plans.items()
            ]
            rho = float(np.mean([plan.rho**-0.5 for plan in plans.values()])) ** -2
            rho *= steps[0].channel.noise_left ** 0.5
            refinement = Refinement(self._rounds, rho, max(p.noise_scale for p in plans.values()))
            frames = [runs[part].scene for part in plans]
            with serial_blas():
                scenes = refinement.run(steps, frames, len(bundle), partial(interrupt, done))
            for (part, plan), step, scene in zip(plans.items(), steps, scenes, strict=True):
                # The filter knows nothing of a picture's black, below which there is no light.
                scene = np.maximum(scene, 0) if step.channel.white else scene
                run = self.measured(step.channel, replace(runs[part], scene=scene))
                runs[part] = self.judged(plan, run)
        stopped = [replace(run, converged=False, stop_reason="callback") for run in runs]
        return stopped if monitor.stopped else runs

    def gather(self, runs: Iterable[Run]) -> Result:
        result = super().gather(runs)
        result = replace(result, warnings=(*self._notices, *result.warnings))
        if any(map(self._is_refined, self._bundles)):
            return result
        chosen = {n: v for n, v in result.chosen.items() if n not in ("rho", "noise_scale")}
        return replace(result, chosen=chosen, solver="mm-mg", reason=_UNREFINED)

    def _is_refined(self, bundle: Array) -> bool:
        """Over a floor, objects are too sparse to have their like, and the floor must hold."""
        floors = (self._plans[part].calibration.floor for part in bundle.flat)
        return bool(self._rounds) and all(floor is None for floor in floors)
