"""MOCOD where the blur is said to be none: it denoises, and has the outputs of a deblurring."""

from dataclasses import replace

import numpy as np

from solvers.compute.layout import merge
from solvers.methods.mocod.arguments import MocodArguments
from solvers.methods.mocod.planning import MocodPlan
from solvers.methods.mocod.sources import Images
from solvers.methods.mocod.stages import Mocod
from solvers.progress import Monitor
from solvers.psf.models import NoBlur
from solvers.result import Array
from solvers.selection.misfit import measure_misfit
from solvers.stages import Run

NONE = NoBlur(type="none")


class Unblurred(Mocod):
    def __init__(self, arguments: MocodArguments) -> None:
        super().__init__(replace(arguments, psf=None, psf_model=None, refine_psf="auto"))

    @staticmethod
    def suits(given: MocodArguments) -> bool:
        """A `weight` or a `rho` belongs to deblurring, which then runs with a PSF of one sample."""
        is_point = given.psf is None or np.array_equal(np.ravel(given.psf), [1])
        is_plain = given.weight is None and given.rho is None and given.data is not None
        return is_point and is_plain and given.psf_model in (None, NONE)

    def _run(self, plan: MocodPlan, outputs: dict[str, Array], monitor: Monitor) -> Run:
        assert isinstance(self._source, Images)
        run, observation = super()._run(plan, outputs, monitor), self._source.observation
        layout, misfits = observation.layout, []
        for index, frame in enumerate(layout.volumes(run.scene)):
            channel = observation.channel(index, plan.calibrations[index], alone=True)
            misfits.append(measure_misfit(channel, channel.to_scene(frame), thorough=False))
        added = {
            "psf": np.ones((1,) * len(layout.spatial_shape)),
            "misfit": layout.assemble(np.stack([misfit.regions for misfit in misfits])),
        }
        words = {"blur": NONE.describe(), **merge([{"misfit": own.overall} for own in misfits])}
        return replace(
            run,
            outputs={**run.outputs, **{n: a.astype(run.scene.dtype) for n, a in added.items()}},
            metrics={**run.metrics, **words},
            findings=misfits,
        )
