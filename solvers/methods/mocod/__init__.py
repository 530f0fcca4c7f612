"""MOCOD: learned incoherent dictionaries, and restoration with them."""

import numpy as np

from solvers import scenes
from solvers.declaration import Example, Method, Output
from solvers.methods.mocod.solver import mocod

__all__ = ["METHOD", "mocod"]


def _example() -> Example:
    y, x = np.indices((192, 192))
    truth = 120 + 50 * np.sin(x * y / 300) * (scenes.leaves(192) > 100)
    noisy = truth + np.random.default_rng(0).normal(0, 15, truth.shape)
    return Example("Denoise a woven pattern", {"data": noisy}, truth, noisy)


def _warm_up() -> None:
    for dtype in ("float32", "float64"):
        mocod(scenes.leaves(16), coder="reweighted", atoms=8, max_iter=1, dtype=dtype)


METHOD = Method(
    name="mocod",
    title="Dictionary learning and restoration (MOCOD)",
    function=mocod,
    outputs={
        "result": Output("The restored image, or the signals as their codes give them.", "image"),
        "dictionary": Output("Atoms as columns. As a PNG, a mosaic of them.", "dictionary"),
        "codes": Output("For signals: the coefficients, atoms by signals.", "matrix"),
        "history": Output("The cost at each round of learning.", "table"),
    },
    example=_example,
    warm_up=_warm_up,
)
