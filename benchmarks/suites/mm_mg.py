"""MM-MG's speed and memory."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, optimize, signal
from skimage import data as pictures
from skimage.restoration import denoise_tv_chambolle

from app.stack.local import local_service
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, psnr, ratio, timed
from benchmarks.peers import penalised
from recon import Client
from solvers import mm_mg, scenes
from solvers.parallel import thread_count
from solvers.result import Array, Result

CAMERA = pictures.camera().astype(float)
CONVEX: dict[str, Any] = {"potential": "hyperbolic", "transform": "gradient"}


def _noisy(sigma: float, psf: Array | None = None) -> Array:
    clean = CAMERA if psf is None else signal.fftconvolve(CAMERA, psf, "same")
    return (clean + np.random.default_rng(0).normal(0, sigma, clean.shape)).astype("float32")


def _shaken() -> dict[str, Any]:
    # With no zero border, the scene has the same margin for us as for the peer.
    psf = scenes.camera_shake(19, seed=3) + 1e-12
    blurred, _ = scenes.photograph(np.pad(CAMERA, 9, "reflect"), psf, 2.55)
    return {"data": blurred.astype("float32"), "psf": psf}


def against_lbfgs(_: Datasets) -> Table:
    table = Table(
        "MM-MG against L-BFGS-B",
        "scikit-image's 512x512 `camera`, with noise of sigma 25, or with 19x19 camera shake and "
        "sigma 2.55. Hyperbolic potential, `gradient` transform, default `tol`. SciPy's L-BFGS-B "
        "gets the same objective in NumPy and the same start, and stops on reaching our final "
        "cost. The HTTP time includes upload and download.",
        [
            "Problem",
            "L-BFGS-B",
            "Ours",
            "Our time over theirs",
            "Ours by HTTP",
            "That over theirs",
            "PSNR",
        ],
    )
    cases: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
        ("Denoise", {"data": _noisy(25)}, {"weight": 32, "delta": 2}),
        ("Deblur", _shaken(), {"weight": 0.45, "delta": 2}),
    ]
    with local_service() as url, Client(url) as client:
        for name, inputs, prior in cases:
            params = CONVEX | prior
            ours, run = timed(partial(mm_mg, **inputs, **params), 9)
            remote, _result = timed(partial(client.solve, "mm-mg", **inputs, **params), 9)
            objective = penalised.Objective(
                inputs["data"], inputs.get("psf"), "unknown", "hyperbolic", **prior
            )
            peer, steps = timed(partial(penalised.lbfgs, objective, run.metrics["cost"]), 3)
            table.add(
                name,
                f"{duration(peer)}, {steps} iterations",
                f"{duration(ours)}, {run.iterations} iterations",
                ratio(ours / peer),
                duration(remote),
                ratio(remote / peer),
                f"{psnr(run.result, CAMERA):.2f} dB",
            )
    return table


def against_chambolle(_: Datasets) -> Table:
    noisy = _noisy(25)
    search = optimize.minimize_scalar(
        lambda weight: -psnr(denoise_tv_chambolle(noisy, weight), CAMERA), bounds=(5, 50)
    )
    quality = -search.fun
    solve = partial(mm_mg, noisy, potential="hyperbolic", transform="isotropic", sigma=25)
    steps, weight, delta = next(
        (steps, weight, delta)
        for steps in range(1, 200)
        for weight, delta in itertools.product(range(32, 50, 2), (2, 3, 4))
        if psnr(solve(weight=weight, delta=delta, max_iter=steps).result, CAMERA) >= quality
    )
    ours, run = timed(lambda: solve(weight=weight, delta=delta, max_iter=steps), 15)
    table = Table(
        "MM-MG against Chambolle's total variation",
        "The same noisy picture. scikit-image's `denoise_tv_chambolle` has "
        "its default stopping rule and the weight of best PSNR. Ours (`isotropic`, float32) has "
        "the weight and delta that reach that PSNR soonest, and stops there.",
        ["Its precision", "Chambolle", "Its PSNR", "Ours", "Our PSNR", "Our time over theirs"],
    )
    for dtype in ("float64", "float32"):
        peer, smooth = timed(
            partial(denoise_tv_chambolle, noisy.astype(dtype), float(search.x)), 15
        )
        table.add(
            dtype,
            duration(peer),
            f"{psnr(smooth, CAMERA):.2f} dB",
            f"{duration(ours)}, {steps} iterations",
            f"{psnr(run.result, CAMERA):.2f} dB",
            ratio(ours / peer),
        )
    return table


def iteration_cost(_: Datasets) -> Table:
    canvas = np.random.default_rng(0).random((540, 540), "float32")

    def transforms() -> None:
        for _ in range(2 * 20):
            spectrum = fft.rfft2(canvas, workers=thread_count())
            fft.irfft2(spectrum, canvas.shape, workers=thread_count())

    solve = partial(mm_mg, **_shaken(), **CONVEX, weight=0.45, delta=2, tol=0)
    ffts = iteration = np.inf
    clock: list[float] = []
    for _round in range(15):
        ffts = min(ffts, timed(transforms, 1)[0] / 20)
        clock.clear()
        solve(max_iter=21, callback=lambda _: clock.append(time.perf_counter()))
        iteration = min(iteration, (clock[-1] - clock[-21]) / 20)
    table = Table(
        "The cost of a deblurring iteration",
        "The deblurring problem above, beside SciPy's four real 540x540 float32 FFTs alone. "
        "The preconditioner takes two more.",
        ["Iteration", "Its FFTs", "The iteration over its FFTs"],
    )
    table.add(duration(iteration), duration(ffts), ratio(iteration / ffts))
    return table


def paper_comparison(_: Datasets) -> Table:
    table = Table(
        "The MM-MG paper's comparison",
        "The paper's two problems, on `camera` in place of its Elaine: the Welsch potential with "
        "its weights, from a zero image, until the gradient's root mean square is below 1e-4, in "
        "float64. Ours is `mm_mg` itself, which has a preconditioner under a blur. "
        "The others share one NumPy objective, so "
        "they compare algorithms and not code. The objective is not convex, so final costs differ.",
        ["Problem", "Algorithm", "Iterations", "Time", "Over ours", "The paper's", "Cost", "SNR"],
    )
    algorithms = {
        "MM-MG in NumPy": penalised.memory_gradient,
        "Beck-Teboulle": penalised.beck_teboulle,
        "Half-quadratic": penalised.half_quadratic,
    }
    for problem, sigma, psf, weight, delta, published, quality in (
        ("Denoise", 25.2, None, 2028, 30, (28, 45, 97), 24.4),
        ("Deblur", 4.4, scenes.gaussian(17, 2.24), 200, 50, (11, 30, 35), 25.5),
    ):
        objective = penalised.Objective(_noisy(sigma, psf), psf, "zero", "welsch", weight, delta)
        ours, run = _as_in_the_paper(objective)
        snr = 20 * np.log10(np.linalg.norm(CAMERA) / np.linalg.norm(run.result - CAMERA))
        cost, scores = objective.evaluate(run.result)[0], f"{snr:.1f} dB (the paper: {quality})"
        table.add(problem, "Ours", run.iterations, duration(ours), "", "", f"{cost:.5g}", scores)
        for (name, algorithm), theirs in zip(algorithms.items(), published, strict=True):
            iterates = algorithm(objective, np.zeros_like(CAMERA))
            seconds, (steps, cost) = timed(partial(_until_stationary, iterates), 1)
            ratios = ratio(seconds / ours), ratio(theirs / published[0])
            table.add(problem, name, steps, duration(seconds), *ratios, f"{cost:.5g}", "")
    return table


def _as_in_the_paper(objective: penalised.Objective) -> tuple[float, Result]:
    """`tol` is relative to the data term's gradient, which a first, rough run measures."""
    solve = partial(
        mm_mg,
        objective.y,
        psf=objective.psf,
        boundary="zero",
        potential="welsch",
        transform="gradient",
        weight=objective.weight,
        delta=objective.delta,
        start=np.zeros_like(CAMERA),
        dtype="float64",
    )
    pull = 2 * objective.blur_adjoint(objective.blur(solve().result) - objective.y)
    seconds, run = timed(partial(solve, tol=0.95e-4 / np.sqrt(np.mean(pull**2))), 1)
    _until_stationary(iter([objective.evaluate(run.result)[:2]]))
    return seconds, run


def _until_stationary(iterates: Iterator[tuple[float, Array]]) -> tuple[int, float]:
    return next(
        (step, cost)
        for step, (cost, gradient) in enumerate(iterates)
        if np.linalg.norm(gradient) < 1e-4 * gradient.size**0.5
    )


def _large_deblur(size: int) -> Callable[[], object]:
    image = np.tile(_shaken()["data"], (size // 512,) * 2)
    mm_mg(**_shaken(), **CONVEX, max_iter=2)
    return partial(mm_mg, image, psf=_shaken()["psf"], **CONVEX, weight=0.45, delta=2, max_iter=10)


def memory(_: Datasets) -> Table:
    added, _seconds = peak_memory(_large_deblur, 4096)
    image = 4 * 4096**2
    table = Table(
        "MM-MG's memory",
        "Peak resident memory of a 4096x4096 `gradient` deblur, with its input and result.",
        ["Peak", "In float32 images"],
    )
    table.add(f"{(added + image) / 1e6:.0f} MB", f"{added / image + 1:.1f}")
    return table


TABLES = [against_lbfgs, against_chambolle, iteration_cost, paper_comparison, memory]
