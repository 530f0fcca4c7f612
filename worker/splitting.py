"""The three kinds of step of a split job: planning it, solving a part, and gathering the parts.

    JOB/TOKEN/plan.json          the plan, under the token of the attempt that made it
    JOB/TOKEN/NAME.zarr/         an output that comes in pieces, with a chunk for each part
    JOB/TOKEN2/NAME.npy          the small outputs, under the token of the attempt that gathered

A part always gives the same piece, so one that is run twice does no harm.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from solvers.declaration import Method
from solvers.progress import Callback, Progress
from solvers.splitting import (
    PLANNING_SHARE,
    SplitPlan,
    Summary,
    gather,
    make_plan,
    run_in_parts,
    solve_part,
)
from worker.bayer import in_colours
from worker.blobs import Blobs, chunked, load, save
from worker.calling import arguments_for, outcome_of, solve, with_alpha
from worker.catalog import offered
from worker.dataset import Dataset
from worker.job import Job, Order, Outcome
from worker.lazy import Box, Lazy, slabs
from worker.raw import Spool
from worker.recipes import params_of


class SplitJob:
    """What the steps of one job share. A process keeps it from one part to the next."""

    def __init__(self, job: Job, blobs: Blobs) -> None:
        self.job, self._blobs, self._method = job, blobs, offered()[job.solver]

    def make_plan(self, folder: str, callback: Callback) -> SplitPlan:
        """Plan, and create the outputs that the parts will fill."""

        def report(progress: Progress) -> None:
            callback(
                replace(progress, stage="planning", fraction=PLANNING_SHARE * progress.fraction)
            )

        split, data = self.job.order.split, in_colours(self._method, self._inputs)["data"]
        assert split is not None
        plan = make_plan(self._method, self._arguments, self.job.order.memory, split.tile, report)
        for name, output in plan.piecewise.items():
            shape, core = list(output.pieces.shape), list(output.pieces.core)
            if _has_alpha(self._method, data, name):
                axis = (data.meta.axes or "").index("C")
                core[axis] += core[axis] == shape[axis]
                shape[axis] += 1
            letters = "".join(
                "C" if a is None or not data.meta.axes else data.meta.axes[a] for a in output.axes
            )
            pieces = replace(output.pieces, shape=tuple(shape), core=tuple(core))
            chunked.create(
                self._blobs, f"{folder}/{name}{chunked.SUFFIX}", pieces, output.dtype, letters
            )
        self._blobs.put(f"{folder}/plan.json", plan.to_json())
        return plan

    def solve(self, index: int, callback: Callback) -> tuple[dict[str, tuple[Box, Any]], str]:
        """The pieces of a part, and its summary as JSON."""
        pieces, summary = solve_part(self._method, self._arguments, self._plan, index, callback)
        for name in pieces:
            if _has_alpha(self._method, self._inputs["data"], name):
                pieces[name] = with_alpha(self._inputs["data"], *pieces[name])
        return pieces, summary.to_json().decode()

    def store(self, pieces: Mapping[str, tuple[Box, Any]]) -> None:
        for name, (box, piece) in pieces.items():
            chunked.write_piece(self._blobs, self._key(name), box, piece)

    def gather(self, summaries: list[str], folder: str) -> Outcome:
        plan, blobs = self._plan, self._blobs
        result = gather(
            self._method, self._arguments, plan, list(map(Summary.from_json, summaries))
        )
        result = result.with_outputs(
            {name: chunked.read(blobs, self._key(name)) for name in plan.piecewise}
        )
        assert self.job.started_at is not None
        seconds = max(time.time() - self.job.started_at.timestamp(), 0)
        outcome, outputs = outcome_of(self._method, self._inputs, self._params, result, seconds)
        for name, dataset in outputs.items():
            # The colours of a mosaic were stored apart, and are now written as one frame.
            is_stored = name in plan.piecewise and dataset.array is result.outputs[name]
            suffix = chunked.SUFFIX if name in plan.piecewise else ".npy"
            key = self._key(name) if is_stored else f"{folder}/{name}{suffix}"
            outcome.outputs[name] = save(blobs, key, dataset, is_stored=is_stored)
        return outcome

    def _key(self, name: str) -> str:
        return f"{self.job.folder}/{name}{chunked.SUFFIX}"

    @cached_property
    def _plan(self) -> SplitPlan:
        return SplitPlan.from_json(self._blobs.get(f"{self.job.folder}/plan.json"))

    @cached_property
    def _inputs(self) -> dict[str, Dataset]:
        return {name: load(self._blobs, stored) for name, stored in self.job.order.inputs.items()}

    @cached_property
    def _params(self) -> dict[str, Any]:
        return params_of(self._blobs, self.job.order)

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        return arguments_for(self._method, self._inputs, self._params)


def solve_here(
    method: Method,
    inputs: Mapping[str, Dataset],
    order: Order,
    params: Mapping[str, Any],
    callback: Callback,
) -> tuple[Outcome, dict[str, Dataset]]:
    """Run a job in this process. The large outputs of a split one go to temporary files."""
    if order.split is None:
        whole = {
            name: Dataset(np.asarray(d.array), d.meta) if isinstance(d.array, Lazy) else d
            for name, d in inputs.items()
        }
        return solve(method, whole, params, callback)
    arguments, began = arguments_for(method, inputs, params), time.perf_counter()
    result = run_in_parts(method, arguments, order.memory, order.split.tile, callback, Spool)
    for name, array in result.outputs.items():
        if _has_alpha(method, inputs["data"], name):
            joined = Spool(inputs["data"].array.shape, array.dtype)
            for box in slabs(array):
                place, piece = with_alpha(inputs["data"], box, np.asarray(array[box]))
                joined[place] = piece
            result = result.with_outputs({name: joined})
    return outcome_of(method, inputs, params, result, time.perf_counter() - began)


def _has_alpha(method: Method, data: Dataset, output: str) -> bool:
    return data.meta.alpha and method.outputs[output].kind == "image"
