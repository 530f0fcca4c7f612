"""FOCUSS: recovery with and without noise, a mineral library, and large systems."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, sparse
from sklearn.linear_model import LassoCV, orthogonal_mp

from app.stack.local import local_service
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, ratio, timed
from recon import Client
from solvers import focuss, scenes
from solvers.result import Array

FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "focuss-recovery.png"
_DRAWS = 20


def _ours(matrix: Array, data: Array) -> Array:
    return focuss(data, operator=matrix).result


def _basis_pursuit(matrix: Array, data: Array) -> Array:
    both = np.hstack([matrix, -matrix])
    parts = optimize.linprog(np.ones(both.shape[1]), A_eq=both, b_eq=data, method="highs").x
    return np.subtract(*np.split(parts, 2))


def _omp(matrix: Array, data: Array, nonzeros: int) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return orthogonal_mp(matrix / norms, data, n_nonzero_coefs=nonzeros) / norms


def _error(estimate: Array, truth: Array) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def recovery(_: Datasets) -> Table:
    table = Table(
        "Exact sparse recovery",
        f"100x256 Gaussian matrices, {_DRAWS} draws each: the share recovered to 1e-4, and the "
        "median time. Ours has no parameters; OMP is told the number of non-zeros.\n\n"
        f"![The share recovered against the number of non-zeros](figures/{FIGURE.name})",
        ["Non-zeros", "Ours", "Basis pursuit (HiGHS)", "OMP"],
    )
    counts, curves = [20, 30, 35, 40, 45, 50, 55, 60], []
    for count in counts:
        draws = [scenes.sparse_problem(100, 256, count, seed=seed) for seed in range(_DRAWS)]
        shares, cells = [], []
        for method in (_ours, _basis_pursuit, partial(_omp, nonzeros=count)):
            runs = [(*timed(partial(method, a, y), 1), x) for a, x, y in draws]
            shares.append(100 * np.mean([_error(found, x) < 1e-4 for _, found, x in runs]))
            cells.append(f"{shares[-1]:.0f} %, {duration(np.median([run[0] for run in runs]))}")
        curves.append(shares)
        table.add(count, *cells)
    figure = Figure((5, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="Non-zeros", ylabel="Recovered (%)")
    axes.plot(counts, curves, "o-", label=table.columns[1:])
    axes.legend()
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE)
    return table


def noisy(_: Datasets) -> Table:
    table = Table(
        "Sparse recovery in noise",
        f"The same matrices with 20 non-zeros at 30 dB: medians of {2 * _DRAWS} draws.",
        ["Method", "Relative error", "Time", "Time over that of `LassoCV`"],
    )
    methods: dict[str, Callable[[Array, Array, Array], Array]] = {
        "Least squares on the true support": lambda a, x, y: np.linalg.lstsq(a * (x != 0), y)[0],
        "Ours, no parameters": lambda a, _, y: _ours(a, y),
        "`LassoCV`": lambda a, _, y: LassoCV(fit_intercept=False, max_iter=9999).fit(a, y).coef_,
    }
    draws = [scenes.sparse_problem(100, 256, 20, 30, seed) for seed in range(2 * _DRAWS)]
    runs = [
        [
            (t, _error(found, draw[1]))
            for t, found in (timed(partial(m, *draw), 2) for m in methods.values())
        ]
        for draw in draws
    ]
    medians = np.median(runs, axis=0)
    for name, (seconds, error) in zip(methods, medians, strict=True):
        table.add(
            name,
            f"{20 * np.log10(error):.1f} dB",
            duration(seconds),
            ratio(seconds / medians[-1, 0]),
        )
    return table


def minerals(data: Datasets) -> Table:
    library = np.load(data.path("usgs_library/derived_A_224x498.npy"))
    table = Table(
        "Unmixing with the USGS library",
        "100 mixtures of the same five minerals among 498, with `nonnegative` and `joint`. "
        "Relative errors for three draws of the minerals.",
        ["Noise", "NNLS", "Ours", "Our time"],
    )
    for decibels in (30, 40):
        errors, times = [], []
        for seed in range(3):
            rng, x = np.random.default_rng(seed), np.zeros((498, 100))
            x[rng.choice(498, 5, replace=False)] = rng.dirichlet(np.ones(5), 100).T
            y = scenes.mixture(library, x, decibels)
            peer = np.transpose([optimize.nnls(library, column)[0] for column in y.T])
            seconds, run = timed(
                partial(focuss, y, operator=library, nonnegative=True, joint=True), 1
            )
            errors.append([f"{_error(found, x):.3f}" for found in (peer, run.result)])
            times.append(seconds)
        cells = map(", ".join, zip(*errors, strict=True))
        table.add(f"{decibels} dB", *cells, duration(float(np.median(times))))
    return table


def _large_problem(dense: bool) -> tuple[dict[str, Any], Array]:
    if dense:
        matrix, x, y = scenes.sparse_problem(1000, 4000, 200)
        return {"data": y, "operator": matrix}, x
    rng, x = np.random.default_rng(0), np.zeros(100_000)
    shape = (10_000, 100_000)
    thin = sparse.random_array(shape, density=2e-3, rng=rng, data_sampler=rng.standard_normal)
    x[rng.choice(x.size, 500, replace=False)] = rng.normal(size=500)
    return {"data": thin @ x, "operator": thin.tocsr()}, x


def _large_call(dense: bool) -> Callable[[], object]:
    return partial(focuss, **_large_problem(dense)[0])


def large(_: Datasets) -> Table:
    table = Table(
        "FOCUSS on large systems",
        "No noise and no parameters. The time is through the service, with upload and download. "
        "Memory is the solver's peak beyond its inputs.",
        ["System", "Time", "Memory", "Relative error"],
    )
    names = {
        True: "1000x4000 dense, 200 non-zeros",
        False: "10,000x100,000, 0.2 % full, 500 non-zeros",
    }
    with local_service() as url, Client(url) as client:
        for dense, name in names.items():
            inputs, x = _large_problem(dense)
            seconds, found = timed(partial(client.solve, "focuss", **inputs), 1)
            added, _seconds = peak_memory(_large_call, dense)
            table.add(name, duration(seconds), f"{added / 1e6:.0f} MB", f"{_error(found, x):.0e}")
    return table


TABLES = [recovery, noisy, minerals, large]
