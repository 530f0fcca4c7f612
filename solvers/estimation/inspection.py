"""A first look at a channel, in which no parameter has a say.

A run and its repetition with `chosen` therefore leave out the same samples and find the same floor.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from solvers.channel import Channel
from solvers.estimation.background import find_background, render_background
from solvers.estimation.faults.screening import find_faults
from solvers.estimation.haze import makes_haze
from solvers.estimation.noise.estimate import measure_noise
from solvers.estimation.noise.measured import Measured
from solvers.estimation.noise.patterns import without_patterns
from solvers.estimation.noise.points import relative_gain
from solvers.estimation.noise.settling import Measure
from solvers.noise.spectrum import Spectrum
from solvers.result import Array

Reader = Callable[[Spectrum | None, Array], Measured]
"""As `Measure`, without the samples at these flat indices."""


class Inspection(NamedTuple):
    """What was found.

    Attributes:
        faulty: The flat indices of the faulty samples.
        floor: Its coefficients, in the user's units.
        channel: With its noise, and without its faults and its pattern of offsets.
        measure: Reads the noise again, with what these findings add.
    """

    faulty: Array
    floor: Array | None
    channel: Channel
    measure: Measure


def measure_of(channel: Channel) -> Reader:
    """Reads the noise of a channel that has no others beside it."""

    def measure(known: Spectrum | None, faulty: Array) -> Measured:
        seen = channel.without(faulty).mask
        sent = channel.data * np.float64(channel.data_unit)
        return measure_noise([sent], seen, channel.psf if channel.is_blurred else None, known)[0]

    return measure


def inspect_data(
    channel: Channel,
    measure: Reader,
    screen: bool | Literal["auto"],
    floor: Literal["auto", "none", "local"],
    check_cancel: Callable[[], object] = lambda: None,
    is_needed: bool = True,
) -> Inspection:
    """`check_cancel` is called after each long step. Nothing is done unless it `is_needed`."""
    faulty, coefficients, points = np.empty(0, np.intp), None, (0.0, 0.0)

    def informed(known: Spectrum | None) -> Measured:
        return replace(measure(known, faulty), points=points)

    if not (channel.is_image and is_needed):
        return Inspection(faulty, None, channel, informed)

    def with_noise(sound: Channel) -> Channel:
        noise = informed(None).noise(may_bend=False)
        return replace(sound, noise=noise.scaled(1 / sound.data_unit))

    channel = with_noise(channel)
    if screen and (faulty := np.flatnonzero(find_faults(channel, insist=screen is True))).size:
        check_cancel()
        channel = with_noise(channel.without(faulty).rescaled())
    channel = without_patterns(channel, channel.noise.spectrum)
    # Even a floor that is not wanted shows the noise of the points on it. Compression leaves none.
    may_have_floor = floor == "local" or not channel.noise.is_rough
    if may_have_floor and channel.blur.spreads and channel.blur.response > 0.5:
        coefficients = find_background(channel, floor == "local")
    if coefficients is not None and not makes_haze(channel.psf):
        # Blocks show the gain only if the light is spread widely, as haze is.
        level = float(np.median(render_background(coefficients, channel.data.shape)[:, ::4, ::4]))
        axes = [axis for axis, n in enumerate(channel.psf.shape) if n > 1]
        gain = relative_gain(channel.data - level, channel.mask, axes)
        points = level * channel.data_unit, gain / channel.data_unit
        channel = with_noise(channel)
    coefficients = None if coefficients is None else coefficients * channel.data_unit
    check_cancel()
    return Inspection(faulty, None if floor == "none" else coefficients, channel, informed)
