"""Gathers the runs on each channel into one result."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from solvers.channel import Channel
from solvers.imaging.observation import Observation
from solvers.progress import Monitor
from solvers.result import Notice, Result
from solvers.stages import Run, combine

ChannelRun = Run


def gather_channels(
    observation: Observation, runs: Iterable[Run], columns: Sequence[str]
) -> Result:
    """One result from each channel's run, whose scene is the frame in the user's units."""
    forward, layout = observation.forward, observation.forward.result_layout
    outputs, kept = {"result": np.empty(layout.shape, observation.dtype)}, []
    for frame, run in zip(layout.volumes(outputs["result"]), runs, strict=True):
        frame[...] = run.scene
        kept.append(run := replace(run, scene=frame))
    if forward.psf is not None:
        outputs["psf"] = forward.psf.astype(observation.dtype)
    if count := sum(run.screened for run in kept):
        message = (
            f"{count} sample(s) are sharper than the PSF allows, as hot pixels, saturation and "
            "blank borders are, and were left out. To fit them, set `screen` to false."
        )
        kept[-1] = replace(run, notices=[*run.notices, Notice("samples_screened", message)])
    metrics = {"missing_samples": observation.missing_samples}
    return combine(kept, outputs, columns, "channel", forward.notices, metrics)


def solve_channels(
    observation: Observation,
    solve: Callable[[int, Channel], ChannelRun],
    history_columns: Sequence[str],
    monitor: Monitor,
) -> Result:
    """Solve each channel, for a method that is one plain function. Scenes are in working units."""

    def run_channel(index: int) -> Run:
        monitor.enter_part(index, observation.layout.channels)
        run = solve(index, channel := observation.channel(index))
        frame, chosen = channel.to_frame(run.scene), {**channel.chosen, **run.chosen}
        return replace(run, scene=frame, chosen=chosen, screened=channel.screened)

    runs = map(run_channel, range(observation.layout.channels))
    return gather_channels(observation, runs, history_columns)
