"""Settles each channel's noise: what the user said of it, and the rest from the data."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from solvers.channel import Channel
from solvers.estimation.noise.growth import NoiseFamily
from solvers.estimation.noise.measured import Measured
from solvers.estimation.noise.white import likeliest_sigma
from solvers.noise.model import Noise, NoiseCurve
from solvers.noise.spectrum import WHITE, Spectrum
from solvers.parallel import serial_blas

Measure = Callable[[Spectrum | None], Measured]
"""Reads a channel's noise, whose spectrum may be known."""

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
    noise_spectrum: Spectrum | None = None
    noise_curve: NoiseCurve | None = None

    @property
    def is_complete(self) -> bool:
        needed = (self.gain, self.offset) * (self.family == "poisson")
        return self.family != "auto" and None not in (self.sigma, self.spectrum, *needed)

    @property
    def family(self) -> NoiseFamily:
        """A gain implies photon noise, and a sigma or a curve alone Gaussian noise."""
        if self.noise != "auto":
            return self.noise
        is_open = self.sigma is None and self.noise_curve is None
        return "poisson" if self.gain else "auto" if is_open else "gaussian"

    @property
    def spectrum(self) -> Spectrum | None:
        """Someone who repeats a job with another `correlation` means that, and not the table."""
        table, shorthand = self.noise_spectrum, self.correlation
        if shorthand is None or (table and table.correlation == shorthand):
            return table
        return Spectrum.of_correlation(shorthand)


def settle_noise(
    channel: Channel, given: GivenNoise, measure: Measure, may_bend: bool, is_automatic: bool
) -> tuple[Noise, dict[str, Any]]:
    """The noise once the background is off, and what was chosen; both in the user's units.

    Unless the regularisation `is_automatic`, no more is chosen of the spectrum than `correlation`.
    """
    offset = given.background if given.offset is None else given.offset
    offset = 0.0 if offset is None and given.sigma is not None else offset
    if given.is_complete:
        found = Noise(0, 0, offset or 0)
    elif channel.is_image:
        found = measure(given.spectrum).noise(given.family, given.gain, may_bend)
        if given.family == "auto" and 0 < found.gain < _LEAST_GAIN * channel.data_unit:
            found = measure(given.spectrum).noise("gaussian")
    elif given.family == "poisson":
        gain = given.gain or 1.0
        found = Noise(math.sqrt(gain * max(offset or 0, 0)), gain, offset or 0)
    else:
        found = (
            Noise(0)
            if given.sigma
            else _noise_under_matrix(channel, measure(given.spectrum or WHITE))
        )

    photons = given.family == "poisson" or found.gain > 0
    if photons and offset is not None:
        found = found.from_level(offset)
    spectrum = given.spectrum or found.spectrum
    correlation = spectrum.correlation if given.correlation is None else given.correlation
    is_nominal = not is_automatic and given.noise_spectrum is None
    noise = replace(
        found,
        sigma=found.sigma if given.sigma is None else given.sigma,
        gain=max(given.gain or found.gain, _LEAST_GAIN * channel.data_unit) if photons else 0.0,
        curve=given.noise_curve.pairs if given.noise_curve else found.curve,
        spectrum=Spectrum.of_correlation(correlation) if is_nominal else spectrum,
        is_nominal=is_nominal,
    )
    chosen: dict[str, Any] = {"sigma": noise.sigma, "correlation": correlation}
    chosen |= {"gain": noise.gain, "offset": noise.offset} if photons else {}
    chosen |= {} if is_nominal else {"noise_spectrum": spectrum.members()}
    chosen |= {"noise_curve": NoiseCurve.members(noise.curve)} if noise.curve else {}
    chosen = {name: value for name, value in chosen.items() if getattr(given, name) is None}
    if given.noise == "auto":
        chosen["noise"] = "poisson" if photons else "gaussian"
    return noise.shifted(-(given.background or 0)), chosen


def _noise_under_matrix(channel: Channel, measured: Measured) -> Noise:
    """The data are read as an image, unless the matrix scrambles the scene so that it passes for
    noise. The likelihood, which is right within a factor of 3, shows that."""
    found = measured.noise("gaussian")
    with serial_blas():
        likeliest = likeliest_sigma(channel.data, channel.weights, channel.operator)
    likeliest *= channel.data_unit
    is_scrambled = found.sigma > min(3 * likeliest, 0.8 * channel.seen.std() * channel.data_unit)
    return Noise(likeliest) if is_scrambled and 0 < likeliest < found.sigma else found
