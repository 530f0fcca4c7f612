"""GMRF-ADMM: the paper's experiment, its speed, and a real scene."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.io import loadmat
from skimage import data as pictures

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, ratio, timed
from benchmarks.peers import unmixing
from solvers import gmrf_admm, scenes
from solvers.result import Array

# The seconds after which a peer is stopped.
_PATIENCE = 30

BASIS = scenes.dye_spectra()
TEXTURES = np.array([pictures.brick(), pictures.grass(), pictures.gravel()]) / 255
CUBE = scenes.mixture(BASIS, TEXTURES, decibels=25)


def _oracle() -> dict[str, Any]:
    stencils, variances = zip(*map(unmixing.fit_stencil, TEXTURES), strict=True)
    noise = np.var(CUBE - np.tensordot(BASIS, TEXTURES, 1))
    return {"stencils": np.array(stencils), "weight": noise / np.array(variances)}


def _relative(maps: Array, truth: Array) -> float:
    return float(np.linalg.norm(maps - truth) / np.linalg.norm(truth))


def textures(_: Datasets) -> Table:
    table = Table(
        "Unmixing three textures",
        "The paper's experiment on scikit-image's 512x512 `brick`, `grass` and `gravel`: five "
        "bands, two similar spectra, 25 dB. The paper reaches 0.16 times the error of least "
        "squares, with stencils fitted to the truth.",
        ["Method", "NMSE", "Over that of least squares", "Time"],
    )
    solve = partial(gmrf_admm, CUBE, basis=BASIS)
    methods: dict[str, Callable[[], Array]] = {
        "Least squares in [0, 1]": partial(unmixing.box_least_squares, CUBE, BASIS),
        "Ours, no parameters": lambda: solve().result,
        "Ours, `stencil_size` 5": lambda: solve(stencil_size=5).result,
        "Ours, stencils and weights from the truth": partial(
            lambda p: solve(**p).result, _oracle()
        ),
    }
    errors = []
    for name, method in methods.items():
        seconds, maps = timed(method, 2)
        errors.append(_relative(maps, TEXTURES) ** 2)
        table.add(name, f"{errors[-1]:.4f}", ratio(errors[-1] / errors[0]), duration(seconds))
    return table


def _time_to(iterates: Iterator[Array], solution: Array) -> tuple[float, int]:
    """The time spent in the iterates, and their number, until the relative error is 1e-4."""
    seconds, steps, error = 0.0, 0, 1.0
    while error > 1e-4 and seconds < _PATIENCE:
        begin = time.perf_counter()
        maps = next(iterates)
        seconds, steps = seconds + time.perf_counter() - begin, steps + 1
        error = _relative(maps, solution)
    return seconds, steps


def convergence(_: Datasets) -> Table:
    table = Table(
        "ADMM against FISTA and forward-backward",
        "The same cube with the truth's stencils and the paper's weight of 0.05, periodic and in "
        "[0, 1]: the time to come within 1e-4 of the minimiser. The peers are in NumPy, with "
        "their longest safe steps. Our time includes all set-up and the choice of gamma.",
        ["Algorithm", "Iterations", "Time", "Our time over theirs"],
    )
    prior: dict[str, Any] = _oracle() | {"weight": np.full(3, 0.05)}
    solve = partial(gmrf_admm, CUBE, basis=BASIS, **prior, constraint="box", boundary="periodic")
    solution = solve(tol=1e-9, dtype="float64").result
    steps = next(
        n for n in range(1, 500) if _relative(solve(max_iter=n, tol=0).result, solution) <= 1e-4
    )
    ours, _run = timed(partial(solve, max_iter=steps, tol=0))
    table.add("Ours", steps, duration(ours), "1x")
    for name, accelerate in (("FISTA", True), ("Forward-backward", False)):
        iterates = unmixing.proximal_gradient(
            CUBE, BASIS, prior["stencils"], prior["weight"], accelerate
        )
        seconds, steps = _time_to(iterates, solution)
        more = "over " if seconds >= _PATIENCE else ""
        table.add(
            name,
            f"{more}{steps}",
            more + duration(seconds),
            "under " * bool(more) + ratio(ours / seconds),
        )
    return table


def jasper_ridge(data: Datasets) -> Table:
    scene = loadmat(data.path("jasper/jasperRidge2_R198.mat"))
    reference = loadmat(data.path("jasper/Jasper_GT.mat"))
    cube = scene["Y"].reshape(-1, 100, 100, order="F") / 5000
    basis, maps = reference["M"], reference["A"].reshape(-1, 100, 100, order="F")
    noisy = scenes.mixture(np.eye(len(cube)), cube, decibels=15)
    table = Table(
        "Jasper Ridge",
        "Abundances on the simplex. The reference is itself an estimate, not a field survey. The "
        "last column compares each method, under added noise at 15 dB, with its own clean result. "
        "That noise is white, so it also changes the weights that we give to the bands.",
        ["Method", "RMSE to the reference", "Time", "RMSE caused by noise"],
    )
    methods: dict[str, Callable[[Array], Array]] = {
        "Fully constrained least squares": lambda y: unmixing.fully_constrained(y, basis),
        "Ours": lambda y: gmrf_admm(y, basis=basis, constraint="simplex").result,
        "Ours, `band_noise` equal": lambda y: (
            gmrf_admm(y, basis=basis, constraint="simplex", band_noise="equal").result
        ),
    }
    for name, method in methods.items():
        seconds, clean = timed(partial(method, cube), 3)
        errors = [np.sqrt(np.mean((clean - other) ** 2)) for other in (maps, method(noisy))]
        table.add(name, f"{errors[0]:.4f}", duration(seconds), f"{errors[1]:.4f}")
    return table


TABLES = [textures, convergence, jasper_ridge]
