"""The stages, as far as the methods that undo a blur share them."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from solvers.channel import Channel
from solvers.imaging.arguments import DeconvolutionArguments
from solvers.imaging.forward import ForwardArguments
from solvers.imaging.noise import NoiseArguments
from solvers.imaging.observation import Calibration, Observation
from solvers.imaging.report import gather_channels
from solvers.layout import pick
from solvers.progress import Monitor
from solvers.result import Result
from solvers.stages import Plan, Run, Stages


@dataclass(frozen=True, kw_only=True)
class ChannelPlan(Plan):
    calibration: Calibration


PlanT = TypeVar("PlanT", bound=ChannelPlan)


class Deconvolution(Stages[PlanT]):
    """A job whose parts are the channels of an image. `columns` names those of its history."""

    columns: Sequence[str]

    def __init__(self, arguments: DeconvolutionArguments) -> None:
        self.observation = Observation(
            arguments.data,
            pick(ForwardArguments, arguments),
            pick(NoiseArguments, arguments),
            missing=arguments.missing,
            sigma_map=arguments.sigma_map,
            screen=arguments.screen,
            channel_axis=arguments.channel_axis,
            dtype=arguments.dtype,
        )
        self.parts = self.observation.layout.channels

    @abstractmethod
    def restore(self, part: int, channel: Channel, plan: PlanT, monitor: Monitor) -> Run:
        """Solve one channel, and return the whole scene in working units."""

    def solve(self, part: int, plan: PlanT, monitor: Monitor) -> Run:
        channel = self.observation.channel(part, plan.calibration)
        run = self.restore(part, channel, plan, monitor)
        return replace(run, scene=channel.to_frame(run.scene), screened=channel.screened)

    def gather(self, runs: Iterable[Run]) -> Result:
        return gather_channels(self.observation, runs, self.columns)
