"""Generated widefield stacks. Their PSFs come from a pupil and an FFT, and not from our models."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from solvers import scenes
from solvers.result import Array

SPACING, OFFSET = [0.25, 0.1, 0.1], 100
OPTICS: Any = {
    "type": "widefield",
    "numerical_aperture": 1.4,
    "wavelength": 0.52,
    "refractive_index": 1.515,
    "voxel_size": SPACING,
}


class Stack(NamedTuple):
    """Both have the camera's offset."""

    data: Array
    truth: Array

    def gain(self, result: Array) -> float:
        """In decibels, over the data."""
        before, after = (np.mean((own - self.truth) ** 2) for own in (self.data, result))
        return float(10 * np.log10(before / after))


def widefield(depth: float = 0, planes: int = 33, step: float = 0.25, reach: int = 24) -> Array:
    """The PSF of `OPTICS`, so many micrometres into water, centred on its brightest plane."""
    squares = np.add.outer(*[fft.fftfreq(256, 0.1) ** 2] * 2)
    oil, water = (np.sqrt((index / 0.52) ** 2 - squares + 0j) for index in (1.515, 1.333))
    pupil = (squares < (1.4 / 0.52) ** 2) * np.exp(2j * np.pi * depth * (water - oil.real))
    places = np.arange(-1, 0.6 * depth + 1, 0.02)
    axial = np.exp(-2j * np.pi * np.outer(places, oil.real[pupil != 0])) @ pupil[pupil != 0]
    z = places[np.argmax(np.abs(axial))] + step * (np.arange(planes) - planes // 2)
    field = fft.ifft2(pupil * np.exp(-2j * np.pi * oil.real * z[:, None, None]))
    middle = slice(128 - reach, 129 + reach)
    psf = fft.fftshift(np.abs(field) ** 2, (1, 2))[:, middle, middle]
    return np.asarray(psf / psf.sum())


def specimen(kind: str, shape: tuple[int, int, int], seed: int = 0) -> Array:
    """`thin` has filaments and spots in the middle planes, and `thick` has them all through.
    `nuclei` are mottled bodies, and `tissue` is bright everywhere but for holes."""
    rng, count = np.random.default_rng(seed), shape[1] * shape[2] // 700
    if kind == "thin":
        slab = scenes.filaments((shape[0] // 2, *shape[1:]), count, 2 * count, seed)
        return np.pad(slab, [(shape[0] // 4, shape[0] - shape[0] // 4 - len(slab)), (0, 0), (0, 0)])
    if kind == "thick":
        return scenes.filaments(shape, 3 * count, 6 * count, seed)
    coarse, fine = (
        ndimage.gaussian_filter(rng.normal(size=shape), np.multiply(w, [0.5, 1, 1]))
        for w in (9, 1.5)
    )
    inside = coarse / coarse.std() > (1.2 if kind == "nuclei" else -0.8)
    return np.asarray(ndimage.gaussian_filter(inside * np.exp(0.5 * fine / fine.std()), 0.6))


def camera(light: Array, seed: int = 0) -> Array:
    rng = np.random.default_rng(seed)
    return np.asarray(np.rint(OFFSET + rng.poisson(light) + rng.normal(0, 2, light.shape)), "u2")


def stack(
    kind: str,
    psf: Array,
    peak: float = 1000,
    shape: tuple[int, int, int] = (32, 96, 96),
    seed: int = 0,
) -> Stack:
    """Unless it is `thin`, the specimen goes on beyond the stack. The background is 10 photons."""
    margins = np.array(psf.shape) // 2 * (kind != "thin")
    scene = specimen(kind, tuple(shape + 2 * margins), seed)
    box = tuple(map(slice, margins, margins + shape))
    light = signal.fftconvolve(scene, psf, "same")[box].clip(0)
    scale = peak / light.max()
    return Stack(camera(scale * light + 10, seed), scale * scene[box] + 10 + OFFSET)


def beads(psf: Array, count: int, side: int = 128, seed: int = 0) -> Array:
    """A camera's stack of beads of unlike brightness, anywhere between the samples."""
    rng, shape = np.random.default_rng(seed), (len(psf), side, side)
    padded = [n + m for n, m in zip(shape, psf.shape, strict=True)]
    spectrum, places = fft.rfftn(psf, padded), list[Array]()
    while len(places) < count:
        place = rng.uniform([-1, 14, 14], [1, side - 14, side - 14])
        places += [place] * all(np.linalg.norm(place - other) > 20 for other in places)
    moved = (
        rng.uniform(0.6, 1)
        * ndimage.fourier_shift(spectrum, own - [0, *np.array(psf.shape[1:]) // 2], padded[-1])
        for own in places
    )
    light = fft.irfftn(sum(moved), padded)[: len(psf), :side, :side].clip(0)
    return camera(5000 * light / psf.max() + 2, seed)
