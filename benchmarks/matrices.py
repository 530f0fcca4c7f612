"""Problems of the kinds that the five methods are at home with, drawn at random with their truth.

Each kind is a function of a random generator. Sizes, noise and sparsity are drawn too, and reach a
little beyond what can be solved, since a hopeless problem must get a warning.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, ndimage

from solvers import focuss, max_entropy, mocod, unmix
from solvers.result import Array, Result

Random = np.random.Generator


class Drawn(NamedTuple):
    """A call with no tuning, and the test of whether its answer is right."""

    solve: Callable[..., Result]
    is_right: Callable[[Result], bool]


def error(found: Array, truth: Array) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _near(truth: Array, share: float) -> Callable[[Result], bool]:
    return lambda run: error(run.result, truth) < share


def _decades(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _sparse(rng: Random, size: int, count: int) -> Array:
    x = np.zeros(size)
    x[rng.choice(size, count, replace=False)] = rng.uniform(0.5, 1.5, count)
    return x


def _complex_noise(rng: Random, sigma: float, *shape: int) -> Array:
    return sigma * (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def decays(rng: Random, is_told: bool = False) -> Drawn:
    """A distribution of rates with two humps, from a sum of exponentials."""
    logs, sigma = np.linspace(1, 5, int(rng.integers(50, 120))), _decades(rng, 1e-5, 1e-3)
    kernel = np.exp(-np.outer(np.logspace(-6, 0, int(rng.integers(100, 400))), 10**logs))
    centres, widths = rng.uniform([2, 3.5], [2.6, 4]), rng.uniform(0.15, 0.3, 2)
    truth = np.exp(-(((logs[:, None] - centres) / widths) ** 2) / 2) @ rng.uniform(0.4, 1, 2)
    truth /= truth.sum()
    data, told = rng.normal(kernel @ truth, sigma), sigma if is_told else None
    return Drawn(partial(max_entropy, data, operator=kernel, sigma=told), _near(truth, 0.25))


def visibilities(rng: Random) -> Drawn:
    """A few compact sources, from complex Fourier samples."""
    size, count = 128, int(rng.integers(40, 100))
    matrix = np.exp(-2j * np.pi * np.outer(rng.uniform(0, 0.5, count), np.arange(size)))
    truth = ndimage.gaussian_filter1d(_sparse(rng, size, int(rng.integers(2, 6))), 1)
    data = matrix @ truth + _complex_noise(rng, _decades(rng, 1e-3, 2e-2), count)
    return Drawn(partial(max_entropy, data, operator=matrix), _near(truth, 0.25))


def random_matrix(rng: Random) -> Drawn:
    """A wide, square or tall Gaussian matrix, with noise or without."""
    rows = int(rng.integers(40, 120))
    columns = int(rows * rng.choice([0.4, 1, 2.5, 2.5]))
    count = max(int(min(rows, columns) * rng.uniform(0.03, 0.6)), 1)
    matrix = rng.normal(size=(rows, columns))
    truth = _sparse(rng, columns, count) * rng.choice([-1, 1], columns)
    data = rng.normal(matrix @ truth, rng.choice([0, 0.01, 0.05]) * count**0.5)
    return Drawn(partial(focuss, data, operator=matrix), _near(truth, 0.15))


def _calcium(rng: Random) -> Array:
    size = int(rng.integers(150, 400))
    return np.asarray(linalg.toeplitz(rng.uniform(0.8, 0.96) ** np.arange(size), np.zeros(size)))


def silence(rng: Random) -> Drawn:
    """Noise alone."""
    matrix = (
        _calcium(rng) if rng.random() < 0.5 else rng.normal(size=(80, rng.choice([30, 80, 200])))
    )
    data = rng.normal(0, _decades(rng, 1e-3, 1e3), len(matrix))
    solve = partial(focuss, data, operator=matrix, nonnegative=bool(rng.random() < 0.3))
    return Drawn(solve, lambda run: not run.result.any())


def spikes(rng: Random) -> Drawn:
    """A calcium trace, which may rest on a baseline."""
    matrix = _calcium(rng)
    truth, level = (
        _sparse(rng, len(matrix), int(rng.integers(2, 9))),
        rng.choice([0, 0.3, 1, 20, -1]),
    )
    data = rng.normal(matrix @ truth + level, rng.uniform(0.02, 0.15))
    solve = partial(focuss, data, operator=matrix, nonnegative=bool(rng.random() < 0.5))
    smooth = partial(ndimage.gaussian_filter1d, sigma=2)
    return Drawn(solve, lambda run: error(smooth(run.result), smooth(truth)) < 0.25)


def snapshots(rng: Random) -> Drawn:
    """Directions of arrival at a small array, from many snapshots of sources that may cohere."""
    grid, sensors, times = (
        np.arange(-90, 90.1, 0.5),
        int(rng.integers(8, 17)),
        int(rng.integers(20, 150)),
    )
    matrix = np.exp(-1j * np.pi * np.outer(np.arange(sensors), np.sin(np.radians(grid))))
    places = (
        80 + 50 * np.sort(rng.choice(5, int(rng.integers(1, 4)), replace=False)) + rng.integers(9)
    )
    waves = _complex_noise(rng, 1, 1 if rng.random() < 0.5 else len(places), times)
    data = matrix[:, places] @ np.broadcast_to(waves, (len(places), times))
    data += _complex_noise(rng, _decades(rng, 0.02, 0.3), sensors, times)

    def is_right(run: Result) -> bool:
        found = np.flatnonzero(run.result.any(axis=1))
        return len(found) == len(places) and bool(np.abs(found - places).max() <= 2)

    return Drawn(partial(focuss, data, operator=matrix, joint=True), is_right)


def lorenz(step: float, rho: float = 28) -> tuple[Array, Array]:
    """Numerical derivatives of Lorenz's system, and all monomials up to the third degree."""

    def rates(_: float, v: Array) -> list[float]:
        return [10 * (v[1] - v[0]), v[0] * (rho - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]]

    times = np.arange(0, 8, step)
    states = integrate.solve_ivp(rates, (0, 8), [-7, 9, 25], t_eval=times, rtol=1e-10).y.T
    terms = (c for d in range(4) for c in itertools.combinations_with_replacement(range(3), d))
    library = np.stack([states[:, list(term)].prod(axis=1) for term in terms], 1)
    return np.gradient(states, times, axis=0, edge_order=2), library


def dynamics(rng: Random) -> Drawn:
    """The terms of an equation of motion, under the smooth error of numerical derivatives."""
    data, library = lorenz(_decades(rng, 1e-3, 6e-3), rng.uniform(26, 35))
    solve = partial(focuss, data, operator=library)
    return Drawn(solve, lambda run: np.count_nonzero(run.result, axis=0).tolist() == [2, 3, 2])


def repeats(rng: Random) -> Drawn:
    """A regression in which some columns are multiples of others."""
    own = rng.normal(size=(int(rng.integers(30, 200)), 12))
    matrix = np.hstack([own, own[:, rng.integers(12, size=5)] * rng.normal(size=5)])
    truth = np.pad(_sparse(rng, 12, 4), (0, 5))
    data = rng.normal(matrix @ truth, rng.choice([0, 0.03]))
    return Drawn(partial(focuss, data, operator=matrix), _near(truth, 0.05))


def coded(rng: Random) -> Drawn:
    """Noisy signals over a known dictionary. The answer must be nearer the truth than they are."""
    length = int(rng.integers(16, 48))
    atoms = rng.normal(size=(length, int(length * rng.uniform(1, 3))))
    atoms /= np.linalg.norm(atoms, axis=0)
    used = int(rng.integers(1, length // 6 + 1))
    codes = np.transpose([_sparse(rng, atoms.shape[1], used) for _ in range(200)])
    clean = atoms @ (codes * rng.normal(size=codes.shape)) * _decades(rng, 1e-2, 1e2)
    signals = rng.normal(clean, _decades(rng, 0.01, 0.2) * clean.std())
    coder: Any = rng.choice(["omp", "reweighted"]).item()
    solve = partial(mocod, signals=signals, dictionary=atoms, learn=False, coder=coder)
    return Drawn(solve, _near(clean, error(signals, clean)))


def stains(rng: Random) -> Drawn:
    """Two stains in a bright field, or two dyes in a dark one with a camera's offset."""
    spectra = np.array([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11], [0.27, 0.57, 0.78]])
    spectra = spectra[rng.choice(3, 2, replace=False)].T
    fields = ndimage.gaussian_filter(rng.normal(size=(64, 64, 2)), (3, 3, 0))
    amounts = (rng.uniform(0.3, 1.5) * (0.2 + 0.4 * fields / fields.std())).clip(0)
    light = amounts @ spectra.T
    light = rng.uniform(215, 250, 3) * np.exp(-light) if rng.random() < 0.6 else 70 * light + 10
    picture = np.rint(rng.normal(light, rng.uniform(0.5, 3))).clip(0, 255).astype("u1")

    def is_right(run: Result) -> bool:
        both = np.corrcoef(run.result.reshape(-1, 2).T, amounts.reshape(-1, 2).T)
        return bool(both.diagonal(2).min() > 0.95)

    return Drawn(partial(unmix, picture, spectra), is_right)


def angles(found: Array, truth: Array) -> Array:
    """For each true spectrum, the degrees to the nearest that was found."""
    cosines = (truth / np.linalg.norm(truth, axis=0)).T @ (found / np.linalg.norm(found, axis=0))
    return np.degrees(np.arccos(cosines.max(axis=1).clip(max=1)))


def reaction(rng: Random) -> Drawn:
    """Line spectra during A to B to C, in which B is never pure."""
    time, shift = (
        np.linspace(0, 10, int(rng.integers(30, 100))),
        np.arange(int(rng.integers(200, 600))),
    )
    lines = rng.uniform(0, len(shift), (3, 4))
    spectra = (rng.uniform(0.3, 1, (3, 4)) / (1 + ((shift[:, None, None] - lines) / 3) ** 2)).sum(2)
    first, second = rng.uniform([0.7, 0.3], [1.2, 0.6])
    start = np.exp(-first * time)
    middle = first / (first - second) * (np.exp(-second * time) - start)
    data = np.c_[start, middle, 1 - start - middle] @ spectra.T
    solve = partial(unmix, rng.normal(data, _decades(rng, 0.002, 0.015)), channel_axis=1)
    return Drawn(solve, lambda run: bool(angles(run.outputs["basis"], spectra).max() < 17))


KINDS: dict[str, Callable[[Random], Drawn]] = {
    "Sums of decays, with `sigma`": partial(decays, is_told=True),
    "Sums of decays": decays,
    "Complex visibilities": visibilities,
    "Gaussian matrices": random_matrix,
    "Noise alone": silence,
    "Spikes, on a baseline or not": spikes,
    "Snapshots of an array": snapshots,
    "Terms of an equation": dynamics,
    "Repeated columns": repeats,
    "Signals over a dictionary": coded,
    "Stains and dyes": stains,
    "A reaction's spectra": reaction,
}
# These tell what was done with the data, and cast no doubt on the answer.
_REMARKS = {"offset_ignored", "light_absorbed", "basis_units", "model_error", "repeated_columns"}


def outcome(kind: str, seed: int) -> tuple[bool, bool]:
    """Whether the answer is right, and whether a warning doubts it."""
    drawn = KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))
    run = drawn.solve()
    return drawn.is_right(run), any(notice.code not in _REMARKS for notice in run.warnings)
