"""What can be measured from a result: the flux, the peak and the size of an object."""

import itertools
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.datasets import Datasets
from benchmarks.measure import Table
from solvers import deblur, scenes
from solvers.result import Array

_BLUR, _SKY, _CELL = 1.8, 100, 48
_PSF = scenes.gaussian(17, _BLUR)
# The sigma of each kind of object, and its peak in the data over the noise of the sky.
_KINDS = list(itertools.product((1.0, 2.0, 4.0), (5, 50)))


def _frame(kinds: list[tuple[float, int]], seed: int) -> tuple[Array, Array]:
    """The data and the truth, with a row of six objects for each of `kinds`."""
    rows = []
    for size, contrast in kinds:
        peak = contrast * _SKY**0.5 * (1 + (_BLUR / size) ** 2)
        shape = scenes.gaussian(_CELL, size)
        rows.append(np.tile(peak * shape / shape.max(), 6))
    truth = _SKY + np.vstack(rows)
    return np.random.default_rng(seed).poisson(ndimage.convolve(truth, _PSF)).astype(float), truth


def _measures(image: Array, row: int, size: float) -> Array:
    """The flux in an aperture, the peak and the width at half its height, of each in that row."""
    cells = np.split(image[row * _CELL : (row + 1) * _CELL] - _SKY, 6, axis=1)
    inside = np.hypot(*(np.indices((_CELL, _CELL)) - _CELL // 2)) < 3.5 * np.hypot(size, _BLUR)
    fine = [ndimage.zoom(cell * inside, 4) for cell in cells]
    widths = [np.sqrt(np.sum(own > own.max() / 2)) for own in fine]
    return np.transpose([[c[inside].sum() for c in cells], [own.max() for own in fine], widths])


def objects(_: Datasets) -> Table:
    table = Table(
        "Flux, peak and size",
        f"Gaussian objects on a sky of {_SKY} photons, under a Gaussian blur of sigma {_BLUR} "
        "whose PSF is given. Contrast is an object's peak in the data over the noise of the sky. "
        "Each figure is the mean and the scatter of 24 objects, over the true value. The flux is "
        "that in an aperture, and the size is the width at half the height.",
        ["Sigma of the object", "Contrast", "Measured on", "Flux", "Peak", "Size"],
    )
    frames = [_frame(_KINDS, seed) for seed in range(4)]
    images = {"The data": [data for data, _ in frames]}
    images["The result"] = [deblur(data, _PSF).result for data in images["The data"]]
    for (row, kind), (name, own) in itertools.product(enumerate(_KINDS), images.items()):
        shares = np.vstack([_measures(image, row, kind[0]) for image in own])
        shares /= _measures(frames[0][1], row, kind[0])[0]
        cells = (f"{column.mean():.2f} ± {column.std():.2f}" for column in shares.T)
        table.add(f"{kind[0]:g}", kind[1], name, *cells)
    return table


def company(_: Datasets) -> Table:
    table = Table(
        "The same objects in other company",
        "Six frames share one row of objects with a sigma of 2 and a contrast of 5, and its noise. "
        "Each has five rows of one other kind. The figures are the ranges, over the frames, of "
        "that row's mean over the true value. The recipe is from a frame with all kinds.",
        ["`deblur`", "Flux", "Peak", "Size"],
    )
    kind, recipe = (2.0, 5), deblur(_frame(_KINDS, 9)[0], _PSF).recipe
    frames = [_frame([kind] + 5 * [other], 0) for other in _KINDS]
    ways: dict[str, dict[str, Any]] = {"Each by itself": {}, "With one recipe": {"recipe": recipe}}
    for name, given in ways.items():
        results = (deblur(data, _PSF, **given).result for data, _ in frames)
        shares = np.array([_measures(result, 0, kind[0]).mean(axis=0) for result in results])
        shares /= _measures(frames[0][1], 0, kind[0])[0]
        table.add(name, *(f"{column.min():.2f} to {column.max():.2f}" for column in shares.T))
    return table


TABLES = [objects, company]
