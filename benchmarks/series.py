"""Generated movies and series of bands, each with its truth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from solvers import scenes
from solvers.result import Array


class Series(NamedTuple):
    """Planes along the first axis."""

    data: Array
    truth: Array


def scene(kind: str, side: int, seed: int = 0) -> Array:
    """A picture from 0 to 1."""
    if kind == "filaments":
        picture = scenes.filaments((4, side, side), side // 8, side // 4, seed).sum(axis=0)
    else:
        picture = {"cells": scenes.cells, "leaves": scenes.leaves}[kind](side, seed)
    picture = ndimage.gaussian_filter(picture.astype(float), 0.7)
    return np.asarray(picture / picture.max())


def _still(time: int, y: Array, x: Array) -> tuple[Array, Array]:
    return y, x


def _drifting(time: int, y: Array, x: Array) -> tuple[Array, Array]:
    return y + 0.18 * time, x + 0.24 * time


def _shaking(time: int, y: Array, x: Array) -> tuple[Array, Array]:
    down, right = np.random.default_rng(time + 1000).normal(0, 1.5, 2)
    return y + down, x + right


def _flowing(time: int, y: Array, x: Array) -> tuple[Array, Array]:
    return y + 0.3 * time * np.sin(x / 25), x + 0.3 * time * np.cos(y / 20)


MOTIONS: dict[str, Callable[[int, Array, Array], tuple[Array, Array]]] = {
    "still": _still,
    "drifting": _drifting,
    "shaking": _shaking,
    "flowing": _flowing,
}


def movie(kind: str, motion: str, frames: int = 24, side: int = 96, seed: int = 0) -> Array:
    """The light of a scene that moves, from 0 to 1."""
    picture, (y, x) = scene(kind, side + 32, seed), np.indices((side, side)) + 16.0
    places = (MOTIONS[motion](time - frames // 2, y, x) for time in range(frames))
    return np.stack([ndimage.map_coordinates(picture, own, mode="mirror") for own in places]).clip(
        0
    )


def spot(shape: tuple[int, ...], y: float, x: float, width: float) -> Array:
    rows, columns = np.indices(shape[-2:])
    return np.asarray(np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * width**2)))


def particles(shape: tuple[int, ...], count: int, step: float, seed: int = 0) -> Array:
    """Spots of height 1 that wander by `step` pixels a frame."""
    rng = np.random.default_rng(seed)
    paths = rng.normal(0, step, (shape[0], count, 2)).cumsum(0) + rng.uniform(
        0, shape[1:], (count, 2)
    )
    return np.array([sum(spot(shape, y, x, 1.5) for y, x in places) for places in paths])


def counted(light: Array, seed: int = 0) -> Series:
    """A camera's record of so many photons, with an offset of 100 and a read noise of 1.5."""
    rng = np.random.default_rng(seed)
    return Series(100 + rng.poisson(light) + rng.normal(0, 1.5, light.shape), 100 + light)


def diffusion(directions: int = 32, seed: int = 0) -> Series:
    """Magnitude images of a ring of fibres round a fluid, under Rician noise of 50."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((6, 48, 48))[1:] - 23.5
    radius, gradients = np.hypot(y, x), rng.normal(size=(directions, 3))
    along = np.tensordot(gradients[:, :2], np.stack([x, -y]) / radius, 1)
    along /= np.linalg.norm(gradients, axis=1)[:, None, None, None]
    texture = ndimage.gaussian_filter(rng.normal(size=radius.shape), 0.8)
    tissue = 1000 * (radius < 20) * (1 + 0.15 * texture / texture.std())
    truth = tissue * np.exp(-np.where(radius < 5, 6, 0.7 + 2.4 * along**2))
    real, imaginary = rng.normal(0, 50, (2, *truth.shape))
    return Series(np.hypot(truth + real, imaginary), truth)


def best_pca(data: Array, truth: Array) -> Array:
    """The principal components of the planes, up to the rank that comes nearest the truth."""
    means = data.mean(axis=tuple(range(1, data.ndim)), keepdims=True)
    left, sizes, right = np.linalg.svd((data - means).reshape(len(data), -1), full_matrices=False)
    ranks = range(1, min(len(data), 30))
    fits = (((left[:, :n] * sizes[:n]) @ right[:n]).reshape(data.shape) + means for n in ranks)
    return np.asarray(min(fits, key=lambda fit: np.sum((fit - truth) ** 2)))


def local_pca(stacks: Array, sigma: float) -> Array:
    """The components above the noise's edge in every window of 5x5 pixels through a thin stack."""
    sums, counts = np.zeros_like(stacks), np.zeros(stacks.shape[2:])
    for y, x in np.ndindex(*np.subtract(counts.shape, 4)):
        box = np.s_[..., y : y + 5, x : x + 5]
        rows = stacks[box].reshape(len(stacks), -1)
        means = rows.mean(axis=1, keepdims=True)
        left, sizes, right = np.linalg.svd(rows - means, full_matrices=False)
        sizes[sizes < sigma * np.sqrt(rows.shape).sum()] = 0
        sums[box] += (left * sizes @ right + means).reshape(stacks[box].shape)
        counts[box] += 1
    return sums / counts
