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
from solvers.methods.focuss.annealing import Annealing, FocussStep, Solution
from solvers.methods.focuss.arguments import FocussArguments
from solvers.methods.focuss.measurements import Measurements, Whitened
from solvers.methods.focuss.planning import (
    Fit,
    fit_blindly,
    fit_to_noise,
    has_offset,
    may_have_offset,
)
from solvers.methods.focuss.problem import SparseProblem
from solvers.methods.focuss.systems import has_spectrum
from solvers.parallel import serial_blas
from solvers.priors.diversity import Diversity
from solvers.progress import Monitor
from solvers.result import Notice, Result, iteration_limit
from solvers.stages import Plan, Run, Stages, combine

# For speed only: a dense system of this size gains more from BLAS's threads than waking them costs.
_THREADED_ROWS = 1000


@dataclass(frozen=True, kw_only=True)
class FocussPlan(Plan):
    weight: float
    drops_offset: bool = False
    notices: tuple[Notice, ...] = ()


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
        vectors += 6 * width * rows**2 * self._measurements.noise.mixes_rows
        vectors += 4 * width * rows * columns * has_spectrum(matrix.shape)
        if not isinstance(matrix, np.ndarray):
            # The test for an offset holds a second system beside the first.
            return vectors + 5 * size_in_bytes(matrix) + 16 * width * (rows + columns)
        # The non-negative step stacks a diagonal matrix under the columns.
        stacked = 3 * columns * (rows + columns) * self._arguments.nonnegative
        return vectors + width * (6 * matrix.size + 5 * min(rows, columns) ** 2 + stacked)

    def plan(self, part: int, monitor: Monitor) -> FocussPlan:
        reference = self._measurements.references[part]
        if (weight := self._weights[part]) is not None:
            # The objective is then exactly the one that the user has written.
            return FocussPlan(chosen={}, weight=weight, drops_offset=reference == "average")
        notices = [diagnosis.REFERENCED] * (reference == "auto" and self._is_referenced)
        drops_offset = reference == "average" or bool(notices)
        with self._annealing(part, drops_offset, monitor) as (annealing, rows):
            fit, ones = (
                self._fit(part, annealing),
                rows.whitener @ np.ones((len(self._measurements.y), 1)),
            )
            is_open = reference == "auto" and not drops_offset
            if is_open and may_have_offset(annealing.problem, fit, ones):
                with self._annealing(part, True, monitor) as (centred, _):
                    other = self._fit(part, centred)
                if has_offset(annealing.problem, fit.solution, centred.problem, other.solution):
                    fit, drops_offset, notices = other, True, [diagnosis.OFFSET]
        self._solved = {(part, weight := fit.solution.weight): fit.solution}
        return FocussPlan(
            chosen={"weight": weight}
            | ({"sigma": fit.sigma} if self._sigmas[part] is None else {}),
            weight=weight,
            drops_offset=drops_offset,
            notices=(*notices, *fit.notices),
        )

    def _fit(self, part: int, annealing: Annealing) -> Fit:
        sigma = self._sigmas[part]
        return fit_blindly(annealing) if sigma is None else fit_to_noise(annealing, sigma)

    @functools.cached_property
    def _is_referenced(self) -> bool:
        return diagnosis.is_referenced_differently(self._measurements.matrix, self._measurements.y)

    def solve(self, part: int, plan: FocussPlan, monitor: Monitor) -> Run:
        with self._annealing(part, plan.drops_offset, monitor) as (annealing, rows):
            solution = self._solved.pop((part, plan.weight), None) or annealing.run(plan.weight)
        end, reason = solution.history[-1], solution.stop_reason
        return Run(
            scene=solution.x * rows.scales[:, None],
            converged=reason in ("tolerance", "exact_fit"),
            stop_reason=reason,
            iterations=end.iteration,
            history=solution.history,
            chosen=plan.chosen,
            metrics={"residual": end.residual, "diversity": end.diversity, "fit": plan.weight},
            notices=[
                *plan.notices,
                *_notices(annealing, solution),
                *diagnosis.repeats(rows.originals, solution.x),
            ],
            findings=plan.drops_offset,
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
        notices, drops = (
            [*measurements.notices, *self._diversity.notices],
            [run.findings for run in kept],
        )
        if "auto" in measurements.references and not any(drops):
            notices += diagnosis.silent_row(measurements.matrix, measurements.y)
        if not measurements.noise.is_stated:
            noise = noisy / math.sqrt(measurements.y.size)
            used = np.count_nonzero(x) / measurements.y.shape[1]
            notices += diagnosis.unequal_rows(measurements.matrix, measurements.y, noise, used)
        result = combine(kept, outputs, columns, "measurement", notices, metrics)
        if "auto" not in measurements.references or not any(drops):
            return result
        taken = "average" if all(drops) else ["average" if drop else "none" for drop in drops]
        return replace(result, chosen={**result.chosen, "reference": taken})

    @contextlib.contextmanager
    def _annealing(
        self, part: int, drops_offset: bool, monitor: Monitor
    ) -> Iterator[tuple[Annealing, Whitened]]:
        """The solver for one part, and its rows."""

        def interrupt(iteration: int, fraction: float) -> bool:
            return monitor.report("solving", iteration, 0.9 * fraction)

        given = self._arguments
        rows, y = self._measurements.system(part, drops_offset)
        system = rows.system
        problem = SparseProblem(system, y, self._diversity, given.group_size, given.nonnegative)
        large = system.direct and min(system.shape) >= _THREADED_ROWS
        with contextlib.nullcontext() if large else serial_blas():
            yield Annealing(problem, given.anneal, given.tol, given.max_iter, interrupt), rows


def _notices(annealing: Annealing, run: Solution) -> Iterator[Notice]:
    problem = annealing.problem
    if run.stop_reason == "max_iter":
        yield iteration_limit(annealing.max_iter)
    elif run.stop_reason != "callback" and not run.weight and not problem.fits_exactly(run.x):
        kind = "non-negative x" if problem.nonnegative else "x"
        message = (
            f"No {kind} was found with Ax = y, so the result fits by least squares. If the data "
            "are noisy, give sigma."
        )
        yield Notice("inconsistent", message)
    if run.stop_reason != "callback":
        yield from diagnosis.sparsity(problem, run)
        yield from problem.diversity.where_falling(problem.sizes(run.x))
