"""What splitting a job changes in its result, and what it adds to its work."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, psnr
from solvers import scenes
from solvers.result import Array
from solvers.splitting import run_in_parts
from worker.catalog import offered

_SIDE, _TILE = 768, 256


class Case(NamedTuple):
    name: str
    solver: str
    arguments: dict[str, Any]
    truth: Array
    sigma: float
    tile: int = _TILE


def _photons(scene: Array, psf: Array, sky: Array | float) -> tuple[Array, Array]:
    frame = tuple(slice(n // 2, -(n // 2) or None) for n in psf.shape)
    light = signal.fftconvolve(scene, psf, "valid").clip(0) + sky
    return np.random.default_rng(0).poisson(light).astype("f4"), scene[frame] + sky


def cases() -> Iterator[Case]:
    rng, shake, lens = np.random.default_rng(0), scenes.camera_shake(19), scenes.gaussian(13, 1.6)
    leaves = scenes.leaves(_SIDE + 18)
    blurred, truth = scenes.photograph(leaves, shake, 2.5)
    yield Case("Camera shake", "mm-mg", {"data": blurred, "psf": shake}, truth, 2.5)
    yield Case("The same, with no PSF", "deblur", {"data": blurred}, truth, 2.5)
    soft, sharp = scenes.photograph(leaves, lens, 2.5)
    yield Case("Lens blur", "mm-mg", {"data": soft, "psf": lens}, sharp, 2.5)
    noisy = rng.normal(truth, 20)
    yield Case("Noise", "mm-mg", {"data": noisy}, truth, 20)
    yield Case("Noise", "mocod", {"data": noisy}, truth, 20)
    field = np.zeros((_SIDE + 12,) * 2)
    field.flat[rng.choice(field.size, 900)] = 300 * rng.pareto(1.2, 900).clip(0, 300) + 300
    data, stars = _photons(field, lens, np.linspace(80, 160, _SIDE))
    for solver in ("max-entropy", "mm-mg"):
        yield Case("Stars on a sloping sky", solver, {"data": data, "psf": lens}, stars, 11)
    yield Case("Lens blur", "max-entropy", {"data": soft, "psf": lens}, sharp, 2.5)
    data, cells = _photons(scenes.cells(_SIDE + 12), lens, 20)
    yield Case(
        "Cells in photon noise", "mm-mg", {"data": data, "psf": lens}, cells, data.mean() ** 0.5
    )
    deep = scenes.gaussian(9, 1.3, 3)
    data, stack = _photons(300 * scenes.filaments((32, 264, 264), 60), deep, 10)
    yield Case(
        "A stack of filaments", "mm-mg", {"data": data, "psf": deep}, stack, data.mean() ** 0.5, 128
    )
    maps = np.array([scenes.leaves(_SIDE, seed) / 255 for seed in range(3)])
    cube, basis = scenes.mixture(scenes.dye_spectra(), maps, 25), scenes.dye_spectra()
    sigma = float(np.std(cube - np.tensordot(basis, maps, 1)))
    yield Case("Three dyes", "gmrf-admm", {"data": cube, "basis": basis}, maps, sigma)


def seams(_: Datasets) -> Table:
    table = Table(
        "Split against whole",
        f"Generated images of {_SIDE}x{_SIDE} in nine tiles, and a stack in four, with no "
        "parameters. The loss is in PSNR against the truth. The seam is the largest root-mean-"
        "square difference from the whole run along any row or column, in standard deviations of "
        "the noise. In the last two columns, memory allowed a plan from only a mosaic of crops.",
        ["Data", "Solver", "Loss", "Seam", "Loss, from crops", "Seam, from crops"],
    )
    for case in cases():
        method, cells = offered()[case.solver], []
        whole = method.function(**case.arguments).result
        need = method.check(**case.arguments)
        for memory in (4 * need, _too_little(method.check, case)):
            split = run_in_parts(method, case.arguments, memory, case.tile).result
            squares = (split - whole).astype(float) ** 2
            lines = (
                np.moveaxis(squares, axis, 0).reshape(squares.shape[axis], -1) for axis in (-2, -1)
            )
            seam = max(line.mean(axis=1).max() for line in lines) ** 0.5 / case.sigma
            cells += [f"{psnr(whole, case.truth) - psnr(split, case.truth):.2f} dB", f"{seam:.2f}"]
        table.add(case.name, f"`{case.solver}`", *cells)
    return table


def _too_little(check: Callable[..., int], case: Case) -> int:
    """The memory for about half of the data."""
    data = case.arguments["data"]
    return check(**case.arguments | {"data": data[..., : data.shape[-1] // 2]})


def work(_: Datasets) -> Table:
    table = Table(
        "The work that splitting adds",
        "A generated image of 4096x4096 with no parameters, in four parts of the usual size. The "
        "figure is the processor time of planning and all parts, over that of the whole run.",
        ["Data", "Solver", "Split over whole"],
    )
    shake = scenes.camera_shake(19)
    blurred, truth = scenes.photograph(np.tile(scenes.leaves(1029), (4, 4))[2:, 2:], shake, 2.5)
    noisy = np.random.default_rng(0).normal(truth, 20)
    for name, solver, arguments in (
        ("Camera shake", "mm-mg", {"data": blurred, "psf": shake}),
        ("Noise", "mm-mg", {"data": noisy}),
    ):
        method, began = offered()[solver], time.process_time()
        method.function(**arguments)
        middle = time.process_time()
        run_in_parts(method, arguments, 10**9)
        table.add(name, f"`{solver}`", f"{(time.process_time() - middle) / (middle - began):.2f}")
    return table


TABLES = [seams, work]
