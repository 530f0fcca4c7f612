"""Parts what lies under a widefield stack into a level background and haze from outside the stack.

Light from out of focus reaches every sample, so even the darkest is above the background. The
stack is therefore restored once on a coarse grid, with all its surroundings and with the level as
an unknown. What the outer parts of that scene give is the haze.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from solvers.channel import Channel
from solvers.compute.filling import fill_missing
from solvers.noise.spectrum import hats
from solvers.operators.convolution import Convolution
from solvers.result import Array

MARGINS = (3, 6, 6)
"""So much of the surroundings stays on the fine grid, since its light is not smooth yet."""
# A PSF makes haze if this share of its light goes further than that.
_FAR = 0.3
# The side of a coarse sample, and the sigma of the Gaussian that averages over it.
_BIN, _BLUR = 4, 2.4
# The level is freed after so many steps, since it would first drop under a start that is too
# bright. On the generated stacks of `benchmarks.stacks`, it then ends within 1 % of their peak.
_STEPS, _WAIT = 60, 20


def makes_haze(psf: Array) -> bool:
    near = tuple(
        slice(max(n // 2 - m, 0), n // 2 + m + 1) for n, m in zip(psf.shape, MARGINS, strict=True)
    )
    return min(psf.shape) > 1 and bool(psf[near].sum() < (1 - _FAR) * psf.sum())


def with_haze(channel: Channel, stop: Callable[[], object]) -> Channel:
    """A channel over a floor, with that floor lowered, and with only narrow margins left to fit."""
    noise, data = channel.noise, fill_missing(channel.data, channel.mask)
    down, right = (_binning(n) for n in data.shape[1:])
    light = (down @ data @ right.T - noise.offset).astype(np.float32)
    blur = Convolution(_coarse(channel.psf), light.shape, "unknown", "float32")
    # In these units, the variance is about proportional to the level.
    dark = noise.sigma**2 / noise.gain if noise.gain else 10 * float(light.std())
    dark = max(dark, float(light.mean()), 1e-6)
    scene, level = _richardson_lucy(blur, np.maximum(light + dark, 0.01 * dark), dark, stop)
    fine = channel.blur.with_margins(MARGINS)
    inner = tuple(
        slice(max(side.start - m // b, 0), side.stop + m // b)
        for side, m, b in zip(blur.frame, MARGINS, (1, _BIN, _BIN), strict=True)
    )
    scene[inner] = 0
    outside = np.maximum(blur.forward(scene, light), 0)
    up, left = (hats(np.arange(n), _centres(n)).astype(data.dtype) for n in data.shape[1:])
    return replace(
        channel,
        operator=fine,
        noise=noise.from_level(noise.offset + level - dark),
        haze=up @ outside @ left.T,
    )


def _richardson_lucy(
    blur: Convolution, light: Array, most: float, stop: Callable[[], object]
) -> tuple[Array, float]:
    """The scene and the level under it. It has Nesterov's momentum in the logarithm of the scene."""
    image, change = np.empty_like(light), np.empty(blur.scene_shape, light.dtype)
    scales = 1 / np.maximum(blur.adjoint(np.ones_like(light), np.empty_like(change)), 0.05)
    level, least = most, 1e-4 * most
    scene = last = np.full(blur.scene_shape, max(light.mean() - most, 0.01 * most), light.dtype)
    for step in range(_STEPS):
        ahead = scene * np.clip(scene / last, 0.5, 2) ** np.float32(step / (step + 3))
        expected = np.maximum(blur.forward(ahead, image), 0) + np.float32(level)
        errors = light / expected - 1
        if step > _WAIT:
            # The darkest places know most about the level.
            trust = (level / expected) ** 3
            level += float(np.average(light - expected, weights=trust))
            level = min(max(level, 0.05 * most), most)
        blur.adjoint(errors, change)
        last, scene = scene, np.maximum(ahead * np.maximum(1 + change * scales, 0.1), least)
        if stop():
            break
    return scene, level


def _centres(length: int) -> Array:
    count = math.ceil(length / _BIN)
    return (np.arange(count) - (count - 1) / 2) * _BIN + (length - 1) / 2


def _binning(length: int) -> Array:
    """Gaussian rows. Sharp bins would show where a point lies, as no coarse scene can."""
    rows = np.exp(-(((np.arange(length) - _centres(length)[:, None]) / (_BLUR)) ** 2) / 2)
    return np.asarray(rows / rows.sum(axis=1, keepdims=True), np.float32)


def _coarse(psf: Array) -> Array:
    room = [(0, 0), *((2 * _BIN + -(n // 2) % _BIN,) * 2 for n in psf.shape[1:])]
    smooth = ndimage.gaussian_filter(np.pad(psf, room), _BLUR, axes=(1, 2), mode="constant")
    return np.maximum(smooth[:, ::_BIN, ::_BIN], 0)
