"""MM-MG: edge-preserving restoration by a majorize-minimize memory gradient method."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from solvers import scenes
from solvers.declaration import Example, Method, Output, Task
from solvers.imaging.footprint import Footprint
from solvers.methods.mm_mg.solver import mm_mg
from solvers.noise.estimate import estimate_noise
from solvers.operators.interface import volume_shape

__all__ = ["METHOD", "mm_mg"]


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


def _is_gaussian(arguments: Mapping[str, Any]) -> bool:
    """Whether the solver is sure to take the noise for Gaussian, which needs half the memory."""
    given = {name for name, value in arguments.items() if value is not None}
    if arguments.get("noise", "auto") != "auto" or "gain" in given:
        return arguments.get("noise") == "gaussian"
    if given & {"sigma", "sigma_map", "operator"} or given >= {"weight", "delta"}:
        return True
    data, psf = np.asarray(arguments["data"]), arguments.get("psf")
    if given & {"psf_model", "missing", "channel_axis"} or data.size < 1 << 20:
        return False
    if not np.isfinite(data.sum(dtype=float)):
        return False
    blur = None if psf is None else np.reshape(psf, volume_shape(np.shape(psf))).astype(float)
    return not estimate_noise(data.reshape(volume_shape(data.shape)), None, blur).gain


def _workspace(arguments: Mapping[str, Any]) -> float:
    sizes = Footprint.of(arguments)
    unknowns, frames = (4.2, 2.5) if _is_gaussian(arguments) else (9, 5)
    unknowns += 2 * (arguments.get("transform") == "gradient")
    unknowns += 3 * (arguments.get("inner_iter", 1) > 1)
    frames += 2 * (arguments.get("fidelity") == "huber")
    return sizes.fixed + unknowns * sizes.scene + frames * sizes.frame


METHOD = Method(
    name="mm-mg",
    title="Edge-preserving restoration (MM-MG)",
    function=mm_mg,
    outputs={
        "result": Output("The restored image, in the data's units.", "image"),
        "psf": Output("The PSF that was used, if any.", "psf"),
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
    workspace=_workspace,
)
