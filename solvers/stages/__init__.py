"""The four stages that every method goes through: check, plan, solve and verify."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from solvers.compute.layout import merge
from solvers.progress import Callback, Monitor
from solvers.result import Array, Notice, Result
from solvers.stages.division import Place, Reach
from solvers.stages.plans import Plan as Plan


@dataclass(frozen=True)
class Run:
    """How solving one part went. What is not listed here is as in `Result`.

    Attributes:
        scene: The unknown.
        screened: How many samples were left out as faulty.
        findings: Whatever the method's solve stage passes on to its verify stage.
    """

    scene: Array
    converged: bool
    stop_reason: str
    iterations: int
    history: Sequence[Sequence[float]] | Array
    chosen: Mapping[str, Any]
    metrics: Mapping[str, Any]
    notices: Sequence[Notice] = field(default_factory=tuple)
    outputs: Mapping[str, Array] = field(default_factory=dict)
    screened: int = 0
    findings: Any = None


PlanT = TypeVar("PlanT", bound=Plan)


class Stages(ABC, Generic[PlanT]):
    """A job for one method. Creating it is the check stage.

    That stage raises `InputError` for whatever is unusable. It runs in the API, so it allocates
    nothing large.

    Attributes:
        parts: How many independent problems the job holds, such as channels or measurements.
    """

    parts = 1

    @abstractmethod
    def workspace(self) -> float:
        """The most bytes that the other stages allocate, judged from shapes and parameters."""

    @abstractmethod
    def plan(self, part: int, monitor: Monitor) -> PlanT:
        """Choose, from the data, whatever the user left open."""

    @abstractmethod
    def solve(self, part: int, plan: PlanT, monitor: Monitor) -> Run:
        """Carry out `plan`, and choose nothing. The plan may come from another process."""

    def verify(self, part: int, plan: PlanT, run: Run, monitor: Monitor) -> Run | PlanT:
        """Compare `run` with the data. Return it with what was found, or else a revised plan."""
        return run

    def refine(self, runs: Iterable[Run], monitor: Monitor) -> Iterable[Run]:
        """Whatever solving has to do on several parts at once, with the check of what it gives."""
        return runs

    @abstractmethod
    def gather(self, runs: Iterable[Run]) -> Result:
        """Put the parts together. Each is computed only when it is asked for."""

    def run(self, callback: Callback | None = None) -> Result:
        """Take each part through the stages."""
        return self.run_under(Monitor(callback))

    def run_under(self, monitor: Monitor) -> Result:
        runs = (self._run_part(part, self.solve, monitor)[0] for part in range(self.parts))
        return self.gather(self.refine(runs, monitor))

    def _run_part(
        self, part: int, solve: Callable[[int, PlanT, Monitor], Run], monitor: Monitor
    ) -> tuple[Run, PlanT]:
        monitor.enter_part(part, self.parts)
        outcome: Run | PlanT = self.plan(part, monitor)
        while not isinstance(outcome, Run):
            plan = outcome
            outcome = self.verify(part, plan, solve(part, plan, monitor), monitor)
        return outcome, plan

    # What follows serves a job that is split. It is planned on a sample, and solved in tiles.

    def plan_on_sample(self, monitor: Monitor) -> tuple[Result, list[PlanT]]:
        """Plan and verify, with no more solving than that takes. The images are meaningless."""
        runs, plans = [], []
        for part in range(self.parts):
            run, plan = self._run_part(part, self.try_out, monitor)
            runs.append(run)
            plans.append(self.freeze_for_tiles(part, plan, run))
        return self.gather(runs), plans

    def try_out(self, part: int, plan: PlanT, monitor: Monitor) -> Run:
        """As much of `solve` as `verify` needs."""
        return self.solve(part, plan, monitor)

    def freeze_for_tiles(self, part: int, plan: PlanT, run: Run) -> PlanT:
        """The plan, with whatever `run` has settled that must be the same in every tile."""
        return self.portable(part, plan, run)

    def localise(self, plans: Sequence[PlanT], place: Place) -> list[PlanT]:
        """A plan for each part of this tile, from the plans for the sample."""
        return list(plans)

    def reach(self, plans: Sequence[PlanT]) -> Reach:
        """The margins that tiles need under these plans; with none, under likely ones."""
        return Reach()

    # Release b5f7adf had these names, which a method that was written for it may use.
    rehearse = plan_on_sample

    def portable(self, part: int, plan: PlanT, run: Run) -> PlanT:
        return plan


def combine(
    runs: Sequence[Run],
    outputs: Mapping[str, Array],
    columns: Sequence[str],
    part_column: str | None = None,
    notices: Iterable[Notice] = (),
    metrics: Mapping[str, Any] | None = None,
) -> Result:
    """One result from the runs of all parts, whose chosen values and metrics become lists.

    `part_column` names a column to add to the history, which says whose each row is.
    """
    worst = max(runs, key=lambda r: (r.stop_reason == "callback", not r.converged, r.iterations))
    names = (*columns, part_column) if part_column else tuple(columns)
    rows = [(*row, part)[: len(names)] for part, run in enumerate(runs) for row in run.history]
    return Result(
        outputs={**outputs, "history": np.array(rows, float).reshape(-1, len(names))},
        columns={"history": names},
        converged=worst.converged,
        stop_reason=worst.stop_reason,
        iterations=max(run.iterations for run in runs),
        chosen=merge([run.chosen for run in runs]),
        metrics={**merge([run.metrics for run in runs]), **(metrics or {})},
        warnings=tuple(dict.fromkeys([*notices, *_merged(runs, part_column or "part")])),
    )


def _merged(runs: Sequence[Run], kind: str) -> Iterator[Notice]:
    """Each warning once, with its parts unless all have it word for word."""
    alike: dict[tuple[str, str], dict[int, Notice]] = {}
    for part, run in enumerate(runs):
        for notice in run.notices:
            wording = re.sub(r"-?[0-9][-+.,0-9e]*", "", notice.message)
            alike.setdefault((notice.code, wording), {}).setdefault(part, notice)
    for by_part in alike.values():
        first, *others = by_part.values()
        is_everywhere = others.count(first) == len(runs) - 1
        if set(others) - {first}:
            first = replace(first, message=f"{first.message} The figures are those of the first.")
        yield first if is_everywhere else first.about([*by_part], lambda n: f"{kind} {n + 1}")
