"""A method derived from `Deconvolution`, as the docs of b5f7adf advise. Do not update it."""

from solvers.declaration import Method, declared, staged
from solvers.imaging.arguments import DeconvolutionArguments
from solvers.imaging.deconvolution import ChannelPlan, Deconvolution
from solvers.methods import mm_mg
from solvers.stages import Run


@declared
class AsItIsArguments(DeconvolutionArguments):
    """Calibrate, and return the data."""


class AsItIs(Deconvolution[ChannelPlan]):
    columns = ("iteration",)

    def __init__(self, arguments):
        super().__init__(arguments, is_automatic=True)

    def workspace(self):
        return sum(self.observation.sizes())

    def regularise(self, part, calibration, caution, monitor):
        return ChannelPlan(chosen=calibration.chosen, calibration=calibration, caution=caution)

    def restore(self, part, channel, plan, monitor):
        return Run(channel.extend(channel.data), True, "done", 1, [(1,)], plan.chosen, {})


as_it_is = staged("as_it_is", AsItIsArguments, AsItIs)
METHOD = Method("as-it-is", "As it is", as_it_is, mm_mg.METHOD.outputs, [], lambda: None)
