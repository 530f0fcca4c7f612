"""How each solver's default path grows with the threads and with the size of its problem."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, ratio, timed
from solvers import scenes
from solvers.arrays import size_in_bytes
from solvers.parallel import each, set_thread_count
from worker.catalog import CATALOG

_TILE = 512


def _tiled(tile: Any, side: int) -> Any:
    """The same scene at every size, so that only the size differs."""
    return np.pad(tile, [(0, max(side - _TILE, 0))] * 2, "symmetric")[:side, :side]


def _noisy(side: int) -> dict[str, Any]:
    return {"data": np.random.default_rng(0).normal(_tiled(scenes.leaves(_TILE), side), 15)}


def _blurred(scene: Callable[[int], Any], psf: Any, side: int) -> dict[str, Any]:
    whole = _tiled(scene(_TILE), side + len(psf) - 1)
    return {"data": scenes.photograph(whole, psf, 3)[0], "psf": psf}


def _cube(side: int) -> dict[str, Any]:
    maps = np.stack([_tiled(scenes.leaves(_TILE, seed), side) / 255 for seed in range(3)])
    return {"data": scenes.mixture(scenes.dye_spectra(), maps, 25), "basis": scenes.dye_spectra()}


def _measurements(side: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    matrix, shape = rng.normal(size=(100, 256)), (256, side**2 // 2600)
    sources = rng.normal(size=shape) * (rng.random(shape) < 0.06)
    return {"data": matrix @ sources, "operator": matrix}


_CASES: dict[tuple[str, str], Callable[[int], dict[str, Any]]] = {
    ("mm-mg", "Denoise"): _noisy,
    ("mm-mg", "Deblur"): partial(_blurred, scenes.leaves, scenes.camera_shake(21)),
    ("max-entropy", "Cells"): partial(_blurred, scenes.cells, scenes.gaussian(13, 1.5)),
    ("mocod", "Denoise"): _noisy,
    ("gmrf-admm", "Five bands into three"): _cube,
    ("focuss", "100 and 1,000 measurements"): _measurements,
}


def _inputs(case: tuple[str, str], side: int) -> dict[str, Any]:
    arrays = _CASES[case](side)
    return arrays if case[0] == "focuss" else {k: a.astype("f4") for k, a in arrays.items()}


def _call(case: tuple[str, str], side: int) -> Callable[[], object]:
    CATALOG[case[0]].warm_up()
    return partial(CATALOG[case[0]].function, **_inputs(case, side))


def threads(_: Datasets) -> Table:
    table = Table(
        "Two threads against one",
        "Whole runs at 2048x2048 with no parameters; the best of three. The first row has no "
        "serial part, so it shows what this machine allows. The last column is processor time "
        "over elapsed time on two threads: where it is near 2 and the time has not halved, the "
        "cores are at work but slow each other down.",
        ["Solver", "Problem", "One thread", "Two", "Two over one", "Cores busy"],
    )
    planes = list(np.random.default_rng(0).random((40, 256, 256), "float32"))
    transforms = partial(each, lambda plane: fft.rfft2(plane)[0, 0], planes * 100)
    table.add("None", "Independent FFTs", *_speed_up(transforms))
    for case in (case for case in _CASES if case[0] != "focuss"):
        table.add(*case, *_speed_up(_call(case, 2048)))
    return table


def _speed_up(call: Callable[[], object]) -> list[str]:
    runs = []
    for count in (1, 2) * 3:
        set_thread_count(count)
        began = time.process_time()
        runs.append((timed(call, 1)[0], time.process_time() - began))
    set_thread_count(None)
    (one, _), (two, busy) = min(runs[::2]), min(runs[1::2])
    return [duration(one), duration(two), ratio(two / one), f"{busy / two:.2f}"]


def sizes(_: Datasets) -> Table:
    table = Table(
        "Ten times the samples",
        "Whole runs with no parameters at 512x512 and at 1620x1620, each in a new process. Memory "
        "is the inputs plus what the run adds at its peak.",
        ["Solver", "Problem", "Times", "Growth per sample", "Memory", "Growth per sample"],
    )
    for case in _CASES:
        cells = []
        for side in (512, 1620):
            added, seconds = peak_memory(_call, case, side)
            cells.append((seconds, added + size_in_bytes(list(_inputs(case, side).values()))))
        (seconds, memory), (more_seconds, more_memory) = cells
        table.add(
            *case,
            f"{duration(seconds)}, {duration(more_seconds)}",
            ratio(more_seconds / seconds / 10),
            f"{memory / 1e6:.0f} MB, {more_memory / 1e6:.0f} MB",
            ratio(more_memory / memory / 10),
        )
    return table


TABLES = [threads, sizes]
