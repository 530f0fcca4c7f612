"""Scenes and blurs on a grid that is finer than the detector's."""

from collections.abc import Callable, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, special
from skimage import color, data

from solvers import scenes
from solvers.result import Array, Shape

FINE = 3
"""How many samples of the scene lie along one pixel of the detector."""

Rng = np.random.Generator
Blur = Callable[[Sequence[Array]], Array]
"""The light of a point at these offsets from it, in pixels."""

_PHOTOGRAPHS = ("camera", "astronaut", "coffee", "chelsea", "rocket", "brick", "gravel", "grass")


def photograph(shape: Shape, rng: Rng) -> Array:
    picture = getattr(data, rng.choice(_PHOTOGRAPHS))()
    picture = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    picture = ndimage.zoom(
        picture, max(rng.uniform(1.2, 2.4), *np.divide(shape, picture.shape) * 1.01)
    )
    top, left = (rng.integers(n - m + 1) for n, m in zip(picture.shape, shape, strict=True))
    return np.clip(picture[top : top + shape[0], left : left + shape[1]], 0.02, 1)


def text(shape: Shape, rng: Rng) -> Array:
    page, size = Image.new("L", (shape[1], shape[0]), 225), FINE * int(rng.integers(12, 22))
    for top in range(0, shape[0], size * 5 // 4):
        line = "".join(rng.choice(list("abcdefghiklmnoprstuvw    "), 3 * shape[1] // size))
        ImageDraw.Draw(page).text((2, top), line, 25, ImageFont.load_default(size))
    return np.asarray(page) / 255


def cells(shape: Shape, rng: Rng) -> Array:
    """Mottled bodies with bright granules, in two or three dimensions."""
    grid, scene = np.ogrid[tuple(map(slice, shape))], np.zeros(shape)
    for _ in range(rng.integers(4, 12)):
        squares = sum(
            ((g - rng.uniform(0, n)) * rng.uniform(0.8, 1.2)) ** 2
            for g, n in zip(grid, shape, strict=True)
        )
        radius = rng.uniform(0.05, 0.14) * shape[-1]
        scene = np.maximum(
            scene, rng.uniform(0.2, 1) * np.clip((radius - np.sqrt(squares)) / 2, 0, 1)
        )
    mottle = ndimage.gaussian_filter(
        rng.standard_normal(shape, "float32"), FINE * rng.uniform(0.8, 2)
    )
    return scene * np.exp(0.35 * mottle / mottle.std())


def bright_field(shape: Shape, rng: Rng) -> Array:
    """Dark specks and faint bodies under an uneven lamp."""
    y, x = np.indices(shape) / shape[0] - rng.uniform(0.3, 0.7, (2, 1, 1))
    specks = ndimage.maximum_filter(
        rng.random(shape) < 25 / np.prod(shape), FINE * rng.integers(2, 5)
    )
    return np.exp(-(y**2 + x**2) / 1.5 - 0.4 * cells(shape, rng)) * np.where(specks, 0.08, 1)


def stars(shape: Shape, rng: Rng) -> Array:
    """Points anywhere in their pixels, with a range of 1,000 in brightness."""
    count = int(rng.integers(25, 120))
    return _points(shape, 1000 ** np.append(rng.random(count) ** 2.5, [0, 1]), rng)


def spots(shape: Shape, rng: Rng) -> Array:
    return _points(shape, 10 ** rng.random(rng.integers(40, 150)), rng)


def dense_stack(shape: Shape, rng: Rng) -> Array:
    if rng.random() < 0.5:
        return cells(shape, rng)
    threads = scenes.filaments(shape, 60, seed=int(rng.integers(1000)))
    return np.asarray(ndimage.gaussian_filter(threads, 0.4 * FINE))


def _points(shape: Shape, fluxes: Array, rng: Rng) -> Array:
    scene = np.zeros(shape)
    np.add.at(scene, tuple(rng.integers(0, n, fluxes.size) for n in shape), fluxes)
    return scene


def lens(ndim: int, rng: Rng) -> Blur:
    """A Gaussian, or in a plane also the Moffat profile of seeing or an Airy pattern."""
    widths = rng.uniform(1.1, 2.0) * np.array([rng.uniform(1, 1.3), 1, 1])[-ndim:]
    kind = rng.integers(3) if ndim == 2 else 0

    def blur(offsets: Sequence[Array]) -> Array:
        r = np.sqrt(sum((o / w) ** 2 for o, w in zip(offsets, widths, strict=True))) + 1e-9
        return [np.exp(-(r**2) / 2), (1 + r**2 / 5.3) ** -3, (special.j1(1.37 * r) / r) ** 2][kind]

    return blur


def camera(rng: Rng) -> Blur:
    """A lens, a defocus or a shaking hand."""
    kind, radius = rng.integers(3), rng.uniform(2, 4.5)
    path = scenes.camera_shake(FINE * int(rng.choice([9, 11, 13, 15])), int(rng.integers(1000)))
    path = ndimage.gaussian_filter(np.pad(path, FINE), 1)

    def blur(offsets: Sequence[Array]) -> Array:
        if kind == 1:
            return np.clip(0.5 + FINE * (radius - np.hypot(*offsets)), 0, 1)
        places = np.broadcast_arrays(*(FINE * o + len(path) // 2 for o in offsets))
        return np.asarray(ndimage.map_coordinates(path, places, order=1))

    return blur if kind else lens(2, rng)
