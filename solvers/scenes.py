"""Generated scenes and blurs, for examples, tests and benchmarks."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from solvers.result import Array, Shape

# Each letter is seven rows of five dots, and each row a digit in base 32.
_LETTERS = {
    " ": "0000000",
    "A": "ehhvhhh",
    "F": "vgguggg",
    "G": "ehgnhhe",
    "H": "hhhvhhh",
    "I": "e44444e",
    "N": "hppljjh",
    "O": "ehhhhhe",
    "P": "uhhuggg",
    "R": "uhhukih",
    "S": "fgge11u",
}


def leaves(size: int, seed: int = 0) -> Array:
    """Shaded discs of every size that hide each other, from 0 to 255.

    This "dead leaves" model has the edges and the spectrum of a photograph.
    """
    rng = np.random.default_rng(seed)
    image = np.full((size, size), 128.0)
    for _ in range(size * size // 120):
        radius = min(3.5 / np.sqrt(rng.uniform(1e-4, 1)), size / 5)
        centre = rng.uniform(0, size, 2)
        box = tuple(
            slice(max(int(c - radius - 1), 0), min(int(c + radius + 2), size)) for c in centre
        )
        y, x = (grid - c for grid, c in zip(np.ogrid[box], centre, strict=True))
        tilt = rng.normal(0, 12 / radius, 2)
        shade = rng.uniform(30, 225) + tilt[0] * y + tilt[1] * x
        image[box] += np.clip(radius + 0.5 - np.hypot(y, x), 0, 1) * (shade - image[box])
    return np.clip(image, 0, 255)


def stars(size: int, seed: int = 0, decades: float = 4, sky: float = 1.0) -> Array:
    """Point sources on a flat sky, from 10 times as bright as it to `decades` more than that."""
    rng = np.random.default_rng(seed)
    image = np.full((size, size), sky)
    count = max(size * size // 300, 2)
    places = tuple(rng.integers(0, size, (2, count)))
    np.add.at(image, places, 10 * sky * 10 ** (decades * rng.random(count) ** 2))
    return image


def point_sources(shape: Shape, sigmas: Sequence[float], count: int, seed: int = 0) -> Array:
    """A camera's frame of stars or beads under a Gaussian blur, at any place between samples.

    It has photon noise, and the brightest saturate. Every fifth source is an extended one.
    """
    rng, light = np.random.default_rng(seed), np.full(shape, 50.0)
    for index in range(count):
        widths = np.multiply(sigmas, 1 if index % 5 < 4 else rng.uniform(1.4, 3))
        lines = [
            np.exp(-(((np.arange(n) - rng.uniform(0, n)) / width) ** 2) / 2)
            for n, width in zip(shape, widths, strict=True)
        ]
        light += 10 ** rng.uniform(1.7, 4.2) * math.prod(np.ix_(*lines))
    return np.minimum(rng.normal(rng.poisson(light) + 100, 3), 9000)


def cells(size: int, seed: int = 0) -> Array:
    """Mottled round cells on a dark ground, from 8 to about 255."""
    rng = np.random.default_rng(seed)
    y, x = np.ogrid[:size, :size]
    image = np.zeros((size, size))
    for cy, cx in rng.uniform(0, size, (max(size * size // 2500, 2), 2)):
        edge = rng.uniform(8, 20) - np.hypot(y - cy, (x - cx) * rng.uniform(0.7, 1.3))
        image = np.maximum(image, rng.uniform(60, 160) * np.clip(edge / 2, 0, 1))
    mottle = ndimage.gaussian_filter(rng.normal(size=image.shape), 1.5)
    return np.asarray(8 + image * np.exp(mottle))


def page(size: int) -> Array:
    """A test card with three lines of words above a row of shaded discs, from 20 to 235."""
    lines = ["SHARP", "AGAIN", "NO PSF"]
    ink: Array = np.zeros((9 * len(lines), 6 * max(map(len, lines)) + 3))
    for row, line in enumerate(lines):
        for column, letter in enumerate(line):
            bits = [[int(bit) for bit in f"{int(code, 32):05b}"] for code in _LETTERS[letter]]
            ink[9 * row + 2 : 9 * row + 9, 6 * column + 2 : 6 * column + 7] = bits
    ink = np.kron(ink, np.ones((size // ink.shape[1],) * 2))
    ink = np.clip(2 * ndimage.gaussian_filter(ink, size / 200) - 0.5, 0, 1)
    ink = np.clip(3 * ink - 1, 0, 1)
    card, margin = 20 + leaves(size, seed=4) * 215 / 255, (size - ink.shape[1]) // 2
    card[: len(ink) + margin + 8] = 235
    card[margin : margin + len(ink), margin : margin + ink.shape[1]] -= 205 * ink
    return card


def filaments(shape: tuple[int, ...], count: int, puncta: int = 0, seed: int = 0) -> Array:
    """A stack of thin curved filaments and small spots in the dark, about two voxels wide."""
    rng, size = np.random.default_rng(seed), np.array(shape)[:, None]
    stack = np.zeros(shape)
    for _ in range(count):
        turns = ndimage.gaussian_filter1d(rng.normal(0, 10, (3, 800)), 80)
        heading = (turns + rng.normal(size=(3, 1))) * [[0.4], [1], [1]]
        path = 0.1 * np.cumsum(heading / np.linalg.norm(heading, axis=0), axis=1)
        path += rng.uniform(0.25, 0.75, (3, 1)) * size - path.mean(axis=1, keepdims=True)
        np.add.at(stack, tuple(np.rint(path).astype(int) % size), 0.1)
    spots = (rng.uniform(0.1, 0.9, (3, puncta)) * size).astype(int)
    np.add.at(stack, tuple(spots), rng.uniform(2, 6, puncta))
    return np.asarray(ndimage.gaussian_filter(stack, 0.8, mode="wrap"))


def gaussian(size: int, width: float, ndim: int = 2) -> Array:
    """A Gaussian PSF that peaks at index `size // 2` and sums to 1."""
    squares = ((np.indices((size,) * ndim) - size // 2) ** 2).sum(axis=0)
    psf: Array = np.exp(-squares / (2 * width**2))
    return psf / float(psf.sum())


def camera_shake(size: int, seed: int = 0) -> Array:
    """The PSF of a hand that wanders during the exposure."""
    rng = np.random.default_rng(seed)
    path = ndimage.gaussian_filter1d(rng.normal(size=(2, 600)), 25).cumsum(axis=1)
    path -= path.mean(axis=1, keepdims=True)
    path *= (size // 2 - 1.5) / np.abs(path).max()
    counts = np.zeros((size, size))
    np.add.at(counts, tuple(np.round(path).astype(int) + size // 2), 1)
    psf: Array = ndimage.gaussian_filter(counts, 0.5)
    return psf / float(psf.sum())


def photograph(scene: Array, psf: Array, sigma: float, seed: int = 0) -> tuple[Array, Array]:
    """Blur `scene` and add noise, keeping only the frame that the scene wholly determines.

    Returns that picture, and the part of the scene that it shows.
    """
    blurred = fft.irfftn(fft.rfftn(scene) * fft.rfftn(psf, scene.shape), scene.shape)
    picture = blurred[tuple(slice(n - 1, None) for n in psf.shape)]
    frame = tuple(
        slice((n - 1) // 2, (n - 1) // 2 + m) for n, m in zip(psf.shape, picture.shape, strict=True)
    )
    return picture + np.random.default_rng(seed).normal(0, sigma, picture.shape), scene[frame]


def dye_spectra() -> Array:
    """Five bands by three fluorescent dyes, the last two of which are much alike."""
    return np.exp(-(((np.arange(5)[:, None] - [0.8, 2.5, 2.75]) / 1.1) ** 2) / 2) / 2


def mixture(basis: Array, maps: Array, decibels: float, seed: int = 0) -> Array:
    """The cube that `maps` of the spectra in `basis` give, at a signal-to-noise ratio."""
    cube = np.tensordot(basis, maps, 1)
    sigma = np.sqrt(np.mean(cube**2)) * 10 ** (-decibels / 20)
    return cube + np.random.default_rng(seed).normal(0, sigma, cube.shape)


def sparse_problem(
    rows: int, columns: int, nonzeros: int, decibels: float = np.inf, seed: int = 0
) -> tuple[Array, Array, Array]:
    """A Gaussian matrix, a sparse Gaussian vector, and their product at a signal-to-noise ratio."""
    rng = np.random.default_rng(seed)
    matrix, sources = rng.normal(size=(rows, columns)), np.zeros(columns)
    sources[rng.choice(columns, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    return matrix, sources, mixture(matrix, sources, decibels, seed + 1)
