"""Parts what lies under a widefield stack into a level background and haze from outside the stack.

Light from out of focus reaches every sample, so even the darkest is above the background. The
stack is therefore restored once on a coarse grid, with all its surroundings and with the level as
an unknown. What the outer parts of that scene give is the haze.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from solvers.channel import Channel
from solvers.compute.filling import fill_missing
from solvers.noise.spectrum import hats
from solvers.operators.convolution import Convolution
from solvers.result import Array

# So much of the surroundings stays on the fine grid, since its light is not smooth yet. A PSF makes
# haze if the share that follows goes further.
_MARGINS, _FAR = (3, 8, 8), 0.3
# The side of a coarse sample, and the sigma of the Gaussian that averages over it.
_BIN, _BLUR = 4, 2.4
# The level is freed after so many steps, since it would first drop under a start that is too
# bright. On generated stacks with a bare place, it then ends within 3 % of their peak.
_STEPS, _WAIT = 60, 20


def makes_haze(psf: Array) -> bool:
    middle = np.array(psf.shape) // 2
    near = tuple(map(slice, np.maximum(middle - _MARGINS, 0), middle + _MARGINS + 1))
    return min(psf.shape) > 1 and bool(psf[near].sum() < (1 - _FAR) * psf.sum())


def with_haze(channel: Channel, stop: Callable[[], object]) -> Channel:
    """A channel over a floor, with that floor lowered, and with only narrow margins left to fit."""
    coarse, noise = CoarseStack(channel), channel.noise
    blur, scene, level = coarse.restored(channel.psf, _STEPS, stop)
    cells = np.floor_divide(_MARGINS, (1, _BIN, _BIN))
    scene[
        *(slice(max(s.start - n, 0), s.stop + n) for s, n in zip(blur.frame, cells, strict=True))
    ] = 0
    outside = np.maximum(blur.forward(scene, np.empty_like(coarse.light)), 0)
    rows, columns = (
        hats(np.arange(n), _centres(n)).astype(channel.data.dtype) for n in channel.data.shape[1:]
    )
    return replace(
        channel,
        operator=channel.blur.with_margins(_MARGINS),
        noise=noise.from_level(noise.offset + level - coarse.dark),
        haze=rows @ outside @ columns.T,
    )


class CoarseStack:
    """A channel whose `noise.offset` is the highest level that its background may have.

    Attributes:
        light: Its planes on the coarse grid, in units in which the variance follows the level.
        dark: The value of that offset there.
        FITTING: Under the right PSF, generated and real stacks had a `misfit` of 4 to 9 %, and
            under one that was 1.5 times too long 15 % or more.
        BETTER: The share of it that a step towards a better PSF may leave, since one with less haze
            always fits tissue a little better.
    """

    FITTING, BETTER = 0.1, 0.85

    def __init__(self, channel: Channel) -> None:
        noise, data = channel.noise, fill_missing(channel.data, channel.mask)
        rows, columns = (_gaussians(n, _centres(n)) for n in data.shape[1:])
        light = rows @ data @ columns.T / np.outer(rows.sum(axis=1), columns.sum(axis=1))
        light = (light - noise.offset).astype(np.float32)
        dark = noise.sigma**2 / noise.gain if noise.gain else 0.0
        self.dark = max(dark, float(light.mean()), 1e-6)
        self.light = np.maximum(light + np.float32(self.dark), 0.01 * self.dark)
        # A background is not negative, unless the data are.
        self._lowest = max(0.05 * self.dark, self.dark - noise.offset if noise.offset > 0 else 0)

    def misfit(self, psf: Array, stop: Callable[[], object]) -> float:
        """The share of the planes' contrast that no scene explains under this PSF."""
        blur, scene, level = self.restored(psf, _STEPS // 2, stop)
        light = self.light
        errors = blur.forward(scene, np.empty_like(light)) + level - light
        return math.sqrt(
            np.sum(errors**2 / light) / (np.sum((light - light.mean()) ** 2 / light) + 1e-30)
        )

    def restored(
        self, psf: Array, steps: int, stop: Callable[[], object]
    ) -> tuple[Convolution, Array, float]:
        """The blur, scene and level, by Richardson-Lucy with momentum in the scene's logarithm."""
        light, level, least = self.light, self.dark, 1e-4 * self.dark
        blur = Convolution(_coarse(psf), light.shape, "unknown", "float32")
        image, change = np.empty_like(light), np.empty(blur.scene_shape, light.dtype)
        scales = 1 / np.maximum(blur.adjoint(np.ones_like(light), np.empty_like(change)), 0.01)
        room = [(s.start, n - s.stop) for s, n in zip(blur.frame, change.shape, strict=True)]
        # What the data leave open stays as it starts, so the scene goes on beyond the frame.
        scene = last = np.pad(np.maximum(light - level, 0.01 * level), room, "edge")
        for step in range(steps):
            ahead = scene * np.clip(scene / last, 0.5, 2) ** np.float32(step / (step + 3))
            expected = np.maximum(blur.forward(ahead, image), 0) + np.float32(level)
            if step > _WAIT:
                # The darkest places know most about the level.
                level += float(np.average(light - expected, weights=(level / expected) ** 3))
                level = min(max(level, self._lowest), self.dark)
            blur.adjoint(light / expected - 1, change)
            last, scene = scene, np.maximum(ahead * np.maximum(1 + change * scales, 0.1), least)
            if stop():
                break
        return blur, scene, level


def _centres(length: int) -> Array:
    count = math.ceil(length / _BIN)
    return (np.arange(count) - (count - 1) / 2) * _BIN + (length - 1) / 2


def _gaussians(length: int, centres: Array) -> Array:
    """Sharp bins would show where a point lies in them, as no coarse scene can."""
    return np.exp(-(((np.arange(length) - centres[:, None]) / _BLUR) ** 2) / 2, dtype=np.float32)


def _coarse(psf: Array) -> Array:
    reaches = (np.arange(-(n // 2 // _BIN) - 1, n // 2 // _BIN + 2) for n in psf.shape[1:])
    rows, columns = (
        _gaussians(n, n // 2 + _BIN * own) for n, own in zip(psf.shape[1:], reaches, strict=True)
    )
    return np.maximum(rows @ psf @ columns.T, 0)
