"""FOCUSS: sparse solutions of Ax = y by affine scaling."""

import numpy as np

from solvers import scenes
from solvers.declaration import Example, Method, Output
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


METHOD = Method(
    name="focuss",
    title="Sparse solutions (FOCUSS)",
    function=focuss,
    outputs={
        "result": Output("x, with exact zeros: a column for each measurement.", "coefficients"),
        "support": Output("True where the result is not zero.", "matrix"),
        "history": Output("The residual and the diversity at each iteration.", "table"),
    },
    example=_example,
    warm_up=_warm_up,
)
