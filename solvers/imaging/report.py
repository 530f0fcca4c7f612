"""Gathers the runs on each channel into one result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from solvers.imaging.layout import one_or_each
from solvers.imaging.observation import Channel, Observation
from solvers.progress import Monitor
from solvers.result import Array, Notice, Result


@dataclass(frozen=True)
class ChannelRun:
    """How one channel's run went. `scene` is in working units; all else is in the user's."""

    scene: Array
    converged: bool
    stop_reason: str
    iterations: int
    history: Sequence[Sequence[float]]
    chosen: Mapping[str, Any]
    metrics: Mapping[str, Any]
    notices: Sequence[Notice] = field(default_factory=tuple)


def solve_channels(
    observation: Observation,
    solve: Callable[[int, Channel], ChannelRun],
    history_columns: Sequence[str],
    monitor: Monitor,
) -> Result:
    """Solve each channel in turn. Chosen values and metrics become lists if there are several."""
    layout = observation.forward.result_layout
    image = np.empty(layout.shape, observation.dtype)
    runs, screened = [], 0
    for index, frame in enumerate(layout.volumes(image)):
        monitor.enter_part(index, layout.channels)
        channel = observation.channel(index)
        run = solve(index, channel)
        screened += channel.screened
        channel.write_frame(run.scene, frame)
        runs.append(replace(run, scene=frame, chosen={**channel.chosen, **run.chosen}))

    worst = max(runs, key=lambda run: (not run.converged, run.iterations))
    rows = [(*row, index) for index, run in enumerate(runs) for row in run.history]
    columns = (*history_columns, "channel")
    notices = [*observation.forward.notices, *(notice for run in runs for notice in run.notices)]
    if screened:
        message = (
            f"{screened} sample(s) are sharper than the PSF allows, as hot pixels, saturation and "
            "blank borders are, and were left out. To fit them, set `screen` to false."
        )
        notices.append(Notice("samples_screened", message))
    outputs = {"result": image, "history": np.array(rows, float).reshape(-1, len(columns))}
    if observation.forward.psf is not None:
        outputs["psf"] = observation.forward.psf.astype(observation.dtype)
    return Result(
        outputs=outputs,
        columns={"history": columns},
        converged=worst.converged,
        stop_reason=worst.stop_reason,
        iterations=max(run.iterations for run in runs),
        chosen=merge([run.chosen for run in runs]),
        metrics=merge([run.metrics for run in runs])
        | {"missing_samples": observation.missing_samples},
        warnings=tuple(dict.fromkeys(notices)),
    )


def merge(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """One table from those of each channel. What a channel lacks is None."""
    names = dict.fromkeys(name for table in tables for name in table)
    return {name: one_or_each([table.get(name) for table in tables]) for name in names}
