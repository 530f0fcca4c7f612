"""Photon-limited stacks, against Richardson-Lucy."""

import collections
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, ratio, timed
from benchmarks.peers.deconvolution import best_iterate, richardson_lucy
from solvers import mm_mg, scenes
from solvers.estimation.noise.growth import NoiseFamily
from solvers.result import Array

_PEAK, _BACKGROUND = 200, 5
_OPTICS: Any = {
    "type": "widefield",
    "numerical_aperture": 1.45,
    "wavelength": 461,
    "refractive_index": 1.512,
    "voxel_size": [300, 130, 130],
}


def stacks(data: Datasets) -> Table:
    table = Table(
        "Photon-limited stacks",
        "32x64x64 voxels under the EPFL bars' PSF, with Poisson noise at a peak of 200 over a "
        "background of 5. mm-mg is given `noise`, `background` and `boundary`. Richardson-Lucy "
        "runs in float32 on both cores: 1,000 iterations on the bars, and elsewhere as many as "
        "are best. Quality is the signal-to-noise ratio in dB. The last column gives the quality "
        "and the time for a run that is told nothing, not even that these stacks wrap round.",
        [
            "Scene",
            "Richardson-Lucy",
            "Iterations",
            "Time",
            "mm-mg",
            "Time",
            "Our time over theirs",
            "With no parameters",
        ],
    )
    psf = data.stack("epfl_bars/kernel.tif")
    transfer = fft.rfftn(fft.ifftshift(psf / psf.sum()))
    for name, scene in {
        "EPFL bars": data.stack("epfl_bars/actual.tif"),
        "Filaments": scenes.filaments(psf.shape, 6, seed=11),
        "Puncta": scenes.filaments(psf.shape, 0, 60, seed=12),
        "Both": scenes.filaments(psf.shape, 5, 30, seed=13),
    }.items():
        blurred = np.maximum(fft.irfftn(fft.rfftn(scene) * transfer), 0)
        scale = _PEAK / blurred.max()
        counts = np.random.default_rng(1).poisson(scale * blurred + _BACKGROUND)
        quality = partial(_snr, truth=scale * scene)
        lucy = partial(richardson_lucy, counts, psf, _BACKGROUND, periodic=True)
        count = 1000 if name == "EPFL bars" else best_iterate(lucy(), quality, 2000)[1]
        theirs, last = timed(lambda: collections.deque(itertools.islice(lucy(), count), 1)[0], 2)  # noqa: B023
        options: dict[str, Any] = {
            "noise": "poisson",
            "background": _BACKGROUND,
            "boundary": "periodic",
        }
        ours, run = timed(partial(mm_mg, counts, psf=psf, **options), 3)
        automatic, plain = timed(partial(mm_mg, counts, psf=psf), 2)
        table.add(
            name,
            f"{quality(last):.1f}",
            count,
            duration(theirs),
            f"{quality(run.result):.1f}",
            duration(ours),
            ratio(ours / theirs),
            f"{quality(plain.result - _BACKGROUND):.1f}, {ratio(automatic / theirs)}",
        )
    return table


def _snr(image: Array, truth: Array) -> float:
    return float(10 * np.log10(np.sum(truth**2) / np.sum((image - truth) ** 2)))


def memory(_: Datasets) -> Table:
    table = Table(
        "A 512x512x64 stack",
        "What `mm_mg` adds to the process at its peak, with a widefield `psf_model` of 49x81x81 "
        "voxels and the `unknown` boundary. The run is stopped after two iterations.",
        ["Noise", "Memory", "Time"],
    )
    for noise in ("poisson", "gaussian"):
        added, seconds = peak_memory(_large_stack, noise)
        table.add(noise, f"{added / 1e9:.2f} GB", duration(seconds))
    return table


def _large_stack(noise: NoiseFamily) -> Callable[[], object]:
    counts = (
        np.random.default_rng(0).poisson(np.tile(scenes.cells(512), (64, 1, 1))).astype("uint16")
    )
    calls = itertools.count()
    return partial(
        mm_mg, counts, psf_model=_OPTICS, noise=noise, callback=lambda _: next(calls) > 2
    )


TABLES = [stacks, memory]
