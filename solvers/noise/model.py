"""A detector's noise: its variance at each intensity, and its spectrum."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from solvers.noise.spectrum import WHITE, Spectrum
from solvers.result import Array

Curve = tuple[tuple[float, float], ...]

# Noise is speckle if its size grows with at least this power of the level. Photons give 0.5.
_SPECKLE_POWER = 0.85


class NoiseCurve(BaseModel):
    """How the size of the noise follows the intensity."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, frozen=True, use_attribute_docstrings=True
    )

    levels: Annotated[tuple[float, ...], Field(min_length=2, max_length=256)]
    """Intensities in rising order, in the units of the data."""
    factors: tuple[Annotated[float, Field(ge=1e-9, le=1e9)], ...]
    """The standard deviation at each level, as a multiple of `sigma`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.levels) != len(self.factors) or min(np.diff(self.levels)) <= 0:
            raise ValueError("its levels should rise, and each should have one factor")
        return self

    @property
    def pairs(self) -> Curve:
        return tuple(zip(self.levels, self.factors, strict=True))

    @staticmethod
    def members(curve: Curve) -> dict[str, list[float]]:
        """The parameter for these pairs, as JSON holds it."""
        return dict(zip(("levels", "factors"), np.transpose(curve).tolist(), strict=True))


def is_proportional(levels: Array, sizes: Array) -> bool:
    return bool(levels[0] > 0 and np.polyfit(np.log(levels), np.log(sizes), 1)[0] > _SPECKLE_POWER)


@dataclass(frozen=True)
class Noise:
    """Noise whose variance at level y is (sigma^2 + gain * max(y - offset, 0)) * curve(y)^2.

    Attributes:
        gain: What one photon adds to a sample. 0 for Gaussian noise.
        offset: The level of darkness, where the standard deviation is `sigma`.
        curve: Pairs of a level and a factor, between which the factor is interpolated. If it rises
            at the end, it goes on rising. With no pairs it is 1.
        is_nominal: The spectrum only stands for a `correlation` beside a regularisation that the
            user gave, so no filter or penalty is to follow it.
        is_rough: It stands in for errors that are no such noise, as those of compression.
    """

    sigma: float
    gain: float = 0.0
    offset: float = 0.0
    curve: Curve = ()
    spectrum: Spectrum = WHITE
    is_nominal: bool = False
    is_rough: bool = False

    def __post_init__(self) -> None:
        # A NumPy scalar would turn each float32 volume that it meets into float64.
        for name in ("sigma", "gain", "offset"):
            object.__setattr__(self, name, float(getattr(self, name)))

    @property
    def is_even(self) -> bool:
        return not (self.gain or self.curve)

    @property
    def is_speckle(self) -> bool:
        return bool(self.curve) and is_proportional(*np.transpose(self.curve))

    @property
    def shaping(self) -> Spectrum:
        """The spectrum that filters and penalties follow."""
        return WHITE if self.is_nominal else self.spectrum

    @property
    def words(self) -> str:
        growth = "even noise" if self.is_even else "photon noise"
        if self.curve:
            growth = "speckle" if self.is_speckle else "noise that changes with the intensity"
        return ", ".join([growth, *self.spectrum.words])

    def from_level(self, dark: float) -> "Noise":
        """The same line of variance, with its offset at `dark`."""
        unit = max(self.sigma, self.gain) or 1
        variance = (self.sigma / unit) ** 2 + self.gain / unit * (dark - self.offset) / unit
        return replace(self, sigma=unit * math.sqrt(max(variance, 0)), offset=dark)

    def shifted(self, change: float) -> "Noise":
        """The noise of the data plus `change`."""
        curve = tuple((level + change, own) for level, own in self.curve)
        return replace(self, offset=self.offset + change * bool(self.gain), curve=curve)

    def scaled(self, factor: float) -> "Noise":
        """The noise of the data times `factor`. Offsets of rows and columns keep their units."""
        return replace(
            self,
            sigma=self.sigma * factor,
            gain=self.gain * factor,
            offset=self.offset * factor,
            curve=tuple((level * factor, own) for level, own in self.curve),
        )

    def lessened(self, share: float) -> "Noise":
        """The noise with this share of the variance at every level."""
        return replace(self, sigma=self.sigma * share**0.5, gain=self.gain * share)

    def variance(self, level: Array) -> Array:
        line = self.sigma**2 + self.gain * np.maximum(level - self.offset, 0)
        return line * self.factor(level) ** 2 if self.curve else line

    def factor(self, level: Array) -> Array:
        """The value of the curve."""
        levels, factors = np.transpose(self.curve)
        rise = max(factors[-1] - factors[-2], 0) / (levels[-1] - levels[-2])
        factor = np.interp(level, levels, factors) + rise * np.maximum(level - levels[-1], 0)
        return np.asarray(factor, np.result_type(level, np.float32))

    def coarse_power(self, shape: tuple[int, ...]) -> float:
        """The noise's power at low frequencies over its variance. 1 for white noise."""
        return 1.0 if self.spectrum.is_white else self.spectrum.coarse_power(shape)
