"""FOCUSS: sparse solutions of Ax = y by affine scaling."""

import numpy as np
from scipy import sparse

from solvers import scenes
from solvers.declaration import Example, Method, Output, Task, staged
from solvers.methods.focuss.arguments import FocussArguments
from solvers.methods.focuss.measurements import measurement_roles
from solvers.methods.focuss.stages import Focuss

__all__ = ["METHOD", "focuss"]

focuss = staged("focuss", FocussArguments, Focuss)


def _example() -> Example:
    matrix, sources, data = scenes.sparse_problem(100, 256, nonzeros=20, decibels=30)
    inputs = {"data": data, "operator": matrix}
    plain = np.linalg.pinv(matrix) @ data
    return Example("Find 20 sources among 256 from 100 samples", inputs, sources, plain)


def _warm_up() -> None:
    for matrix in (np.eye(2), sparse.eye_array(2)):
        focuss([1.0, 0.0], operator=matrix)


METHOD = Method(
    name="focuss",
    title="Sparse solutions (FOCUSS)",
    function=focuss,
    outputs={
        "result": Output(
            "The sources x, with a column for each measurement. Inactive ones are exactly zero.",
            "coefficients",
        ),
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
    roles=measurement_roles,
)
