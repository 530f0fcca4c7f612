"""How each solver's default path grows with the threads and with the size of its problem."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, signal

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, ratio, timed
from solvers import deblur, scenes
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


def _decay(bins: int) -> Callable[[], object]:
    def counts(bins: int) -> tuple[Any, Any]:
        rng, lag = np.random.default_rng(0), np.arange(bins) - bins // 2
        response = np.exp(-((lag / 3) ** 2) / 2) + 0.08 * np.exp(-np.abs(lag) / 15) * (lag > 0)
        response /= response.sum()
        light = 12000 * np.exp(-((np.arange(bins) + 1500) % 2048) / 100)
        expected = signal.fftconvolve(light, response, "same").clip(0) + 6
        return rng.poisson(expected).astype("f4"), rng.poisson(9e4 * response + 0.5).astype("f4")

    deblur(*counts(512))
    return partial(deblur, *counts(bins))


def long_responses(_: Datasets) -> Table:
    table = Table(
        "A signal under a response as long as itself",
        "`deblur` with no parameters on photon counts of repeated decays, with a noisy measured "
        "response. Each run is in a new process, and memory is what it adds at its peak, plus "
        "the inputs. Each row has ten times the bins of the row before.",
        ["Bins", "Time", "Growth", "Memory", "Growth"],
    )
    earlier = None
    for bins in (4096, 40_960, 409_600):
        added, seconds = peak_memory(_decay, bins)
        now = np.array([seconds, added + 8 * bins])
        growth = ["", ""] if earlier is None else list(map(ratio, now / earlier))
        table.add(f"{bins:,}", duration(seconds), growth[0], f"{now[1] / 1e6:.0f} MB", growth[1])
        earlier = now
    return table


TABLES = [threads, sizes, long_responses]
