"""Signs that the data and the matrix do not belong together, and warnings about a result."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from solvers.methods.focuss.annealing import Solution
from solvers.methods.focuss.problem import SparseProblem
from solvers.result import Array, Notice

# Samples that were stored with seven digits add up to zero within this share of their norm.
_ZERO_SUM = 1e-5
# Among fewer rows, or whole numbers, a sum or a sample is zero by chance too often.
FEWEST_SENSORS = 8
# Sensors of one kind differ by far less than this factor, and volts and tesla by far more.
_UNEQUAL_ROWS = 300
# A quarter of the patterns hold over this share of a lead field, and about half of a random matrix.
_SMOOTH = 0.75
# A noisy fit that uses more than this share of the rows can fit almost anything.
_HARDLY_SPARSE = 0.5

REFERENCED = Notice(
    "reference_matched",
    "Either the data or the columns of the operator add up to zero over the rows, as after an "
    "average reference, but not both. So an offset that is common to all rows was ignored. Set "
    "`reference` to `none` to fit them as they are.",
)
OFFSET = Notice(
    "offset_ignored",
    "The data rest on a constant level, which no few columns explain, so that level was ignored. "
    "Set `reference` to `none` to fit them as they are.",
)
MANY_SOURCES = Notice(
    "many_sources",
    "A little of every column explains the data better than any few that were found. The result "
    "holds the strongest, and may misplace them. If the sources are few, more samples are needed.",
)
WEAK = Notice(
    "weak_evidence",
    "The sources that were found explain the data little better than noise does, or than many "
    "small ones would. They may not be real.",
)


def model_error(share: float) -> Notice:
    message = (
        f"The result leaves {share:.2g} of the data's norm, which is not white noise. It was taken "
        "for a small error of the model. Give a small `sigma` to fit it with further columns."
    )
    return Notice("model_error", message)


def repeats(originals: Array, x: Array) -> Iterator[Notice]:
    """A warning if a column that the result uses stands for others."""
    copies = np.flatnonzero((originals != np.arange(len(x))) & x[originals].any(axis=1))
    if copies.size:
        pairs = ", ".join(f"{copy} to {originals[copy]}" for copy in copies[:5])
        message = (
            f"Some columns are proportional to one that the result uses ({pairs}, counting from "
            "0). The data cannot tell them apart, so they were left at zero."
        )
        yield Notice("repeated_columns", message)


def is_referenced_differently(matrix: Any, y: Array) -> bool:
    """Whether the data or the matrix, but not both, have been referred to their average."""
    if not _may_be_sensors(matrix, y) or _small_rows(matrix).any():
        return False
    seen, whole = np.isfinite(y).all(axis=1), y[:, np.isfinite(y).all(axis=0)]
    is_referenced = _sums_to_zero(whole if whole.size else y[seen])
    if _sums_to_zero(matrix) or _sums_to_zero(matrix[seen]):
        return not is_referenced and bool(whole.size) and _is_smooth(matrix)
    # The sum of the data is unknown if a sensor was dropped after the average was taken.
    largest = np.count_nonzero(~seen) * 2 * np.abs(y[seen]).max(axis=0)
    may_have_been = not whole.size and np.all(np.abs(y[seen].sum(axis=0)) <= largest)
    return is_referenced or bool(may_have_been and _is_smooth(matrix))


def silent_row(matrix: Any, y: Array) -> Iterator[Notice]:
    """One row that is zero on one side alone is a reference electrode, or a dead sensor."""
    if not _may_be_sensors(matrix, y):
        return
    rows = np.flatnonzero(y.any(axis=1) != matrix.any(axis=1))
    if len(rows) == 1:
        message = (
            f"Row {rows[0]} (counting from 0) is zero in only one of the data and the operator. If "
            "it is the reference electrode, set `reference` to `average`. If its sensor is dead, "
            "write NaN in the data."
        )
        yield Notice("reference_mismatch", message)


def _small_rows(matrix: Any) -> Array:
    if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        return np.zeros(matrix.shape[0], bool)
    norms = np.ravel(abs(matrix).sum(axis=1))
    small = (norms > 0) & (norms < np.quantile(norms[norms > 0], 0.95) / _UNEQUAL_ROWS)
    return np.asarray(small & (small.mean() >= 0.05))


def unequal_rows(matrix: Any, y: Array, noise: float, used: float) -> Iterator[Notice]:
    """Small rows are in another unit if their data are far below the `noise` of the others.

    Where a decay has only died away, they are that noise. A fit that has `used` many columns for
    each large row has absorbed the noise, and shows nothing.
    """
    samples = np.abs(y[small := _small_rows(matrix)])
    noise = np.inf if used > _HARDLY_SPARSE * np.count_nonzero(~small) else noise
    if (samples := samples[np.isfinite(samples)]).size and np.median(samples) < noise / 10:
        message = (
            f"Some rows of the operator are over {_UNEQUAL_ROWS} times smaller than others, as "
            "those of sensors in another unit are, so they hardly count. Give each row's noise as "
            "`sigma_map`, or give `noise_covariance`."
        )
        yield Notice("unequal_rows", message)


def sparsity(problem: SparseProblem, run: Solution) -> Iterator[Notice]:
    """A warning for a result that is all zeros, or hardly sparse."""
    sizes, rows = problem.sizes(run.x), len(problem.y)
    used = np.count_nonzero(sizes) * problem.group_size
    if not used:
        yield Notice("empty_result", f"The result is all zeros, because {_why_empty(problem)}")
    elif rows >= FEWEST_SENSORS and (
        used > _HARDLY_SPARSE * rows if run.weight else not problem.is_sparse(sizes)
    ):
        message = (
            f"The result is hardly sparse: it uses more than {_HARDLY_SPARSE:.0%} as many unknowns "
            "as there are samples, and so many columns can fit almost any data. The noise may be "
            "larger than was assumed (raise `sigma` or `weight`) or differ between rows (give "
            "`sigma_map`), or the operator may not describe these data."
        )
        yield Notice("not_sparse", message)


def _why_empty(problem: SparseProblem) -> str:
    if not problem.y.any():
        return "the data are."
    sign = " with a positive coefficient" if problem.nonnegative else ""
    return (
        f"no column{sign} explains more of the data than noise would. If you expect sources, lower "
        "`sigma` or `weight`, and check that the noise is stated in the data's units."
    )


def _may_be_sensors(matrix: Any, y: Array) -> bool:
    """Only a dense, wide and real matrix is taken for a lead field."""
    if not isinstance(matrix, np.ndarray) or np.iscomplexobj(matrix) or np.iscomplexobj(y):
        return False
    seen = y[np.isfinite(y).all(axis=1)]
    is_wide = FEWEST_SENSORS <= len(seen) < matrix.shape[1]
    return (
        is_wide
        and int(np.count_nonzero(matrix)) > 0.8 * matrix.size
        and bool((seen != np.rint(seen)).any())
    )


def _is_smooth(matrix: Array) -> bool:
    """Whether a few patterns make up most columns, as in a lead field and in no random matrix."""
    powers = np.linalg.eigvalsh(matrix @ matrix.T)
    return bool(powers[-max(len(powers) // 4, 1) :].sum() > _SMOOTH * powers.sum())


def _sums_to_zero(columns: Array) -> bool:
    sums = columns.sum(axis=0, dtype=float)
    return bool(np.linalg.norm(sums) <= _ZERO_SUM * np.linalg.norm(columns))
