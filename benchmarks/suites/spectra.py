"""Unmixing without known spectra: finding them, counting them, and picking them from a library."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage, optimize
from scipy.io import loadmat

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, ratio
from solvers import gmrf_admm, scenes, unmix
from solvers.result import Array

_LIBRARY = "usgs_library/derived_A_224x498.npy"
_DRAWS, _SIDE = 30, 64


def _angle(found: Array, truth: Array) -> float:
    """The mean angle in degrees between the spectra, under their best pairing."""
    found, truth = (spectra / np.linalg.norm(spectra, axis=0) for spectra in (found, truth))
    angles = np.degrees(np.arccos(np.clip(truth.T @ found, -1, 1)))
    return float(angles[optimize.linear_sum_assignment(angles)].mean())


def real_scene(data: Datasets) -> Table:
    cube = (
        loadmat(data.path("jasper/jasperRidge2_R198.mat"))["Y"].reshape(-1, 100, 100, order="F")
        / 5000
    )
    reference = loadmat(data.path("jasper/Jasper_GT.mat"))
    basis, maps = reference["M"], reference["A"].reshape(-1, 100, 100, order="F")
    table = Table(
        "Jasper Ridge with and without its spectra",
        "The reference has four materials, and is itself an estimate. The constants for finding "
        "spectra were set on this scene and on simulations, so it is no unseen test.",
        ["Given", "Components", "Mean spectral angle", "RMSE of the abundances"],
    )
    library = np.load(data.path(_LIBRARY))[
        loadmat(data.path("jasper/jasperRidge2_R198.mat"))["SlectBands"].ravel() - 1
    ]
    runs = {
        "Its spectra, `scaled`": unmix(cube, basis, constraint="scaled"),
        "Its spectra among 498 minerals, `scaled`": unmix(
            cube, np.hstack([library, basis]), constraint="scaled"
        ),
        "`components` 4, `scaled`": unmix(cube, components=4, constraint="scaled"),
        "Nothing but `scaled`": unmix(cube, constraint="scaled"),
    }
    for name, run in runs.items():
        errors = np.mean((maps[:, None] - run.result) ** 2, axis=(2, 3))
        rmse = np.sqrt(errors[optimize.linear_sum_assignment(errors)].mean())
        table.add(
            name, len(run.result), f"{_angle(run.outputs['basis'], basis):.1f}°", f"{rmse:.3f}"
        )
    return table


def _fractions(kind: str, count: int, random: np.random.Generator) -> Array:
    if kind.startswith("Dirichlet"):
        return random.dirichlet([float(kind.split()[1])] * count, (_SIDE, _SIDE)).transpose(2, 0, 1)
    fields = ndimage.gaussian_filter(random.normal(size=(count, _SIDE, _SIDE)), (0, 3, 3))
    weights = np.exp((40 if kind == "Patches" else 12) * fields)
    return weights / weights.sum(axis=0)


def minerals(data: Datasets) -> Table:
    library = np.load(data.path(_LIBRARY))
    table = Table(
        "Counting, finding and picking mineral spectra",
        f"Mixtures of 3 to 8 of the 498 USGS spectra in {_SIDE}x{_SIDE} pixels at 30 dB, with "
        f"{_DRAWS} draws for each kind of map. Patches and Dirichlet 0.2 have nearly pure pixels, "
        "and the other two have none. The last column is for a run that is given the whole "
        "library.",
        ["Maps", "Number right", "Median spectral angle", "Largest", "Picked exactly"],
    )
    for number, kind in enumerate(("Patches", "Dirichlet 0.2", "Smooth blends", "Dirichlet 1"), 1):
        rows = []
        for seed in range(_DRAWS):
            random = np.random.default_rng([number, seed])
            present = np.sort(random.choice(library.shape[1], count := 3 + seed % 6, replace=False))
            cube = scenes.mixture(library[:, present], _fractions(kind, count, random), 30, seed)
            found, picks = unmix(cube).outputs["basis"], unmix(cube, library).chosen["spectra"]
            rows.append(
                (
                    found.shape[1] == count,
                    _angle(found, library[:, present]),
                    picks == present.tolist(),
                )
            )
        right, angles, picked = np.transpose(rows)
        cells = f"{np.median(angles):.1f}°", f"{angles.max():.1f}°", f"{picked.mean():.0%}"
        table.add(kind, f"{right.mean():.0%}", *cells)
    return table


def _large_cube(is_known: bool) -> Callable[[], object]:
    rng = np.random.default_rng(0)
    basis = rng.random((200, 8), "float32")
    maps = np.array([np.tile(scenes.leaves(256, seed), (4, 4)) for seed in range(8)], "f4") ** 4
    cube = np.tensordot(basis, maps / maps.sum(axis=0), 1)
    for band in cube:
        band += 0.02 * rng.standard_normal(band.shape, "float32")
    gmrf_admm(cube[:, :16, :16], basis=basis)
    return partial(gmrf_admm, cube, basis=basis if is_known else None)


def large_cube(_: Datasets) -> Table:
    table = Table(
        "The cost of finding the spectra",
        "1024x1024 pixels, 200 bands and 8 components (839 MB), with no parameters.",
        ["Spectra", "Time", "Over known spectra", "Peak memory beyond the cube"],
    )
    runs = {name: peak_memory(_large_cube, name == "Known") for name in ("Known", "Found")}
    for name, (added, seconds) in runs.items():
        table.add(
            name, duration(seconds), ratio(seconds / runs["Known"][1]), f"{added / 1e6:.0f} MB"
        )
    return table


TABLES = [real_scene, minerals, large_cube]
