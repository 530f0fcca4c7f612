"""Gathers the runs on each channel into one result."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from solvers.channel import Channel
from solvers.compute.crops import middle
from solvers.declaration import Output
from solvers.estimation.noise.white import noise_ratio
from solvers.imaging.observation import Calibration, Observation
from solvers.progress import Monitor
from solvers.psf.resampling import stacked
from solvers.result import Array, Notice, Result
from solvers.stages import Run, combine

ChannelRun = Run
IN_WORDS = ("blur", "noise")
"""The metrics that are text."""
_SAMPLE = (4, 192, 192)
BLUR_OUTPUTS = {
    "psf": Output("The PSF that was used, if any.", "psf"),
    "misfit": Output("A coarse map of the residual over the noise; 1 is a perfect fit.", "map"),
    "sources": Output(
        "With `sources`, a row for each point: its position in the order of the axes, its flux, "
        "and the standard error of the flux.",
        "table",
    ),
    "extended": Output("With `sources`, the result without the points.", "image"),
}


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
        outputs["psf"] = _psf_used(observation, kept).astype(observation.dtype)
    if "misfit" in kept[0].outputs:
        maps = np.stack([run.outputs["misfit"] for run in kept])
        outputs["misfit"] = observation.layout.assemble(maps).astype(observation.dtype)
    metrics: dict[str, Any] = {"missing_samples": observation.missing_samples}
    result = combine(kept, outputs, columns, "channel", forward.notices, metrics)
    if count := sum(run.screened for run in kept):
        result = replace(result, warnings=(*result.warnings, screening_notice(count)))
    chosen = dict(result.chosen)
    if "normalize_psf" in chosen:
        # This parameter takes no list, since all channels share it.
        chosen["normalize_psf"] = False
    if isinstance(found := chosen.get("psf_model"), list):
        pairs = zip(found, forward.models, strict=True)
        listed = [own or (given and given.members()) for own, given in pairs]
        is_shared = all(model == listed[0] for model in listed)
        chosen["psf_model"] = listed[0] if is_shared else listed
    return abridged(replace(result, chosen=chosen))


def abridged(result: Result) -> Result:
    """`result` with what its channels have in common said once, where that is long."""
    chosen, metrics = dict(result.chosen), dict(result.metrics)
    if isinstance(own := chosen.get("noise_spectrum"), list) and own.count(own[0]) == len(own):
        chosen["noise_spectrum"] = own[0]
    for name in IN_WORDS:
        if isinstance(own := metrics.get(name), list) and any(isinstance(v, str) for v in own):
            metrics[name] = "; ".join(dict.fromkeys(filter(None, own)))
    return replace(result, chosen=chosen, metrics=metrics)


def data_metrics(channel: Channel, calibration: Calibration) -> dict[str, Any]:
    """A channel's noise in words, and over the model's; and its faults, if they were sought."""
    metrics: dict[str, Any] = {"screened_samples": channel.screened} if calibration.screen else {}
    if channel.noise.sigma or channel.noise.gain:
        metrics["noise"] = calibration.noise.words
    if channel.is_image and "noise" in metrics:
        box = middle(channel.data.shape, _SAMPLE)
        metrics["noise_ratio"] = noise_ratio(channel.data[box], channel.mask[box], channel.noise)
    return metrics


def screening_notice(count: int) -> Notice:
    message = (
        f"{count} sample(s) are sharper than the scene can be, as hot pixels, cosmic rays, "
        "saturation and blank borders are, and were left out. To fit them, set `screen` to false."
    )
    return Notice("samples_screened", message)


def _psf_used(observation: Observation, runs: Sequence[Run]) -> Array:
    """The given PSF, or those that the channels made of it: as one, if they are all the same."""
    forward, layout = observation.forward, observation.layout
    given = [forward.psf_of(index) for index in range(layout.channels)]
    used = [run.outputs.get("psf", psf) for run, psf in zip(runs, given, strict=True)]
    if forward.psf is not None and all(map(np.array_equal, used, given)):
        return forward.psf
    if all(np.array_equal(psf, used[0]) for psf in used):
        return used[0].reshape(used[0].shape[-len(layout.spatial_shape) :])
    return layout.assemble(stacked(used))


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
