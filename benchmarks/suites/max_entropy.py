"""Maximum entropy: the paper's experiments, star fields, and scaling."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import signal
from skimage import data as pictures

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, psnr, ratio, timed
from benchmarks.peers.deconvolution import richardson_lucy
from solvers import max_entropy, scenes
from solvers.result import Array


def _paper_cases() -> Iterator[tuple[str, Array, Array, float, int, int]]:
    """Name, scene, PSF, sigma, sample interval and the paper's steps."""
    portrait = pictures.camera().reshape(128, 4, 128, 4).mean(axis=(1, 3))
    box, ring = np.ones((5, 5)), np.pad(np.zeros((5, 5)), 1, constant_values=1)
    yield "Box, sigma 4", portrait, box, 4, 1, 12
    yield "Box, sigma 40", portrait, box, 40, 1, 9
    yield "Ring, sigma 4", portrait, ring, 4, 1, 10
    yield "Ring, sigma 40", portrait, ring, 40, 1, 8
    yield "Box, every tenth pixel", portrait, box, 4, 10, 15
    text = np.pad(pictures.page()[:100], [(0, 0), (0, 96)], "wrap").astype(float)
    yield "Text", text, scenes.gaussian(7, 5), 4, 1, 22
    squares = 255.0 * ((np.indices((128, 128)) // 16).sum(axis=0) % 2)
    yield "Checkerboard", squares, scenes.gaussian(7, 5), 4, 1, 25


def paper_experiments(_: Datasets) -> Table:
    table = Table(
        "The maximum entropy paper's experiments",
        "Tables II and III of the paper, on scikit-image's `camera` at 128x128, its `page` at "
        "100x480 and a 0-to-255 checkerboard, with the `zero` boundary and sigma given. A pair is "
        "one product with the blur and one with its adjoint. The paper ends within 3 % of m/2, "
        "except that its checkerboard stalls at 1.135.",
        ["Case", "Paper's steps", "Our steps", "Pairs", "Q / (m/2)", "Time", "PSNR"],
    )
    for name, scene, psf, sigma, interval, published in _paper_cases():
        data = signal.convolve(scene, psf / psf.sum(), "same")
        data += np.random.default_rng(0).normal(0, sigma, data.shape)
        data[np.arange(data.size).reshape(data.shape) % interval > 0] = np.nan
        seconds, run = timed(partial(max_entropy, data, psf=psf, sigma=sigma, boundary="zero"))
        pairs, fit = run.metrics["operator_pairs"], f"{run.metrics['chi2_ratio']:.3f}"
        quality = f"{psnr(run.result, scene):.1f} dB"
        table.add(name, published, run.iterations, pairs, fit, duration(seconds), quality)
    return table


def _star_field(size: int, width: float = 1.5) -> tuple[dict[str, Any], Array]:
    psf = scenes.gaussian(17, width)
    data, truth = scenes.photograph(scenes.stars(size + 16), psf, sigma=1)
    return {"data": data.astype("float32"), "psf": psf, "sigma": 1}, truth


def star_fields(_: Datasets) -> Table:
    table = Table(
        "Maximum entropy against Richardson-Lucy",
        "A 256x256 field of stars from 10 to 100,000 on a sky of 1, under a Gaussian blur and "
        "noise of sigma 1. Richardson-Lucy is padded, in float32, and runs 500 iterations (500 "
        "pairs).",
        ["Blur width", "Richardson-Lucy", "Its time", "Ours", "Our time", "Our pairs"],
    )
    for width in (1.5, 2.0):
        problem, truth = _star_field(256, width)
        ours, run = timed(partial(max_entropy, **problem), 3)
        iterates = richardson_lucy(problem["data"], problem["psf"])
        peer, image = timed(partial(next, itertools.islice(iterates, 499, None)), 1)
        table.add(
            width,
            f"{psnr(image, truth, truth.max()):.1f} dB",
            duration(peer),
            f"{psnr(run.result, truth, truth.max()):.1f} dB",
            duration(ours),
            run.metrics["operator_pairs"],
        )
    return table


def _sized_problem(kind: str, size: int) -> Callable[[], object]:
    problem, _ = _star_field(size)
    if kind == "Photograph":
        scene = np.pad(pictures.camera()[::2, ::2] + 1.0, (0, size - 240), "symmetric")
        data, _ = scenes.photograph(scene, problem["psf"], sigma=4)
        problem |= {"data": data.astype("float32"), "sigma": 4}
    max_entropy(**_star_field(64)[0])
    return partial(max_entropy, **problem)


def scaling(_: Datasets) -> Table:
    table = Table(
        "Maximum entropy at larger sizes",
        "Whole runs at two sizes. Memory is the resident peak at 2048x2048 in float32 images, with "
        "the input and the result.",
        ["Scene", "256x256", "2048x2048", "Growth of time per pixel", "Memory"],
    )
    for kind in ("Photograph", "Stars"):
        small, _run = timed(_sized_problem(kind, 256))
        added, large = peak_memory(_sized_problem, kind, 2048)
        images = f"{added / (4 * 2048**2) + 1:.1f}"
        table.add(kind, duration(small), duration(large), ratio(large / small / 64), images)
    return table


TABLES = [paper_experiments, star_fields, scaling]
