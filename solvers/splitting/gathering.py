"""One report from the summaries of all parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import spatial

from solvers.compute.layout import Layout
from solvers.declaration import Method
from solvers.imaging.catalogue import column_names, in_order
from solvers.imaging.report import IN_WORDS, screening_notice
from solvers.result import Array, Notice, Result
from solvers.selection.misfit import Misfit
from solvers.selection.verification import misfit_notices
from solvers.splitting.parts import SUMMED, Summary, regions_per_core
from solvers.splitting.planning import SplitPlan
from solvers.splitting.whole import Whole
from solvers.stages.division import Role


def gather(
    method: Method, arguments: Mapping[str, Any], plan: SplitPlan, summaries: Sequence[Summary]
) -> Result:
    """The result, in which a zero stands for each output that the parts have given in pieces.

    Its history has the last row of each part.
    """
    whole, notices = Whole(method, arguments), list(plan.notices)
    outputs: dict[str, Array] = {n: np.zeros(1, out.dtype) for n, out in plan.piecewise.items()}
    dtype = outputs["result"].dtype
    outputs |= {name: array.astype(dtype) for name, array in plan.shared.items()}
    if any(summary.misfit is not None for summary in summaries):
        outputs["misfit"] = _assembled(whole, plan, summaries, "misfit").astype(dtype)
        notices += _poor_regions(whole, _assembled(whole, plan, summaries, "unexplained"))
    if screened := sum(summary.screened for summary in summaries):
        notices.append(screening_notice(screened))
    notices += [notice for summary in summaries for notice in summary.notices]

    rows = [{**s.last_row, "part": index} for index, s in enumerate(summaries) if s.last_row]
    columns = tuple(rows[0]) if rows else ("iteration", "part")
    table = np.array([list(row.values()) for row in rows], float)
    outputs["history"] = table.reshape(-1, len(columns))
    names = {"history": columns}
    if "extended" in plan.piecewise:
        outputs["sources"], names["sources"] = _catalogue(whole, summaries)
    worst = max(summaries, key=lambda summary: (not summary.converged, summary.iterations))
    result = Result(
        outputs=outputs,
        columns=names,
        converged=worst.converged,
        stop_reason=worst.stop_reason,
        iterations=max(summary.iterations for summary in summaries),
        chosen=plan.chosen or _joined_choices(whole, plan, summaries),
        metrics=plan.metrics | _metrics(summaries),
        warnings=tuple(dict.fromkeys(whole.task.reworded(n) if whole.task else n for n in notices)),
        solver=plan.ran,
        reason=plan.reason,
    )
    recipe = whole.arguments.get("recipe")
    return recipe.reviewed(result) if recipe else result


def _catalogue(whole: Whole, summaries: Sequence[Summary]) -> tuple[Array, tuple[str, ...]]:
    """Two parts that list points under a sample apart mean the same one."""
    rank = len(whole.shape)
    tables = [np.reshape([] if s.sources is None else s.sources, (-1, rank + 2)) for s in summaries]
    table, parts = np.vstack(tables), np.repeat(range(len(tables)), list(map(len, tables)))
    first, second = spatial.KDTree(table[:, :rank]).query_pairs(0.99, output_type="ndarray").T
    table = np.delete(table, second[parts[first] != parts[second]], axis=0)
    layout = Layout(whole.shape, tuple(whole.axes(Role.TIME, Role.CHANNEL, Role.WHOLE)))
    names = column_names(layout, whole.arguments.get("time_axis"))
    return in_order(table, layout.channel_axes), names


def _metrics(summaries: Sequence[Summary]) -> dict[str, Any]:
    metrics: dict[str, Any] = {}
    for name in dict.fromkeys(name for summary in summaries for name in summary.metrics):
        values = [summary.metrics[name] for summary in summaries if name in summary.metrics]
        if name in IN_WORDS and isinstance(values[0], str):
            metrics[name] = "; ".join(dict.fromkeys("; ".join(values).split("; ")))
        elif isinstance(values[0], str):
            # FOCUSS's fit is `exact` only if that of every measurement is.
            metrics[name] = max(values)
        elif name in SUMMED:
            metrics[name] = (
                round(sum(values)) if name.endswith(("samples", "pixels")) else sum(values)
            )
        elif name == "residual":
            metrics[name] = float(np.linalg.norm(values))
        elif name in ("misfit", "residual_rms"):
            metrics[name] = float(np.sqrt(np.mean(np.square(values))))
        else:
            metrics[name] = float(np.mean(values))
    return metrics


def _joined_choices(whole: Whole, plan: SplitPlan, summaries: Sequence[Summary]) -> dict[str, Any]:
    """Where each part has planned for itself, a list with an entry for each measurement."""
    chosen: dict[str, list[Any]] = {name: [] for summary in summaries for name in summary.chosen}
    for index, summary in enumerate(summaries if chosen else ()):
        count = len(whole.channels(plan.tiling.boxes(index)[0]))
        for name, values in chosen.items():
            own = summary.chosen.get(name)
            values += own if isinstance(own, list) else [own] * count
    return {name: _in_words(name, own) for name, own in chosen.items()}


def _in_words(name: str, values: list[Any]) -> Any:
    """A choice in words is made for the whole job, except that each measurement has a reference."""
    if not any(isinstance(value, str) for value in values):
        return values
    if name == "reference" and len(set(values)) > 1:
        return [value or "none" for value in values]
    return max(values, key=bool)


def _assembled(whole: Whole, plan: SplitPlan, summaries: Sequence[Summary], name: str) -> Array:
    tiling, shape = plan.tiling, list(whole.shape)
    counts = dict(zip(whole.axes(Role.SPACE), regions_per_core(whole, tiling), strict=True))
    for axis, count in counts.items():
        shape[axis] = count * tiling.grid[axis]
    assembled = np.zeros(shape, np.float32)
    for index, summary in enumerate(summaries):
        if (piece := getattr(summary, name)) is not None:
            box = list(tiling.boxes(index)[0])
            for axis, count in counts.items():
                first = box[axis].start // tiling.core[axis] * count
                box[axis] = slice(first, first + count)
            assembled[tuple(box)] = piece
    return assembled


def _poor_regions(whole: Whole, unexplained: Array) -> list[Notice]:
    space = whole.axes(Role.SPACE)
    worst = unexplained.max(axis=tuple(a for a in range(len(whole.shape)) if a not in space))
    shape = tuple(whole.shape[axis] for axis in space)
    return misfit_notices(Misfit(0.0, worst, worst, np.zeros(0), False), shape)
