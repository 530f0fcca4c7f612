"""Whether jobs keep within their memory estimate, and stop when they are told to."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from app.stack.local import local_service
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, ratio
from recon import Client, Job
from solvers import scenes
from solvers.arrays import size_in_bytes
from worker.catalog import CATALOG

_PSF = scenes.gaussian(15, 2)


def _cells(counts: bool = False) -> Any:
    rng, scene = np.random.default_rng(0), np.tile(scenes.cells(512), (4, 4))
    return (rng.poisson(scene) if counts else scene + rng.normal(0, 8, scene.shape)).astype("f4")


def _cube(bands: int, components: int, side: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    basis, maps = rng.random((bands, components), "f4"), rng.random((components, side, side), "f4")
    return {"data": scenes.mixture(basis, maps, 30).astype("f4"), "basis": basis}


def _system(rows: int, columns: int, density: float = 1) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    matrix = (
        rng.normal(size=(rows, columns))
        if density == 1
        else sparse.random_array((rows, columns), density=density, rng=rng, format="csr")
    )
    return {"data": matrix @ (rng.random(columns) < 0.02), "operator": matrix}


CASES: dict[str, tuple[str, Callable[[], dict[str, Any]]]] = {
    "Denoise 2048x2048": ("mm-mg", lambda: {"data": _cells()}),
    "Denoise counts": ("mm-mg", lambda: {"data": _cells(True)}),
    "Deblur 2048x2048": ("mm-mg", lambda: {"data": _cells(), "psf": _PSF}),
    "Deblur, sigma given, float64": (
        "mm-mg",
        lambda: {"data": _cells(), "psf": _PSF, "sigma": 8, "dtype": "float64"},
    ),
    "Counts, 64x256x256": (
        "mm-mg",
        lambda: {
            "data": _cells(True).reshape(64, 256, 256),
            "psf": scenes.gaussian(25, 2, 3),
            "noise": "poisson",
        },
    ),
    "2048x2048": ("max-entropy", lambda: {"data": _cells(), "psf": _PSF}),
    "Sigma given": ("max-entropy", lambda: {"data": _cells(), "psf": _PSF, "sigma": 12}),
    "5x2048x2048 into 3": ("gmrf-admm", partial(_cube, 5, 3, 2048)),
    "100x512x512 into 8": ("gmrf-admm", partial(_cube, 100, 8, 512)),
    "Dense 2048x4096": ("focuss", partial(_system, 2048, 4096)),
    "Sparse 50,000x200,000": ("focuss", partial(_system, 50_000, 200_000, 4e-4)),
    "2048x2048 image": ("mocod", lambda: {"data": _cells()}),
    "100,000 signals": (
        "mocod",
        lambda: {"signals": _cells().reshape(64, -1).repeat(2, 1)[:, :100_000], "max_nonzeros": 5},
    ),
}


def memory(_: Datasets) -> Table:
    table = Table(
        "Memory estimates",
        "The estimate that admits a job, over its inputs plus what solving adds to the resident "
        "memory at its peak. Runs are cut short at three iterations.",
        ["Solver", "Problem", "Measured", "Estimate", "Estimate over measured"],
    )
    for name, (solver, build) in CASES.items():
        method, arguments = CATALOG[solver], build()
        measured = peak_memory(_short_run, name)[0] + size_in_bytes(list(arguments.values()))
        estimate = method.memory(**arguments)
        table.add(
            solver,
            name,
            f"{measured / 1e6:.0f} MB",
            f"{estimate / 1e6:.0f} MB",
            ratio(estimate / measured),
        )
    return table


def _short_run(name: str) -> Callable[[], object]:
    solver, build = CASES[name]
    CATALOG[solver].warm_up()
    deadline = time.monotonic() + 20
    return partial(
        CATALOG[solver].function,
        **build(),
        max_iter=3,
        callback=lambda _: time.monotonic() > deadline,
    )


def cancelling(_: Datasets) -> Table:
    table = Table(
        "Cancelling",
        "From the request to cancel until a tiny job, queued behind on the worker's one slot, has "
        "started. The worst of four tries, from 0.1 to 2.5 s into the run.",
        ["Solver", "Problem", "Slot free after"],
    )
    names = [
        "Deblur 2048x2048",
        "2048x2048",
        "5x2048x2048 into 3",
        "Dense 2048x4096",
        "2048x2048 image",
    ]
    with local_service(concurrency=1) as url, Client(url) as client:
        for name in names:
            solver, build = CASES[name]
            inputs = build()
            delays = [_cancel(client, solver, inputs, after) for after in (0.1, 0.6, 1.3, 2.5)]
            table.add(solver, name, duration(max(delays)))
    return table


def _cancel(client: Client, solver: str, inputs: dict[str, Any], after: float) -> float:
    def await_start(job: Job) -> None:
        while job.refresh().status == "queued":
            time.sleep(0.005)

    await_start(large := client.submit(solver, **inputs))
    tiny = client.submit("mm-mg", np.eye(8))
    time.sleep(after)
    began = time.perf_counter()
    large.cancel()
    await_start(tiny)
    delay = time.perf_counter() - began
    large.delete()
    return delay


TABLES = [memory, cancelling]
