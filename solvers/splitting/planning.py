"""Decides, once for a split job, all that its parts have to agree on."""

import contextlib
import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from solvers.arrays import PlainArray
from solvers.compute.layout import Layout
from solvers.declaration import Method
from solvers.progress import Callback, Monitor
from solvers.result import Notice
from solvers.splitting.blending import Pieces
from solvers.splitting.sampling import draw_sample
from solvers.splitting.tiling import Tiling, choose_tiling, memory_of
from solvers.splitting.whole import Whole
from solvers.stages import Plan
from solvers.stages.division import Reach, Role
from solvers.stages.plans import PLAN_TYPES, UnreadablePlan
from solvers.tasks.delegation import Delegation

PLAN_VERSION = 2
"""Raise it when a field changes its meaning. A change of name or form is noticed without that."""
# The reach of a blur that is yet to be found is not known, and this gap parts most.
_WIDEST_GAP = 32
_PROBE_SAMPLES = 1 << 21
# Pieces are blended over up to this many samples on each side of a border.
_WIDEST_RIM = 8
# The kinds of output that parts give, and the warnings that only they can give rightly.
_PIECEWISE = ("image", "components")
_FROM_PARTS = ("max_iter", "samples_screened")


@dataclass(frozen=True)
class Piecewise:
    """An output that the parts give piece by piece.

    Attributes:
        axes: For each of its axes, that of the data along which it is cut, if any.
    """

    pieces: Pieces
    dtype: str
    axes: tuple[int | None, ...]


@dataclass(frozen=True, kw_only=True)
class SplitPlan(Plan):
    """All that a part needs besides the inputs, and what the sample contributes to the report.

    Attributes:
        memory: The bytes that a part needs.
        solver: The method that the parts run. A task gives it the further parameters `settings`.
        plans: That method's own plans, as JSON. Without any, each part makes its own.
        saw_all: Whether the sample was the whole input.
        levels: For each channel of the sample, what a part gives that has no sample of it.
        shared: The outputs that are the same for all parts.
        ran: The report's `solver`.
    """

    tiling: Tiling
    memory: int
    solver: str
    piecewise: dict[str, Piecewise]
    settings: dict[str, Any] = field(default_factory=dict)
    plan_type: str = ""
    plans: tuple[str, ...] = ()
    saw_all: bool = False
    levels: tuple[float, ...] = ()
    shared: dict[str, PlainArray] = field(default_factory=dict)
    metrics: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    ran: str | None = None
    reason: str | None = None

    def to_json(self) -> bytes:
        """The wrapper also keeps release b5f7adf, which ignores unknown fields, from reading it."""
        return b'{"version":%d,"plan":%b}' % (PLAN_VERSION, super().to_json())

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        """Raises `UnreadablePlan` unless all of it is understood, the method's own plans too."""
        with contextlib.suppress(ValueError, KeyError):
            plan: Self = cls._adapter().validate_python((stored := json.loads(text))["plan"])
            if json.loads(plan.to_json()) == stored and plan.own_plans is not None:
                return plan
        raise UnreadablePlan(f"This is not a whole plan of version {PLAN_VERSION}.")

    @functools.cached_property
    def own_plans(self) -> list[Plan]:
        return [PLAN_TYPES[self.plan_type].from_json(text.encode()) for text in self.plans]


def make_plan(
    method: Method,
    arguments: Mapping[str, Any],
    memory: int,
    side: int | None,
    callback: Callback | None = None,
) -> SplitPlan:
    """Plan within `memory` bytes, for parts that need no more, of about `side` samples a side."""
    whole, monitor = Whole(method, arguments), Monitor(callback)
    method = whole.method
    probe = method.stages(**whole.stand_in(whole.shrunk(_PROBE_SAMPLES)))
    if whole.axes(Role.MEASUREMENT):
        return _for_measurements(whole, probe.reach(()), memory, side)
    gap = min(max(probe.reach(()).gap, 2), _WIDEST_GAP)
    sample, saw_all = draw_sample(whole, gap, memory, monitor)
    job, solver, settings = method.stages(**sample), method, dict[str, Any]()
    task = job if isinstance(job, Delegation) else None
    result, plans = (stages := task.settled(monitor) if task else job).plan_on_sample(monitor)
    if task:
        result, solver = task.report(result), task.assignment().method
        settings = dict(task.assignment().settings)

    elif whole.task:
        reason = f"The method is {method.name}, because the recipe names it."
        result = replace(result, solver=method.name, reason=reason)

    # What the sample showed of the channels holds for every part.
    settings |= {n: result.chosen[n] for n in ("together",) if n in result.chosen}
    reach = stages.reach(plans)
    reach = reach if settings.get("together", True) else reach._replace(shared=None)
    tiling = choose_tiling(job_of_parts := whole.for_method(solver, settings), reach, memory, side)
    pieces = {n: a for n, a in result.outputs.items() if solver.outputs[n].kind in _PIECEWISE}
    is_listed = len(plans) > 1 or len(plans[0].calibrations) > 1
    channels = whole.channels(tuple(slice(0, n) for n in whole.shape), pooled=True)
    return SplitPlan(
        chosen={
            name: [value[c] for c in channels]
            if is_listed and name in job_of_parts.listed(result.chosen, max(channels) + 1)
            else value
            for name, value in result.chosen.items()
        },
        tiling=tiling,
        memory=memory_of(job_of_parts, reach, tiling.largest, memory),
        solver=solver.name,
        settings=settings,
        plan_type=type(plans[0]).__name__,
        plans=tuple(plan.to_json().decode() for plan in plans),
        saw_all=saw_all,
        levels=_medians(whole, sample),
        piecewise={name: _piecewise(whole, tiling, array) for name, array in pieces.items()},
        shared={
            name: array
            for name, array in result.outputs.items()
            if solver.outputs[name].kind in ("psf", "dictionary", "matrix", "spectra")
        },
        metrics=dict(result.metrics),
        notices=tuple(
            n if saw_all else n.about(())
            for n in result.warnings
            if n.code not in _FROM_PARTS and not n.is_local
        ),
        ran=result.solver,
        reason=result.reason,
    )


def _medians(whole: Whole, sample: Mapping[str, Any]) -> tuple[float, ...]:
    layout = Layout(sample["data"].shape, tuple(whole.axes(Role.TIME, Role.CHANNEL, Role.WHOLE)))
    pairs = zip(layout.volumes(sample["data"]), layout.volumes(whole.absent(sample)), strict=True)
    return tuple(0.0 if gaps.all() else float(np.median(data[~gaps][::7])) for data, gaps in pairs)


def _piecewise(whole: Whole, tiling: Tiling, sampled: Any) -> Piecewise:
    """An output has the data's axes. It may lack those that are not cut, or differ along them."""
    has_all = sampled.ndim == len(whole.shape)
    axes = [axis for axis, role in enumerate(whole.roles) if has_all or role is not Role.WHOLE]
    cut = tuple(None if whole.roles[axis] is Role.WHOLE else axis for axis in axes)
    lengths = []
    for axis, own in zip(cut, sampled.shape, strict=True):
        if axis is None:
            lengths.append((own, own, 0))
        else:
            side, margin = tiling.core[axis], tiling.margin[axis] * (tiling.grid[axis] > 1)
            lengths.append((whole.shape[axis], side, min(_WIDEST_RIM, margin // 2, side // 2)))
    return Piecewise(Pieces(*zip(*lengths, strict=True)), sampled.dtype.name, cut)


def _for_measurements(whole: Whole, reach: Reach, memory: int, side: int | None) -> SplitPlan:
    [axis], operator = whole.axes(Role.MEASUREMENT), whole.arguments["operator"]
    is_complex = "c" in (operator.dtype.kind, whole.arguments["data"].dtype.kind)
    shape = operator.shape[1], whole.shape[axis]
    tiling = choose_tiling(whole, reach, memory, side)
    pieces = Pieces(shape, (shape[0], tiling.core[axis]), (0, 0))
    result = Piecewise(pieces, "complex128" if is_complex else "float64", (None, axis))
    return SplitPlan(
        chosen={},
        tiling=tiling,
        memory=memory,
        solver=whole.method.name,
        piecewise={"result": result, "support": replace(result, dtype="bool")},
    )
