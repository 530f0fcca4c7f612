"""A method built on the imaging parts of release 0.1.0, as its docs advise. Do not update it."""

from typing import Annotated

import numpy as np
from pydantic import Field

from solvers import scenes
from solvers.declaration import Example, Method, Output, Task, validated
from solvers.imaging.arguments import ChannelAxis, Data, Missing, Psf, Sigma
from solvers.imaging.forward import ForwardArguments
from solvers.imaging.noise import NoiseArguments
from solvers.imaging.observation import Channel, Observation
from solvers.imaging.report import ChannelRun, solve_channels
from solvers.progress import Callback, Monitor
from solvers.result import Result


@validated
def landweber(
    data: Data,
    *,
    psf: Psf = None,
    missing: Missing = None,
    sigma: Sigma = None,
    steps: Annotated[int, Field(ge=0, description="How many steps to take.")] = 5,
    channel_axis: ChannelAxis = None,
    callback: Callback | None = None,
) -> Result:
    """Deblur by a few steps of gradient descent."""
    observation = Observation(
        data,
        ForwardArguments(psf=psf),
        NoiseArguments(noise="gaussian", sigma=sigma),
        missing=missing,
        channel_axis=channel_axis,
    )
    monitor = Monitor(callback)

    def solve(index: int, channel: Channel) -> ChannelRun:
        scene, history = channel.extend(channel.data), []
        weights = 1 if channel.weights is None else channel.weights
        for step in range(1, steps + 1):
            blurred = channel.operator.forward(scene, np.empty_like(channel.data))
            residual = weights * (blurred - channel.data)
            scene = scene - channel.operator.adjoint(residual, np.empty_like(scene))
            history.append((step, float(residual.std()) / channel.noise.sigma))
            if monitor.report("solving", step, step / steps):
                break
        reason = "callback" if monitor.stopped else "done"
        metrics = {"noise": channel.noise.sigma * channel.data_unit}
        return ChannelRun(scene, not monitor.stopped, reason, len(history), history, {}, metrics)

    return solve_channels(observation, solve, ("iteration", "misfit"), monitor)


def _example() -> Example:
    psf = scenes.gaussian(7, 1.2)
    blurred, truth = scenes.photograph(scenes.leaves(64), psf, 1)
    return Example("Sharpen a blurred frame", {"data": blurred, "psf": psf}, truth, blurred)


METHOD = Method(
    name="landweber",
    title="Landweber iteration",
    function=landweber,
    outputs={
        "result": Output("The sharpened image.", "image"),
        "psf": Output("The PSF that was used.", "psf"),
        "history": Output("The misfit at each step.", "table"),
    },
    tasks=[Task("sharpen", "Sharpen", "Undo a known blur.", ("data", "psf"), _example)],
    warm_up=lambda: None,
    workspace=lambda arguments: 64 * np.size(arguments["data"]),
)
