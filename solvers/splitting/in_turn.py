"""Runs all the parts of a job in this process, one after the other."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from solvers.declaration import Method
from solvers.progress import Callback, Progress
from solvers.result import Result, Shape
from solvers.splitting.gathering import gather
from solvers.splitting.parts import solve_part
from solvers.splitting.planning import make_plan
from solvers.splitting.tiling import Tiling

PLANNING_SHARE = 0.05
"""The share of a split job's progress that planning stands for."""


def run_in_parts(
    method: Method,
    arguments: Mapping[str, Any],
    memory: int,
    side: int | None = None,
    callback: Callback | None = None,
    allocate: Callable[[Shape, str], Any] = np.empty,
) -> Result:
    """The result, with its large outputs in whatever `allocate` gives for a shape and a type."""

    def report(begin: float, width: float) -> Callback | None:
        def relay(progress: Progress) -> None:
            assert callback is not None
            callback(replace(progress, fraction=begin + width * progress.fraction))

        return callback and relay

    plan = make_plan(method, arguments, memory, side, report(0, PLANNING_SHARE))
    stored = {n: allocate(out.pieces.stored_shape, out.dtype) for n, out in plan.piecewise.items()}
    summaries, width = [], (1 - PLANNING_SHARE) / plan.tiling.count
    for index in range(plan.tiling.count):
        own = report(PLANNING_SHARE + index * width, width)
        pieces, summary = solve_part(method, arguments, plan, index, own)
        for name, (box, piece) in pieces.items():
            stored[name][plan.piecewise[name].pieces.place(box)] = piece
        summaries.append(summary)
    outputs = {}
    for name, output in plan.piecewise.items():
        outputs[name] = allocate(output.pieces.shape, output.dtype)
        cores = Tiling(output.pieces.shape, output.pieces.core, (0,) * len(output.axes))
        for box in (cores.boxes(index)[0] for index in range(cores.count)):
            outputs[name][box] = output.pieces.read(stored[name].__getitem__, box)
    return gather(method, arguments, plan, summaries).with_outputs(outputs)
