"""The experiments of the MOCOD paper, on Set12 in place of its Pascal and SIPI pictures."""

import functools
import time
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, psnr
from solvers import mocod
from solvers.priors.coefficients import fit_moments
from solvers.result import Array, Result

_PAPER: dict[str, Any] = {"kappa": 3, "beta": 0.05}
_THETA = 3 / 0.05


def _patches(images: list[Array], count: int, keeps_means: bool = False) -> Array:
    """8x8 patches of images in [0, 1], as columns."""
    rng, parts = np.random.default_rng(0), []
    for image in images:
        windows = np.lib.stride_tricks.sliding_window_view(image / 255, (8, 8))
        y, x = rng.integers(0, windows.shape[:2], (count // len(images), 2)).T
        parts.append(windows[y, x].reshape(-1, 64))
    rows = np.concatenate(parts)
    return (rows if keeps_means else rows - rows.mean(axis=1, keepdims=True)).T


def _code(signals: Array, atoms: Array, **params: Any) -> Array:
    run = mocod(signals=signals, dictionary=atoms, learn=False, dtype="float64", **params)
    return run.outputs["codes"]


def _l1(weight: float) -> dict[str, Any]:
    """The parameters for the paper's model (1) with this lambda."""
    return {"prior": "laplace", "sigma": (weight / 8) ** 0.5, "kappa": 3, "beta": 1}


def _refitted(signals: Array, atoms: Array, codes: Array, most: int) -> float:
    """The PSNR of least squares on the largest few atoms of each code."""
    fits = []
    for signal, code in zip(signals.T, codes.T, strict=True):
        used = atoms[:, np.argsort(-np.abs(code))[: min(most, np.count_nonzero(code))]]
        fits.append(used @ np.linalg.lstsq(used, signal)[0])
    return psnr(np.transpose(fits), signals, 1)


def _divergence(sizes: Array, model: Any) -> float:
    """The Kullback-Leibler divergence of a model from the histogram, in bits."""
    counts, edges = np.histogram(sizes, 200)
    return float(stats.entropy(counts, -np.diff(model.sf(edges)), base=2))


def coding(data: Datasets) -> Table:
    table = Table(
        "The MOCOD paper's coding",
        "Section 7 of the paper. As there, 256 atoms are learned by MOD with an l1 weight of 0.1. "
        "They come from patches of six pictures of Set12, and code 1,500 patches of the other six. "
        "In 7.2, a support counts as found if it differs in at most so many atoms. In 7.3, sigma "
        "is 0.03, l1 has the best of the paper's four weights, and the paper gives only a plot.",
        ["Section", "Figure", "l1", "MOL", "The paper's"],
    )
    training, signals = _patches(data.set12()[:6], 12_000), _patches(data.set12()[6:], 1500)
    atoms = mocod(signals=training, zeta=0, eta=0, **_l1(0.1)).outputs["dictionary"].astype(float)
    codes = _code(signals, atoms, prior="laplace", sigma=2e-3, **_PAPER)
    sizes = np.abs(codes[codes != 0])
    models = stats.expon(scale=sizes.mean()), stats.lomax(3, scale=fit_moments(sizes, 3)[1])
    fits = (f"{_divergence(sizes, model):.3f}" for model in models)
    table.add("7.1", "Misfit of the prior, in bits", *fits, "0.30, 0.04")
    for count, slips, claim in [(3, 0, "35.6, 71.1"), (5, 1, "10.6, 43.2"), (8, 2, "7.6, 30.8")]:
        truth = _code(signals, atoms, max_nonzeros=count)
        found = (
            _code(atoms @ truth, atoms, prior=p, sigma=1e-4, **_PAPER) for p in ("laplace", "mol")
        )
        wrong = (np.sum((np.abs(a) > 1e-4) != (np.abs(truth) > 1e-4), axis=0) for a in found)
        shares = (f"{100 * np.mean(own <= slips):.1f}" for own in wrong)
        table.add("7.2", f"Supports of {count} atoms found within {slips}, in %", *shares, claim)
    plain = [_code(signals, atoms, **_l1(2 * 0.03**2 * f * _THETA)) for f in (0.3, 0.6, 1.3, 1.6)]
    mixed = _code(signals, atoms, sigma=0.03, **_PAPER)
    for most in (3, 5, 8):
        best = max(_refitted(signals, atoms, codes, most) for codes in plain)
        scores = (f"{score:.2f}" for score in (best, _refitted(signals, atoms, mixed, most)))
        table.add("7.3", f"PSNR with at most {most} atoms, in dB", *scores, "MOL is ahead")
    return table


def _shrinkage_time(signals: Array, atoms: Array) -> float:
    """How long iterative shrinkage takes to come within 1 % of the least l1 cost."""

    def cost(codes: Array) -> float:
        return float(np.sum((signals - atoms @ codes) ** 2) + 0.1 * np.abs(codes).sum())

    least, step = cost(_code(signals, atoms, **_l1(0.1))), 1 / np.linalg.norm(atoms, 2) ** 2
    codes, begin = np.zeros((atoms.shape[1], signals.shape[1])), time.perf_counter()
    while cost(codes) > 1.01 * least:
        codes += step * atoms.T @ (signals - atoms @ codes)
        codes -= codes.clip(-0.05 * step, 0.05 * step)
    return time.perf_counter() - begin


def _pair(values: Any, digits: int = 1) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def learning(data: Datasets) -> Table:
    table = Table(
        "The MOCOD paper's learning",
        "Section 8 of the paper. 256 atoms are learned from 8,000 patches of six pictures of "
        "Set12, and then fit patches of the other six with 12 atoms each. Each cell has MOD, which "
        "is `zeta` and `eta` at 0, and then MOCOD with their defaults. The default `zeta` was set "
        "on the same pictures, but with the two halves exchanged.",
        ["Learning", "Gram norm", "Cumulative coherence", "PSNR, dB", "Iterative shrinkage, s"],
    )
    table.add("The paper's, with MOL", "20.0, 7.0", "43.2, 24.6", "38.6, 39.0", "9.7, 4.8")
    for name, keeps_means, params in [
        ("MOL with the paper's values", False, {"sigma": 0.02, **_PAPER}),
        ("No parameters", False, {}),
        ("No parameters, patches with their means", True, {}),
        ("OMP with 12 atoms", False, {"max_nonzeros": 12}),
    ]:
        training, unseen = (
            _patches(half, 8000, keeps_means) for half in (data.set12()[6:], data.set12()[:6])
        )
        learn = functools.partial(mocod, signals=training, **params)
        runs: list[Result] = [learn(zeta=0, eta=0), learn()]
        both = [run.outputs["dictionary"].astype(float) for run in runs]
        table.add(
            name,
            _pair(run.metrics["gram_norm"] for run in runs),
            _pair(run.metrics["cumulative_coherence"] for run in runs),
            _pair((psnr(d @ _code(unseen, d, max_nonzeros=12), unseen, 1) for d in both), 2),
            _pair((_shrinkage_time(unseen[:, ::40], atoms) for atoms in both), 2),
        )
    return table


TABLES = [coding, learning]
