"""Settles each channel's noise: what the user said of it, and the rest from the data."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from solvers.channel import Channel
from solvers.estimation.noise.estimate import NoiseFamily, estimate_noise
from solvers.estimation.noise.unexplained import with_model_error
from solvers.estimation.noise.white import estimate_sigma, likeliest_sigma
from solvers.noise.model import Noise
from solvers.parallel import serial_blas

# Beside data of order 1. More photons than this would be lost in the rounding of float32.
_LEAST_GAIN = 1e-7


class GivenNoise(NamedTuple):
    """What the user said of one channel's noise, in their units."""

    noise: NoiseFamily
    sigma: float | None
    gain: float | None
    offset: float | None
    correlation: float | None
    background: float | None

    @property
    def is_complete(self) -> bool:
        return self.family == "gaussian" and self.sigma is not None and self.correlation is not None

    @property
    def family(self) -> NoiseFamily:
        """A gain implies photon noise, and a sigma alone Gaussian noise."""
        if self.noise != "auto":
            return self.noise
        return "poisson" if self.gain else "auto" if self.sigma is None else "gaussian"


def settle_noise(
    channel: Channel, given: GivenNoise, over_floor: Noise | None
) -> tuple[Noise, dict[str, Any]]:
    """The noise once the background is off, and what was chosen; both in the user's units.

    `over_floor` is the noise that was found together with a floor, if one was.
    """
    data, weights = channel.data, channel.weights
    unit = channel.data_unit
    offset = given.background if given.offset is None else given.offset
    if offset is None and given.sigma is not None:
        offset = 0.0
    sigma, gain, dark = (None if v is None else v / unit for v in (given.sigma, given.gain, offset))

    if given.is_complete:
        found = Noise(sigma or 0)
    elif over_floor and (
        given.family == "auto" or (given.family == "poisson") == bool(over_floor.gain)
    ):
        found = (
            over_floor if dark is None or not over_floor.gain else replace(over_floor, offset=dark)
        )
    elif channel.is_image:
        found = estimate_noise(data, weights, channel.blur, given.family, gain, dark)
        if found.correlation and given.correlation == 0 and not found.gain:
            found = Noise(min(found.sigma, estimate_sigma(data, weights)))
        if channel.is_blurred and sigma is None and given.family != "poisson":
            found = with_model_error(found, data, weights, channel.blur)
    elif given.family == "poisson":
        gain, dark = gain or 1 / unit, dark or 0.0
        found = Noise(math.sqrt(gain * max(dark, 0)), gain, dark)
    else:
        found = Noise(sigma) if sigma else _noise_under_matrix(channel)

    photons = given.family == "poisson" or found.gain > 0
    noise = replace(
        found,
        sigma=found.sigma if sigma is None else sigma,
        gain=max(gain or found.gain, _LEAST_GAIN) if photons else 0.0,
        correlation=found.correlation if given.correlation is None else given.correlation,
    ).scaled(unit)
    names = ["sigma", "correlation", *["gain", "offset"] * photons]
    chosen = {name: getattr(noise, name) for name in names if getattr(given, name) is None}
    if given.noise == "auto":
        chosen["noise"] = "poisson" if photons else "gaussian"
    return replace(noise, offset=noise.offset - photons * (given.background or 0)), chosen


def _noise_under_matrix(channel: Channel) -> Noise:
    """The data are read as an image, unless the matrix scrambles the scene so that it passes for
    noise. The likelihood, which is right within a factor of 3, shows that."""
    found = estimate_noise(channel.data, channel.weights, family="gaussian")
    with serial_blas():
        likeliest = likeliest_sigma(channel.data, channel.weights, channel.operator)
    return Noise(likeliest) if 0 < 3 * likeliest < found.sigma else found
