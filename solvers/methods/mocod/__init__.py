"""MOCOD: learned incoherent dictionaries, and restoration with them.

The benchmark `mocod.denoising` judges the numbers for noise, `mocod.deblurring` those under a blur,
and `mocod.gaps` those for filling.
"""

import numpy as np

from solvers import scenes
from solvers.declaration import Example, Method, Output, Task, staged
from solvers.imaging.report import BLUR_OUTPUTS
from solvers.methods.mocod.arguments import MocodArguments
from solvers.methods.mocod.deblurring import PlugAndPlayAdmm
from solvers.methods.mocod.stages import Mocod
from solvers.methods.mocod.unblurred import Unblurred
from solvers.stages.division import image_roles

__all__ = ["FILL", "METHOD", "gaps_example", "mocod"]


def _check(arguments: MocodArguments) -> Mocod | PlugAndPlayAdmm:
    if arguments.psf is None and arguments.psf_model is None:
        return Mocod(arguments)
    return Unblurred(arguments) if Unblurred.suits(arguments) else PlugAndPlayAdmm(arguments)


mocod = staged("mocod", MocodArguments, _check)


def _example() -> Example:
    y, x = np.indices((192, 192))
    truth = 120 + 50 * np.sin(x * y / 300) * (scenes.leaves(192) > 100)
    noisy = truth + np.random.default_rng(0).normal(0, 15, truth.shape)
    return Example("Denoise a woven pattern", {"data": noisy}, truth, noisy)


def gaps_example() -> Example:
    truth = scenes.leaves(160, seed=1)
    missing = np.random.default_rng(0).random(truth.shape) < 0.5
    holed = np.where(missing, 0, truth)
    return Example("Fill in half the pixels", {"data": holed, "missing": missing}, truth, holed)


def _texture() -> Example:
    truth = scenes.leaves(256, seed=2)
    noisy = truth + np.random.default_rng(0).normal(0, 5, truth.shape)
    return Example("Learn 64 atoms from discs", {"data": noisy}, truth, noisy, {"atoms": 64})


def _warm_up() -> None:
    for dtype in ("float32", "float64"):
        mocod(scenes.leaves(16), coder="reweighted", atoms=8, max_iter=1, dtype=dtype)
        mocod(scenes.leaves(16), effort="fast", atoms=8, max_iter=1, dtype=dtype)


_HINT = "Restore missing or dead pixels."
FILL = Task("fill", "Fill in", _HINT, ("data", "missing"), gaps_example, rank=30)
METHOD = Method(
    name="mocod",
    title="Dictionary learning and restoration (MOCOD)",
    function=mocod,
    outputs={
        "result": Output("The restored image, or the signals as their codes give them.", "image"),
        "dictionary": Output("Atoms as columns. As a PNG, a mosaic of them.", "dictionary"),
        "codes": Output("For signals: the coefficients, atoms by signals.", "matrix"),
        **BLUR_OUTPUTS,
        "history": Output(
            "The cost at each round of learning; under a blur, that of the first estimate.", "table"
        ),
    },
    tasks=[
        Task("denoise", "Denoise", "Remove noise and keep texture.", ("data",), _example, rank=20),
        FILL,
        Task(
            "learn",
            "Learn a dictionary",
            "Find the atoms that images are made of.",
            ("data", "training", "atoms"),
            _texture,
            rank=70,
        ),
    ],
    warm_up=_warm_up,
    roles=image_roles,
)
