"""GMRF-ADMM: spectral unmixing under a Gaussian Markov random field prior."""

import numpy as np

from solvers import scenes
from solvers.declaration import Example, Method, Output, Task, staged
from solvers.methods.gmrf_admm.arguments import GmrfAdmmArguments
from solvers.methods.gmrf_admm.cube import cube_roles
from solvers.methods.gmrf_admm.proximity import gmrf_prox
from solvers.methods.gmrf_admm.stages import GmrfAdmm

__all__ = ["METHOD", "gmrf_admm", "gmrf_prox"]

gmrf_admm = staged("gmrf_admm", GmrfAdmmArguments, GmrfAdmm)


def _example() -> Example:
    maps = np.array([scenes.leaves(192, seed) / 255 for seed in range(3)])
    basis = scenes.dye_spectra()
    cube = scenes.mixture(basis, maps, decibels=25)
    plain = np.tensordot(np.linalg.pinv(basis), cube, 1).clip(0)
    return Example("Separate three overlapping dyes", {"data": cube, "basis": basis}, maps, plain)


def _warm_up() -> None:
    cube = np.random.default_rng(0).random((5, 8, 8))
    for dtype in ("float32", "float64"):
        gmrf_admm(cube, basis=scenes.dye_spectra(), max_iter=2, dtype=dtype)


METHOD = Method(
    name="gmrf-admm",
    title="Spectral unmixing (GMRF-ADMM)",
    function=gmrf_admm,
    outputs={
        "result": Output(
            "A map of the abundance of each component. The components take the place of the band "
            "axis.",
            "components",
        ),
        "residual": Output("Each pixel's root-mean-square misfit; 0 where it is missing.", "image"),
        "basis": Output("The spectra that were used, bands by components.", "spectra"),
        "brightness": Output(
            "With the constraint `scaled`, the brightness of each pixel, by which its fractions "
            "are multiplied.",
            "image",
        ),
        "history": Output("The primal and dual residuals and `gamma` at each iteration.", "table"),
    },
    tasks=[
        Task(
            "unmix",
            "Unmix",
            "Split a cube into a map for each material.",
            ("data", "basis"),
            _example,
            rank=50,
        )
    ],
    warm_up=_warm_up,
    roles=cube_roles,
)
