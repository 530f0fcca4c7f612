"""Generated fields of stars on extended light, and how a catalogue of them is scored."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal, spatial

from solvers.result import Array, Result

SKIES = ("bare", "glow", "nebula")


class Sky(NamedTuple):
    """Photon counts. `extended` is the scene without the stars, and `stars` has Y, X and flux.

    `core` is the radius in the formula of the Moffat profile.
    """

    data: Array
    psf: Array
    extended: Array
    stars: Array
    core: float = 0.0


def moffat(y: Array, x: Array, core: float) -> Array:
    return np.asarray(2 / (np.pi * core**2) * (1 + (y**2 + x**2) / core**2) ** -3.0)


def field(kind: str, seed: int, side: int = 160, count: int = 60) -> Sky:
    """Stars of 2,000 to 100,000 photons, between the pixels, and 2.8 to 4.3 pixels wide."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((side, side))
    core, extended = rng.uniform(2.8, 4.2), np.full(y.shape, 120.0)
    if kind == "glow":
        extended += 600 * np.exp(-np.hypot(y - 0.5 * side, x - 0.45 * side) / (0.14 * side))
    if kind == "nebula":
        radius = np.hypot(*np.meshgrid(fft.fftfreq(side), fft.fftfreq(side))).clip(1 / side)
        cloud = fft.ifft2(fft.fft2(rng.normal(size=y.shape)) * radius**-1.7).real
        extended += 800 / (1 + np.exp(-2.5 * (cloud - cloud.mean()) / cloud.std()))
    stars = np.c_[rng.uniform(3, side - 4, (count, 2)), 10 ** rng.uniform(3.3, 5, count)]
    data = rng.poisson(light_of(extended, stars, core)).astype(float)
    return Sky(data, _psf(core), extended, stars, core)


def _psf(core: float) -> Array:
    offsets = np.arange(-15, 16)
    psf = moffat(offsets[:, None], offsets, core)
    return np.asarray(psf / psf.sum())


def light_of(extended: Array, stars: Array, core: float) -> Array:
    y, x = np.mgrid[: len(extended), : extended.shape[1]]
    light = signal.fftconvolve(np.pad(extended, 15, "reflect"), _psf(core), "valid")
    for row, column, flux in stars:
        box = tuple(slice(max(int(at) - 30, 0), int(at) + 31) for at in (row, column))
        light[box] += flux * moffat(y[box] - row, x[box] - column, core)
    return np.asarray(light)


class Score(NamedTuple):
    """How a run of `deblur` did.

    Attributes:
        errors: The relative errors of the fluxes that were found.
        pulls: The same in their standard errors.
        moat: How far the result falls below the extended light near a star, in sigmas of the noise.
    """

    found: int
    false: int
    errors: Array
    pulls: Array
    moat: float


def score(run: Result, sky: Sky) -> Score:
    """A source belongs to the nearest star within 1.5 pixels that no nearer source has taken."""
    sources, tree = run.outputs.get("sources", np.zeros((0, 4))), spatial.KDTree(sky.stars[:, :2])
    distances, nearest = tree.query(sources[:, :2])
    order = np.argsort(distances)[: np.count_nonzero(distances < 1.5)]
    true = order[np.unique(nearest[order], return_index=True)[1]]
    misses = sources[true, 2] - (fluxes := sky.stars[nearest[true], 2])
    is_near = tree.query(np.moveaxis(np.indices(sky.data.shape), 0, -1))[0] < 6
    moat = ((run.result - sky.extended) / np.sqrt(sky.extended))[is_near].min()
    pulls = misses / sources[true, 3]
    return Score(len(true), len(sources) - len(true), misses / fluxes, pulls, float(moat))
