"""Solves one part of a split job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from pydantic import TypeAdapter

from solvers.arrays import PlainArray
from solvers.compute.crops import Box
from solvers.compute.layout import Window, volume_shape
from solvers.declaration import Method
from solvers.methods import METHODS
from solvers.progress import Callback, Monitor
from solvers.result import Array, Notice, Result, Shape
from solvers.selection.misfit import Misfit
from solvers.splitting.planning import SplitPlan
from solvers.splitting.tiling import Tiling, within
from solvers.splitting.whole import Whole
from solvers.stages import Run, Stages
from solvers.stages.division import Place, Role
from solvers.tasks.delegation import SCENES

# The map of the misfit has at most about this many regions along an axis, by the number of axes.
_MOST_REGIONS = {1: 128, 2: 128, 3: 32}
_REGION_SIDE = 16
_EMPTY = Notice(
    "empty_part",
    "At least one part of the data has no sample at all, so it was filled with the median of its "
    "channel.",
)


@dataclass(frozen=True)
class Summary:
    """How one part went, small enough for a job record.

    Attributes:
        last_row: That of its history.
        misfit: The map of its core, with the data's axes.
        unexplained: Likewise, once the error of a real PSF has been allowed for.
        sources: The points in its core and just around it, at their places in the whole frame.
    """

    stop_reason: str = "tolerance"
    converged: bool = True
    iterations: int = 0
    screened: int = 0
    last_row: dict[str, float] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    misfit: PlainArray | None = None
    unexplained: PlainArray | None = None
    sources: PlainArray | None = None

    def to_json(self) -> bytes:
        return _ADAPTER.dump_json(self)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        return _ADAPTER.validate_json(text)  # type: ignore[return-value]


_ADAPTER = TypeAdapter(Summary)


def solve_part(
    method: Method,
    arguments: Mapping[str, Any],
    plan: SplitPlan,
    index: int,
    callback: Callback | None = None,
) -> tuple[dict[str, tuple[Box, Array]], Summary]:
    """For each output that comes in pieces, this part's box and piece; and how it went."""
    whole, (core, tile) = Whole(method, arguments), plan.tiling.boxes(index)
    given = whole.inside(tile)
    if plan.plans:
        outputs, summary = _under_plan(whole, plan, given, core, tile, Monitor(callback))
    else:
        result = whole.method.function(**given, callback=callback)
        outputs = result.outputs
        summary = _summarise(
            result, [n.about(()) for n in result.warnings], chosen=dict(result.chosen)
        )
    pieces = {}
    for name, output in plan.piecewise.items():
        own_core, own_tile = (
            tuple(
                slice(0, n) if a is None else b[a]
                for a, n in zip(output.axes, output.pieces.shape, strict=True)
            )
            for b in (core, tile)
        )
        shape = [side.stop - side.start for side in own_tile]
        is_image = method.outputs[name].kind == "image"
        level = _levels(whole, plan, tile) if is_image and not outputs else 0
        piece = outputs[name].reshape(shape) if outputs else np.full(shape, level, output.dtype)
        if name in SCENES and whole.task:
            piece = whole.task.finish(piece, given)
        box = output.pieces.with_rim(own_core)
        pieces[name] = box, piece[within(box, own_tile)]
    return pieces, summary


def _under_plan(
    whole: Whole, plan: SplitPlan, given: dict[str, Any], core: Box, tile: Box, monitor: Monitor
) -> tuple[Mapping[str, Array], Summary]:
    method, shape, plans = METHODS[plan.solver], given["data"].shape, plan.own_plans
    channels, inner = whole.channels(tile, pooled=True), within(core, tile)
    absent = whole.absent(given)
    metrics = {"missing_samples": int(np.count_nonzero(absent[inner]))}
    own_job = whole.for_method(method, plan.settings)
    arrays = {name: given[name] for name in whole.per_sample if name in method.inputs}
    arguments = own_job.for_tile(own_job.parameters(tile) | arrays, plans[0].psf) | plan.settings
    if plans[0].psf is not None and arguments.get("boundary", "unknown") != "unknown":
        arguments["missing"] = absent | _cut_edges(whole, tile, plans[0].psf)
    empty = absent.all(axis=tuple(whole.axes(Role.SPACE)), keepdims=True)
    if empty.all():
        return {}, Summary(metrics=metrics, notices=_empty_notices(whole, given))
    if empty.any() and "screen" in method.keywords:
        arguments["data"] = np.where(empty, _levels(whole, plan, tile), given["data"])
        arguments["missing"] = absent & ~empty
        if "sigma_map" in arguments:
            arguments["sigma_map"] = np.where(
                empty, 1, whole.spread("sigma_map", given["sigma_map"], shape)
            )

    stages: Stages[Any] = method.stages(**arguments)
    space = whole.axes(Role.SPACE)
    corner = (0,) * (3 - len(space)) + tuple(tile[axis].start for axis in space)
    window = Window(corner, volume_shape([whole.shape[axis] for axis in space]))
    own = stages.localise(plans, Place(channels, window if plan.saw_all else None))
    runs = list[Run]()
    for part, local in enumerate(own):
        monitor.enter_part(part, len(own))
        runs.append(stages.solve(part, local, monitor))
    result = stages.gather(runs := list(stages.refine(runs, monitor)))
    in_core = np.zeros([shape[axis] for axis in space], bool)
    in_core[tuple(inner[axis] for axis in space)] = True
    faults = (c.faulty.astype(np.intp) for local in own for c in local.calibrations)
    screened = sum(int(np.count_nonzero(in_core.flat[faulty])) for faulty in faults)
    metrics |= {"screened_samples": screened} if "screened_samples" in result.metrics else {}
    # A run that covers several channels has a list.
    findings = (
        runs[0].findings if isinstance(runs[0].findings, list) else [r.findings for r in runs]
    )
    return result.outputs, _summarise(
        result,
        _empty_notices(whole, given) if empty.any() and "screen" in method.keywords else (),
        screened=screened,
        sources=_near_core(result.outputs.get("sources"), core, tile),
        metrics=_shares(result.metrics, absent[inner].size / absent.size) | metrics,
        **_maps(whole, plan.tiling, findings, shape, inner),
    )


def _near_core(sources: Array | None, core: Box, tile: Box) -> Array | None:
    """Two parts put a point on their border at slightly different places, so both list it."""
    if sources is None:
        return None
    sources = sources + np.array([*(side.start for side in tile), 0, 0])
    first, last = np.transpose([(side.start, side.stop - 1) for side in core])
    return np.asarray(
        sources[((sources[:, :-2] > first - 1) & (sources[:, :-2] < last + 1)).all(1)]
    )


def _levels(whole: Whole, plan: SplitPlan, tile: Box) -> Array:
    """The median of each of the tile's channels, with the data's axes."""
    shape = [
        1 if role is Role.SPACE else s.stop - s.start
        for role, s in zip(whole.roles, tile, strict=True)
    ]
    return np.take(plan.levels, whole.channels(tile, pooled=True)).reshape(shape)


def _empty_notices(whole: Whole, given: Mapping[str, Any]) -> tuple[Notice, ...]:
    """Most tasks leave NaN where the data have it, and so show nothing that was made up."""
    keeps_gaps = whole.task is not None and whole.task.keeps_gaps
    is_hidden = keeps_gaps and np.array_equal(whole.absent(given), ~np.isfinite(given["data"]))
    return () if is_hidden else (_EMPTY,)


def _summarise(result: Result, notices: Sequence[Notice], **fields: Any) -> Summary:
    history = result.outputs["history"]
    row = history[np.argmax(history[:, 0])] if len(history) else np.zeros(history.shape[1])
    return Summary(
        stop_reason=result.stop_reason,
        converged=result.converged,
        iterations=result.iterations,
        last_row=dict(zip(result.columns["history"], np.nan_to_num(row).tolist(), strict=True)),
        notices=(*notices, *(n.about(()) for n in result.warnings if n.code == "max_iter")),
        **{"metrics": dict(result.metrics), **fields},
    )


SUMMED = {
    "screened_samples",
    "cost",
    "entropy",
    "total",
    "missing_samples",
    "missing_pixels",
    "nonzeros",
    "diversity",
}
"""The metrics that add up over the parts."""


def _shares(metrics: Mapping[str, Any], share: float) -> dict[str, float]:
    """A tile's numeric metrics, over all its channels. Of sums, the core has its share."""
    shares = {}
    for name, value in metrics.items():
        if (numbers := np.ravel(value)).dtype.kind in "iuf":
            shares[name] = float(numbers.sum() * share if name in SUMMED else np.mean(numbers))
    return shares


def _cut_edges(whole: Whole, tile: Box, psf: Array) -> Array:
    """The samples that the boundary's rule explains wrongly, where a tile ends in the frame."""
    edges, space = np.zeros([side.stop - side.start for side in tile], bool), whole.axes(Role.SPACE)
    for axis, length in zip(space, psf.shape[-len(space) :], strict=True):
        line = np.moveaxis(edges, axis, 0)
        reach = min(length // 2, len(line) // 4)
        line[: reach * (tile[axis].start > 0)] = True
        line[len(line) - reach * (tile[axis].stop < whole.shape[axis]) :] = True
    return edges


def regions_per_core(whole: Whole, tiling: Tiling) -> Shape:
    """How many regions of the map each core has along each spatial axis."""
    space = whole.axes(Role.SPACE)
    most = _MOST_REGIONS[len(space)]
    return tuple(max(min(tiling.core[a] // _REGION_SIDE, most // tiling.grid[a]), 1) for a in space)


def _maps(
    whole: Whole, tiling: Tiling, findings: Sequence[Any], shape: Shape, inner: Box
) -> dict[str, Array]:
    """Each channel's maps over the core. A region has the largest value that falls into it."""
    if not all(isinstance(found, Misfit) for found in findings):
        return {}
    space, maps = whole.axes(Role.SPACE), {}
    for name, member in (("misfit", "regions"), ("unexplained", "unexplained")):
        stack = np.stack([getattr(found, member) for found in findings])
        stack = stack.reshape(len(stack), *stack.shape[-len(space) :])
        for place, (axis, count) in enumerate(
            zip(space, regions_per_core(whole, tiling), strict=True), 1
        ):
            edges = np.linspace(inner[axis].start, inner[axis].stop, count + 1)
            edges = np.rint(edges * stack.shape[place] / shape[axis]).astype(int)
            firsts = edges[:-1].clip(0, stack.shape[place] - 1)
            stack = np.maximum.reduceat(
                stack.take(np.arange(max(edges[-1], firsts[-1] + 1)), place), firsts, place
            )
        others = [axis for axis in range(len(shape)) if axis not in space]
        stack = stack.reshape(*(shape[axis] for axis in others), *stack.shape[1:])
        stack = np.moveaxis(stack, range(len(others)), others)
        maps[name] = stack[
            tuple(slice(None) if a in space else inner[a] for a in range(len(shape)))
        ].round(3)
    return maps
