"""Fits what a microscope's stated optics leave open: the aberration, and how far the haze reaches.

The aberration turns the phases of the stack's spectrum, and so smears each bright thing to one side
along Z. Turning them back changes no power. With the right turn, the things are most compact, and
the samples most skewed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from solvers.channel import Channel
from solvers.compute.crops import box_around, pick_crop
from solvers.compute.filling import fill_missing
from solvers.estimation.haze import CoarseStack
from solvers.noise.model import Noise
from solvers.psf.optics import Confocal, Widefield
from solvers.result import Array, Shape

Microscope = Widefield | Confocal

# The wavefront errors that are tried, in wavelengths. The first is at the limit of diffraction.
_ERRORS = (0.07, 0.14, 0.24, 0.38, 0.55, 0.76, 1.05)
# The most samples that are looked at, the fewest along each axis, and how far a PSF is followed.
_SAMPLES, _FEWEST, _REACH = 1 << 19, (8, 32, 32), (17, 21, 21)
# The standard error of a difference comes from so many parts of the frame along each side.
_PARTS = 4
# By so many of them an aberration has to beat none. With none, 20 generated stacks reached 1.
_SIGNIFICANT = 2.0
# Each shorter reach may leave only this share of the misfit of the one before.
_REACHES, _BETTER = (0.8, 0.65, 0.5), 0.88


def fit_depth(raw: Channel, model: Microscope, spacing: Sequence[float] | None) -> Microscope:
    """`model` with the least depth that suits the stack as well as any does.

    A depth that is given may only change its sign.
    """
    for_each = model.model_copy(update={"depth": 1.0}).aberration()
    if np.less(raw.data.shape, _FEWEST).any() or for_each < _ERRORS[-1] / 2000 or model.depth == 0:
        return model
    depths: list[float | None] = [
        float(f"{sign * error / for_each:.2g}") for error in _ERRORS for sign in (1, -1)
    ]
    depths = [model.depth, -model.depth] if model.depth else [None, *depths]
    spectrum, shape = _whitened(raw)
    rivals = [model.model_copy(update={"depth": depth}) for depth in depths]
    scores = np.array([_skews(spectrum, shape, own.render(_REACH, spacing)) for own in rivals])
    losses = scores[np.argmax(scores.mean(axis=1))] - scores
    losses = losses.mean(axis=1) / (losses.std(axis=1, ddof=1) / _PARTS + 1e-30)
    return rivals[0 if losses[0] < _SIGNIFICANT else int(np.argmax(losses < 1))]


def fit_reach(
    raw: Channel, model: Microscope, spacing: Sequence[float] | None, stop: Callable[[], object]
) -> tuple[Microscope, float]:
    """`model` with less haze if the stack has less, and the `CoarseStack.misfit` under it."""
    crop = raw.cropped(pick_crop(raw.data, raw.weights, _SAMPLES, "most_detailed"))
    darkest = np.quantile(
        ndimage.uniform_filter(fill_missing(crop.data, crop.mask), (1, 5, 5)), 0.001
    )
    coarse = CoarseStack(replace(crop, noise=Noise(0, offset=darkest)))
    rivals = [model, *(model.model_copy(update={"reach": reach}) for reach in _REACHES)]
    misfits: list[float] = []
    for rival in rivals[: None if model.reach is None else 1]:
        misfits.append(coarse.misfit(rival.render(raw.data.shape, spacing), stop))
        if misfits[-1] < coarse.FITTING:
            break
    best = int(np.argmin(misfits / _BETTER ** np.arange(len(misfits))))
    return rivals[best], misfits[best]


def _whitened(raw: Channel) -> tuple[Array, Shape]:
    """The spectrum of a crop, with the same power at all frequencies that show more than noise.

    It is that of the root of the light, so that the brightest things do not decide alone.
    """
    box = pick_crop(raw.data, raw.weights, _SAMPLES, "most_detailed")
    sides = [fft.prev_fast_len(side.stop - side.start, real=True) for side in box]
    box = box_around(
        np.array([(side.start + side.stop) / 2 for side in box]), np.array(sides), raw.data.shape
    )
    crop = fill_missing(raw.data[box], raw.mask[box])
    low, high = np.quantile(crop.flat[::3], [0.001, 0.9999])
    root = np.sqrt(crop.clip(low, high) - low + 0.02 * (high - low), dtype=np.float32)
    root -= ndimage.uniform_filter(root, (1, 25, 25))
    spectrum = fft.rfftn(root * _tapered(root.shape))
    power = ndimage.uniform_filter(np.abs(spectrum) ** 2, (3, 7, 7)).clip(1e-30)
    noise = 1.5 * np.quantile(power, 0.3)
    return spectrum * (np.maximum(1 - noise / power, 0) / np.sqrt(power)).astype(
        np.float32
    ), root.shape


def _skews(spectrum: Array, shape: Shape, psf: Array) -> Array:
    """The third moment in each part of the frame, once the phases of `psf` have been undone."""
    wrapped = np.zeros(shape, np.float32)
    places = np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(psf.shape, shape, strict=True)))
    np.add.at(wrapped, places, (psf / psf.sum() * _tapered(psf.shape)).astype(np.float32))
    otf = fft.rfftn(wrapped)
    turned = fft.irfftn(spectrum * otf.conj() / (np.abs(otf) + np.float32(1e-12)), shape)
    cubes = np.sum(turned * turned * turned, axis=0, dtype=float)
    return np.array(
        [
            part.sum()
            for rows in np.array_split(cubes, _PARTS)
            for part in np.array_split(rows, _PARTS, 1)
        ]
    )


def _tapered(shape: Shape) -> Array:
    """A window that falls off over the outer fifth of each axis."""
    places = (np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) / n for n in shape)
    ramps = (np.sin(np.pi / 2 * np.minimum(5 * own, 1)) ** 2 for own in places)
    return np.asarray(math.prod(np.ix_(*ramps)), np.float32)
