"""A first look at a channel, in which no parameter has a say.

A run and its repetition with `chosen` therefore leave out the same samples and find the same floor.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from solvers.channel import Channel
from solvers.estimation.background import find_background, render_background
from solvers.estimation.faults.screening import find_faults
from solvers.estimation.noise.compression import quantisation_step
from solvers.estimation.noise.estimate import estimate_noise
from solvers.estimation.noise.growth import find_growth
from solvers.noise.model import Noise
from solvers.result import Array

# Resampling, as in a mosaic, can hide this factor of the variance from the finest differences.
_HIDDEN = 4.0


class Inspection(NamedTuple):
    """The flat indices of the faulty samples, the floor's coefficients, and the noise."""

    faulty: Array
    floor: Array | None
    noise: Noise


def inspect_data(
    channel: Channel,
    screen: bool | Literal["auto"],
    floor: Literal["auto", "none", "local"],
    check_cancel: Callable[[], object] = lambda: None,
    needs_noise: bool = True,
) -> Inspection:
    """`check_cancel` is called after each long step. Unless it is needed, the noise stays rough."""
    faulty = np.empty(0, np.intp)
    if not channel.is_image:
        return Inspection(faulty, None, channel.noise)
    noise = estimate_noise(channel.data, channel.weights, blur := channel.blur)
    if step := quantisation_step(channel.data[len(channel.data) // 2]):
        noise = Noise(max(noise.sigma, step / 2), is_rough=True)
    channel = replace(channel, noise=noise)
    # Even a floor that is not wanted shows how the noise grows, which the other tests depend on.
    has_floor = blur.spreads and blur.response > 0.5 and (floor == "local" or not step)
    coefficients = find_background(channel, floor == "local") if has_floor else None
    if screen:
        rough = _noise_over(channel, coefficients, has_faults=True)
        faulty = np.flatnonzero(find_faults(replace(channel, noise=rough), insist=screen is True))
        check_cancel()
    if faulty.size and has_floor:
        channel = channel.without(faulty)
        channel = replace(channel, noise=estimate_noise(channel.data, channel.weights, blur))
        coefficients = find_background(channel, floor == "local")
    noise = _noise_over(channel, coefficients, has_faults=False) if needs_noise else channel.noise
    check_cancel()
    return Inspection(faulty, None if floor == "none" else coefficients, noise)


def _noise_over(channel: Channel, floor: Array | None, has_faults: bool) -> Noise:
    """The noise of objects on a `floor`, even if too few are bright to fill a block."""
    noise = channel.noise
    if floor is None or noise.is_rough:
        return noise
    sky = render_background(floor, channel.data.shape)
    level, lowest = float(np.median(sky[:, ::4, ::4])), float(sky.min())
    axes = [axis for axis, n in enumerate(channel.psf.shape) if n > 1]
    growth = find_growth(channel.data - lowest, channel.mask, axes, has_faults)
    variance, gain = float(noise.variance(np.array(level))), noise.gain
    if growth and (finest := growth.dark + growth.gain * (level - lowest)) > 0:
        if noise.correlation:
            # Grain hides the same share of the noise at every level from the finest differences.
            gain = gain or growth.gain * variance / finest
        else:
            # The blocks give the better figures, unless the objects have misled them.
            gain = (
                gain
                if (has_faults and gain > growth.gain) or 0.6 * gain < growth.gain < gain / 0.6
                else growth.gain
            )
            variance = variance if variance < _HIDDEN * finest else finest
    dark = max(variance - gain * (level - lowest), 0.25 * variance)
    return Noise(math.sqrt(dark), gain, lowest, noise.correlation)
