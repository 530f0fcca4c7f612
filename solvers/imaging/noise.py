"""Checks what the user said of the noise."""

from collections.abc import Sequence
from typing import NamedTuple

from solvers.compute.layout import Layout
from solvers.errors import InputError
from solvers.estimation.noise.estimate import NoiseFamily
from solvers.estimation.noise.settling import GivenNoise

PerChannel = float | Sequence[float | None] | None


class NoiseArguments(NamedTuple):
    """The parameters that describe the noise, as the user gave them."""

    noise: NoiseFamily | Sequence[NoiseFamily | None] = "auto"
    sigma: PerChannel = None
    gain: PerChannel = None
    offset: PerChannel = None
    correlation: PerChannel = None
    background: PerChannel = None

    def per_channel(self, layout: Layout) -> list[GivenNoise]:
        channels = [c._replace(noise=c.noise or "auto") for c in layout.split(GivenNoise, self)]
        if any(channel.noise == "gaussian" and channel.gain for channel in channels):
            raise InputError("conflict", "Parameter 'gain' only applies to poisson noise.")
        return channels
