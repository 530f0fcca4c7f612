"""FOCUSS: sparse solutions of Ax = y by affine scaling."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from solvers import scenes
from solvers.arrays import size_in_bytes
from solvers.declaration import Example, Method, Output, Task
from solvers.methods.focuss.solver import focuss

__all__ = ["METHOD", "focuss"]


def _example() -> Example:
    matrix, sources, data = scenes.sparse_problem(100, 256, nonzeros=20, decibels=30)
    inputs = {"data": data, "operator": matrix}
    plain = np.linalg.pinv(matrix) @ data
    return Example("Find 20 sources among 256 from 100 samples", inputs, sources, plain)


def _warm_up() -> None:
    """There are no kernels to compile; this starts the linear algebra libraries."""
    focuss([1.0, 0.0], operator=np.eye(2))


def _workspace(arguments: Mapping[str, Any]) -> float:
    matrix, data = arguments["operator"], np.asarray(arguments["data"])
    rows, columns = np.shape(matrix)
    width = 16 if np.iscomplexobj(data) or np.iscomplexobj(matrix) else 8
    vectors = width * (rows + columns) * data.size / rows * (12 if arguments.get("joint") else 3)
    if not isinstance(matrix, np.ndarray):
        return vectors + 3 * size_in_bytes(matrix) + 16 * width * (rows + columns)
    # The non-negative step stacks a diagonal matrix under the columns.
    stacked = 3 * columns * (rows + columns) * bool(arguments.get("nonnegative"))
    return vectors + width * (4 * matrix.size + 5 * min(rows, columns) ** 2 + stacked)


METHOD = Method(
    name="focuss",
    title="Sparse solutions (FOCUSS)",
    function=focuss,
    outputs={
        "result": Output("x, with exact zeros: a column for each measurement.", "coefficients"),
        "support": Output("True where the result is not zero.", "matrix"),
        "history": Output("The residual and the diversity at each iteration.", "table"),
    },
    tasks=[
        Task(
            "sources",
            "Find sparse sources",
            "Pick the few columns that explain the data.",
            ("data", "operator"),
            _example,
            rank=60,
        )
    ],
    warm_up=_warm_up,
    workspace=_workspace,
)
