"""FOCUSS's stages: each measurement, or all of them jointly, gets a weight and a run."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from solvers.arrays import size_in_bytes
from solvers.compute.layout import Layout
from solvers.errors import InputError
from solvers.methods.focuss import diagnosis
from solvers.methods.focuss.arguments import FocussArguments
from solvers.methods.focuss.iteration import FocussStep, Iteration, Solution
from solvers.methods.focuss.measurements import Measurements
from solvers.methods.focuss.planning import fit_blindly, fit_to_noise
from solvers.methods.focuss.problem import SparseProblem
from solvers.parallel import serial_blas
from solvers.priors.diversity import Diversity
from solvers.progress import Monitor
from solvers.result import Array, Notice, Result, iteration_limit
from solvers.stages import Plan, Run, Stages, combine

# For speed only: a dense system of this size gains more from BLAS's threads than waking them costs.
_THREADED_ROWS = 1000


@dataclass(frozen=True, kw_only=True)
class FocussPlan(Plan):
    weight: float
    drops_offset: bool = False


class Focuss(Stages[FocussPlan]):
    def __init__(self, arguments: FocussArguments) -> None:
        self._arguments, self._diversity = arguments, Diversity.of(arguments.p, arguments.terms)
        measurements = Measurements(arguments)
        self._measurements = measurements
        self.parts, size = len(measurements.parts), arguments.group_size
        layout = Layout((self.parts, 1), (0,))
        sigma = 1.0 if arguments.sigma is None and measurements.noise.is_stated else arguments.sigma
        self._sigmas = layout.per_channel("sigma", sigma)
        self._weights = layout.per_channel("weight", arguments.weight)
        if measurements.unknowns % size:
            message = f"group_size {size} does not divide the {measurements.unknowns} unknowns."
            raise InputError("invalid_parameter", message)
        if arguments.nonnegative and measurements.dtype.kind == "c":
            message = "Parameter 'nonnegative' needs real data and a real operator."
            raise InputError("conflict", message)
        # Planning judges a weight by solving with it, so it may have the solution already.
        self._solved: dict[tuple[int, float], Solution] = {}

    def workspace(self) -> float:
        matrix, y = self._measurements.matrix, self._measurements.y
        (rows, columns), width = matrix.shape, self._measurements.dtype.itemsize
        vectors = width * (rows + columns) * y.shape[1] * (12 if self._arguments.joint else 3)
        is_mixed = self._measurements.noise.mixes_rows or self._arguments.reference == "average"
        vectors += 6 * width * rows**2 * is_mixed
        if not isinstance(matrix, np.ndarray):
            return vectors + 3 * size_in_bytes(matrix) + 16 * width * (rows + columns)
        # The non-negative step stacks a diagonal matrix under the columns.
        stacked = 3 * columns * (rows + columns) * self._arguments.nonnegative
        return vectors + width * (6 * matrix.size + 5 * min(rows, columns) ** 2 + stacked)

    def plan(self, part: int, monitor: Monitor) -> FocussPlan:
        drops_offset = self._drops_offset
        if (weight := self._weights[part]) is not None:
            return FocussPlan(chosen={}, weight=weight, drops_offset=drops_offset)
        with self._iteration(part, drops_offset, monitor) as (iteration, _):
            if (sigma := self._sigmas[part]) is None:
                solution, sigma = fit_blindly(iteration)
            else:
                solution = fit_to_noise(iteration, sigma)
        self._solved = {(part, solution.weight): solution}
        estimated = {"sigma": sigma} if self._sigmas[part] is None else {}
        chosen = {"weight": solution.weight, **estimated}
        return FocussPlan(chosen=chosen, weight=solution.weight, drops_offset=drops_offset)

    @functools.cached_property
    def _drops_offset(self) -> bool:
        """With a given `weight`, the objective is exactly the one that the user has written."""
        given, measurements = self._arguments, self._measurements
        if given.reference != "auto" or given.weight is not None:
            return given.reference == "average"
        return diagnosis.is_referenced_differently(measurements.matrix, measurements.y)

    def solve(self, part: int, plan: FocussPlan, monitor: Monitor) -> Run:
        with self._iteration(part, plan.drops_offset, monitor) as (iteration, scales):
            solution = self._solved.pop((part, plan.weight), None) or iteration.run(plan.weight)
        end, reason = solution.history[-1], solution.stop_reason
        return Run(
            scene=solution.x * scales[:, None],
            converged=reason in ("tolerance", "exact_fit"),
            stop_reason=reason,
            iterations=end.iteration,
            history=solution.history,
            chosen=plan.chosen,
            metrics={"residual": end.residual, "diversity": end.diversity, "fit": plan.weight},
            notices=list(_notices(iteration, solution)),
        )

    def gather(self, runs: Iterable[Run]) -> Result:
        measurements, kept = self._measurements, list(runs)
        x = np.hstack([run.scene for run in kept]).reshape(measurements.result_shape)
        noisy = math.hypot(*(run.metrics["residual"] for run in kept if run.metrics["fit"]))
        metrics = {
            "residual": math.hypot(*(run.metrics["residual"] for run in kept)),
            "residual_rms": noisy / math.sqrt(measurements.y.size),
            "nonzeros": int(np.count_nonzero(x)),
            "diversity": sum(run.metrics["diversity"] for run in kept),
            "fit": "noisy" if any(run.metrics["fit"] for run in kept) else "exact",
            "missing_samples": int(np.count_nonzero(~np.isfinite(measurements.y))),
        }
        outputs, columns = {"result": x, "support": x != 0}, FocussStep._fields
        notices = [*measurements.notices, *self._mismatches()]
        result = combine(kept, outputs, columns, "measurement", notices, metrics)
        if diagnosis.REFERENCED in notices:
            return replace(result, chosen={**result.chosen, "reference": "average"})
        return result

    def _mismatches(self) -> Iterator[Notice]:
        """Warnings about how the data and the operator fit together."""
        matrix, y = self._measurements.matrix, self._measurements.y
        if self._arguments.reference == "auto" and self._drops_offset:
            yield diagnosis.REFERENCED
        elif self._arguments.reference == "auto":
            yield from diagnosis.silent_row(matrix, y)
        if not self._measurements.noise.is_stated:
            yield from diagnosis.unequal_rows(matrix)

    @contextlib.contextmanager
    def _iteration(
        self, part: int, drops_offset: bool, monitor: Monitor
    ) -> Iterator[tuple[Iteration, Array]]:
        """The iteration for one part, and the scales of its columns."""

        def interrupt(iteration: int, fraction: float) -> bool:
            return monitor.report("solving", iteration, 0.9 * fraction)

        given = self._arguments
        system, scales, y = self._measurements.system(part, drops_offset)
        problem = SparseProblem(system, y, self._diversity, given.group_size, given.nonnegative)
        large = system.direct and min(system.shape) >= _THREADED_ROWS
        with contextlib.nullcontext() if large else serial_blas():
            yield Iteration(problem, given.anneal, given.tol, given.max_iter, interrupt), scales


def _notices(iteration: Iteration, run: Solution) -> Iterator[Notice]:
    problem = iteration.problem
    if run.stop_reason == "max_iter":
        yield iteration_limit(iteration.max_iter)
    elif run.stop_reason != "callback" and not run.weight and not problem.fits_exactly(run.x):
        kind = "non-negative x" if problem.nonnegative else "x"
        message = (
            f"No {kind} was found with Ax = y, so the result fits by least squares. If the data "
            "are noisy, give sigma."
        )
        yield Notice("inconsistent", message)
    if run.stop_reason != "callback":
        yield from diagnosis.sparsity(problem, run)
