"""MM-MG: edge-preserving restoration by a majorize-minimize memory gradient method.

The benchmark `automatic.weights` judges the first guess, `photons.stacks` the numbers for stacks,
and `field.with_mm_mg` the rest.
"""

import numpy as np

from solvers import scenes
from solvers.declaration import Example, Method, Output, Task, staged
from solvers.imaging.report import BLUR_OUTPUTS
from solvers.methods.mm_mg.arguments import MmMgArguments
from solvers.methods.mm_mg.stages import MmMg
from solvers.stages.division import image_roles

__all__ = ["METHOD", "mm_mg"]

mm_mg = staged("mm_mg", MmMgArguments, MmMg)


def _example() -> Example:
    psf = scenes.camera_shake(21, seed=3)
    blurred, truth = scenes.photograph(scenes.leaves(404), psf, sigma=2.5)
    return Example("Undo camera shake", {"data": blurred, "psf": psf}, truth, blurred)


def _warm_up() -> None:
    image, psf = scenes.leaves(24), scenes.gaussian(3, 1)
    for dtype in ("float32", "float64"):
        for missing in (None, np.eye(24)):
            mm_mg(image, psf=psf, missing=missing, max_iter=2, dtype=dtype)
            mm_mg(image, missing=missing, gain=1, transform="hessian", max_iter=2, dtype=dtype)
            mm_mg(image, missing=missing, fidelity="huber", ridge=1, bounds=(0, 99), dtype=dtype)


METHOD = Method(
    name="mm-mg",
    title="Edge-preserving restoration (MM-MG)",
    function=mm_mg,
    outputs={
        "result": Output("The restored image, in the data's units.", "image"),
        **BLUR_OUTPUTS,
        "history": Output("The cost and the relative gradient at each iteration.", "table"),
    },
    tasks=[
        Task(
            "deblur",
            "Deblur",
            "Undo a known blur in an image or a stack.",
            ("data", "psf", "psf_model"),
            _example,
            rank=10,
        )
    ],
    warm_up=_warm_up,
    roles=image_roles,
)
