"""Settles each channel's noise: what the user said of it, and the rest from the data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from solvers.errors import InputError
from solvers.imaging.layout import Layout
from solvers.noise.estimate import CLEAN, Kind, estimate_noise
from solvers.noise.model import Noise
from solvers.noise.unexplained import with_model_error
from solvers.noise.white import estimate_sigma
from solvers.result import Array

PerChannel = float | Sequence[float | None] | None

# Measurements through a matrix need not vary smoothly, so their roughness only bounds the noise.
_MOST_MATRIX_NOISE = 0.02
# Beside data of order 1. More photons than this would be lost in the rounding of float32.
_LEAST_GAIN = 1e-7


class NoiseArguments(NamedTuple):
    """The parameters that describe the noise, as the user gave them."""

    noise: Kind | Sequence[Kind] = "auto"
    sigma: PerChannel = None
    gain: PerChannel = None
    offset: PerChannel = None
    correlation: PerChannel = None
    background: PerChannel = None

    def per_channel(self, layout: Layout) -> list["ChannelNoise"]:
        columns = [layout.per_channel(name, value) for name, value in self._asdict().items()]
        channels = [ChannelNoise(*row) for row in zip(*columns, strict=True)]
        if any(channel.noise == "gaussian" and channel.gain for channel in channels):
            raise InputError("conflict", "Parameter 'gain' only applies to poisson noise.")
        return channels


class ChannelNoise(NamedTuple):
    """`NoiseArguments` for one channel."""

    noise: Kind
    sigma: float | None
    gain: float | None
    offset: float | None
    correlation: float | None
    background: float | None

    @property
    def kind(self) -> Kind:
        """A gain implies photon noise, and a sigma alone Gaussian noise."""
        if self.noise != "auto":
            return self.noise
        return "poisson" if self.gain else "auto" if self.sigma is None else "gaussian"

    def settle(
        self, data: Array, weights: Array | None, psf: Array | None, unit: float, is_image: bool
    ) -> tuple[Noise, dict[str, Any]]:
        """The noise of `data`, which are the user's over `unit`; and what was chosen, in theirs."""
        offset = self.background if self.offset is None else self.offset
        if offset is None and self.sigma is not None:
            offset = 0.0
        sigma, gain, dark = (
            None if v is None else v / unit for v in (self.sigma, self.gain, offset)
        )

        if self.kind == "gaussian" and sigma is not None and self.correlation is not None:
            found = Noise(sigma)
        elif is_image:
            found = estimate_noise(data, weights, psf, self.kind, gain, dark)
            if psf is not None and sigma is None and self.kind != "poisson":
                found = with_model_error(found, data, weights, psf)
        elif self.kind == "poisson":
            gain, dark = gain or 1 / unit, dark or 0.0
            found = Noise(math.sqrt(gain * max(dark, 0)), gain, dark)
        else:
            spread = float(np.std(data if weights is None else data[weights > 0]))
            rough = max(estimate_sigma(data, weights), CLEAN * spread)
            found = Noise(min(rough, _MOST_MATRIX_NOISE * spread))

        photons = self.kind == "poisson" or found.gain > 0
        noise = Noise(
            found.sigma if sigma is None else sigma,
            max(gain or found.gain, _LEAST_GAIN) if photons else 0.0,
            found.offset,
            found.correlation if self.correlation is None else self.correlation,
            found.is_rough,
        )
        values = {"sigma": noise.sigma * unit, "correlation": noise.correlation}
        if photons:
            values |= {"gain": noise.gain * unit, "offset": noise.offset * unit}
        chosen: dict[str, Any] = {k: v for k, v in values.items() if getattr(self, k) is None}
        if self.noise == "auto":
            chosen["noise"] = "poisson" if photons else "gaussian"
        return replace(noise, offset=noise.offset - photons * (self.background or 0) / unit), chosen
