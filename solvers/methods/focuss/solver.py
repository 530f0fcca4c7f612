"""The `focuss` function: its arguments, checks and report."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from solvers.declaration import Input, validated
from solvers.errors import InputError
from solvers.imaging import arguments as shared
from solvers.imaging.layout import Layout, one_or_each
from solvers.methods.focuss.diversity import LEAST_POWER, Diversity
from solvers.methods.focuss.iteration import Iteration, Run, Step
from solvers.methods.focuss.measurements import Measurements
from solvers.methods.focuss.noise import fit_blindly, fit_to_noise
from solvers.methods.focuss.problem import Problem
from solvers.parallel import serial_blas
from solvers.progress import Callback, Monitor
from solvers.result import Notice, Result, iteration_limit

Term = Annotated[Sequence[float], Field(min_length=2, max_length=2)]

# A dense system of this size gains more from BLAS's threads than it loses in waking them.
_THREADED_ROWS = 1000


@validated
def focuss(
    data: Annotated[
        ArrayLike, Input("y: a vector, or one column per measurement. NaN is missing.", "matrix")
    ],
    *,
    operator: Annotated[Any, Input("A: m by n, real or complex, dense or sparse.", "operator")],
    p: Annotated[
        float | None,
        Field(ge=LEAST_POWER, le=1, description="The diversity's power; by default 0, the log."),
    ] = None,
    terms: Annotated[
        Sequence[Term] | None,
        Field(description="In place of `p`: a sum of diversities, each as `[omega, p]`."),
    ] = None,
    sigma: Annotated[
        shared.NonNegativePerChannel,
        Field(description="The noise's standard deviation: one value, or one per measurement."),
    ] = None,
    weight: Annotated[
        shared.NonNegativePerChannel,
        Field(description="How much the diversity counts; 0 fits exactly. Overrides `sigma`."),
    ] = None,
    joint: Annotated[bool, Field(description="All measurements share one support.")] = False,
    nonnegative: Annotated[bool, Field(description="Allow no negative entry.")] = False,
    group_size: Annotated[
        int, Field(ge=1, description="This many adjacent unknowns switch on together.")
    ] = 1,
    normalize_columns: Annotated[
        bool, Field(description="Measure diversity as if each column of A had norm 1.")
    ] = True,
    anneal: Annotated[
        bool, Field(description="Smooth the diversity at first, which finds sparser solutions.")
    ] = True,
    max_iter: shared.MaxIter = 2000,
    tol: Annotated[
        float, Field(ge=0, description="Stop when a step is this small beside the solution.")
    ] = 1e-8,
    callback: Callback | None = None,
) -> Result:
    """Find the few columns of a matrix that explain the measurements.

    This minimises the diversity d(x) = sgn(p) sum |x|^p, or sum log |x| for p = 0, subject to
    Ax = y; or, for noisy data,

        |Ax - y|^2 + weight * d(x)

    by the affine-scaling iteration of Kreutz-Delgado and Rao, "Sparse basis selection, ICA, and
    majorization: towards a unified perspective". With neither `weight` nor `sigma`, it fits exactly
    if a sparse exact fit exists, and otherwise estimates the noise.

    Returns:
        `result` has a row for each column of A, with exact zeros. `support` marks the others.

    Raises:
        InputError: If an input or parameter is unusable.
    """
    measurements, diversity = Measurements(data, operator, joint), Diversity.of(p, terms)
    parts = Layout((len(measurements.parts), 1), (0,))
    sigmas, weights = parts.per_channel("sigma", sigma), parts.per_channel("weight", weight)
    if measurements.unknowns % group_size:
        message = f"group_size {group_size} does not divide the {measurements.unknowns} unknowns."
        raise InputError("invalid_parameter", message)
    if nonnegative and np.iscomplexobj(measurements.y):
        raise InputError("conflict", "Parameter 'nonnegative' needs real data and a real operator.")
    monitor = Monitor(callback)

    def interrupt(iteration: int, fraction: float) -> bool:
        return monitor.report("solving", iteration, 0.9 * fraction)

    x = np.zeros((measurements.unknowns, measurements.y.shape[1]), measurements.y.dtype)
    runs, estimates, notices = [], [], list(measurements.notices)
    for index, part in enumerate(measurements.parts):
        monitor.enter_part(index, parts.channels)
        system, scales, y = measurements.system(part, normalize_columns)
        problem = Problem(system, y, diversity, group_size, nonnegative)
        iteration = Iteration(problem, anneal, tol, max_iter, interrupt)
        large = system.direct and min(system.shape) >= _THREADED_ROWS
        with contextlib.nullcontext() if large else serial_blas():
            run, noise = _solve(iteration, weights[index], sigmas[index])
        x[:, part] = run.x * scales[:, None]
        runs.append(run)
        estimates.append(noise)
        notices += _notices(iteration, run)

    chosen = {} if weight is not None else {"weight": one_or_each([run.weight for run in runs])}
    if weight is None and sigma is None:
        chosen["sigma"] = one_or_each(estimates)
    worst = max(
        runs, key=lambda run: (run.stop_reason == "callback", run.stop_reason == "max_iter")
    )
    result, ends = x.reshape(measurements.result_shape), [run.history[-1] for run in runs]
    rows = [(*step, index) for index, run in enumerate(runs) for step in run.history]
    return Result(
        outputs={"result": result, "support": result != 0, "history": np.array(rows, float)},
        columns={"history": (*Step._fields, "measurement")},
        converged=worst.stop_reason in ("tolerance", "exact_fit"),
        stop_reason=worst.stop_reason,
        iterations=max(end.iteration for end in ends),
        chosen=chosen,
        metrics={
            "residual": math.hypot(*(end.residual for end in ends)),
            "nonzeros": int(np.count_nonzero(x)),
            "diversity": sum(end.diversity for end in ends),
            "fit": "noisy" if any(run.weight for run in runs) else "exact",
            "missing_samples": int(np.count_nonzero(~np.isfinite(measurements.y))),
        },
        warnings=tuple(dict.fromkeys(notices)),
    )


def _solve(iteration: Iteration, weight: float | None, sigma: float | None) -> tuple[Run, float]:
    """The run, and sigma if that had to be estimated."""
    if weight is not None:
        return iteration.run(weight), 0.0
    if sigma is not None:
        return fit_to_noise(iteration, sigma), 0.0
    return fit_blindly(iteration) if iteration.problem.y.any() else (iteration.run(0.0), 0.0)


def _notices(iteration: Iteration, run: Run) -> Iterator[Notice]:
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
