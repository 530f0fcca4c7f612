"""How the power of noise is spread over frequencies and directions."""

import functools
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from scipy import fft, optimize

from solvers.result import Array, Shape

KNOTS = 9
"""The entries along each axis of a table that is measured."""
RADII = np.hypot(*np.indices((KNOTS, KNOTS))) / (2 * KNOTS - 2)
"""The frequency of each entry of such a table."""
# A limit on the parameter that keeps it within what `of_correlation` can reach.
MOST_CORRELATION = 0.85
# No frequency is trusted to be quieter than this share of the loudest, since whitening would raise
# the scene's detail there without bound. It was set on the wild trial.
_QUIETEST = 0.02
# The frequencies along each axis over which a mean is taken, which affects only its precision.
_FINE = (np.arange(64) + 0.5) / 128


def _rectangular(table: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    if len(set(map(len, table))) != 1:
        raise ValueError("its rows should be equally long")
    return table


_Power = Annotated[float, Field(ge=1e-12, le=1e12)]
_Size = Field(min_length=1, max_length=65)
Table = Annotated[
    tuple[Annotated[tuple[_Power, ...], _Size], ...], _Size, AfterValidator(_rectangular)
]
_Offsets = Annotated[float | None, Field(ge=0)]


class Spectrum(BaseModel):
    """The power of the noise at each frequency, and the offsets that many samples share."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, frozen=True, use_attribute_docstrings=True
    )

    power: Table = ((1.0,),)
    """A table whose rows are frequencies along Y and whose columns are frequencies along X, in
    equal steps from 0 to half a cycle per sample. Only its shape counts, and not its scale."""
    colours: Annotated[tuple[Table, ...] | None, Field(min_length=3, max_length=3)] = None
    """If the noise of red, green and blue is related: such tables for the brightness and for the
    two colour differences, on one scale."""
    rows: _Offsets = None
    """The standard deviation of the offsets of whole rows, in the units of the data."""
    columns: _Offsets = None
    """Likewise for whole columns."""
    pixels: _Offsets = None
    """Likewise for each pixel, in all planes of a stack."""

    @classmethod
    def of_tables(cls, tables: Array) -> "Spectrum":
        """From one table, or from those of the brightness and the two colour differences."""
        tables = np.maximum(tables / tables.max(), 1e-9)
        colours = tuple(map(_rounded, tables)) if len(tables) == 3 else None
        return cls(power=_rounded(tables.mean(axis=0)), colours=colours)

    @classmethod
    @functools.lru_cache(64)
    def of_correlation(cls, correlation: float) -> "Spectrum":
        """Up to 0.5, noise whose neighbours were mixed once, as interpolation mixes them. Beyond,
        the mixing is repeated, which tends to a Gaussian."""

        def mixed(times: float) -> "Spectrum":
            whole, part = divmod(times, 1)
            cosine = np.cos(np.linspace(0, np.pi, 2 * KNOTS - 1))
            along = (1 + cosine) ** whole * (1 + part**2 + 2 * part * cosine)
            along = np.maximum(along / along[0], 1e-3)
            return cls.of_tables(np.outer(along, along)[None])

        if correlation < 0.01:
            return cls()
        times = optimize.brentq(
            lambda m: max(mixed(m).correlations) - correlation, 0, 12, xtol=1e-5
        )
        return mixed(times)

    @property
    def is_white(self) -> bool:
        return not np.ptp(self.power)

    @property
    def has_patterns(self) -> bool:
        return bool(self.rows or self.columns or self.pixels)

    @property
    def words(self) -> list[str]:
        """What sets it apart from white noise."""
        along_y, along_x = np.abs(self.correlations)
        way = " along Y" * bool(along_y > 2 * along_x) + " along X" * bool(along_x > 2 * along_y)
        traits = {
            f"correlated between neighbours{way}": not self.is_white,
            "related between the colours": self.colours,
            "with stripes along the rows": self.rows,
            "with stripes along the columns": self.columns,
            "with a fixed offset for each pixel": self.pixels,
        }
        return [words for words, holds in traits.items() if holds]

    def with_offsets(self, other: "Spectrum") -> "Spectrum":
        return self.model_copy(update=other.model_dump(include={"rows", "columns", "pixels"}))

    def members(self) -> dict[str, Any]:
        """The parameter, as JSON holds it."""
        return self.model_dump(mode="json", exclude_none=True)

    @property
    def correlations(self) -> tuple[float, float]:
        """Those of neighbours along Y and along X."""
        power = _fine(self.power)
        shares = np.cos(2 * np.pi * _FINE) / power.sum()
        return float(power.sum(axis=1) @ shares), float(power.sum(axis=0) @ shares)

    @property
    def correlation(self) -> float:
        """The value of the parameter that comes nearest to this spectrum."""
        return round(min(max(*self.correlations, 0.0), MOST_CORRELATION), 3)

    def coarse_power(self, shape: Shape) -> float:
        """The power at low frequencies over the variance, which is 1 for white noise."""
        return float(self.at([_FINE if n > 1 else None for n in shape[1:]])[:4, :4].mean())

    def at(self, frequencies: Sequence[Array | None], colour: int | None = None) -> Array:
        """The power over the variance, at those along Y and X. None takes the mean over an axis."""
        tables = (self.power,) if colour is None or not self.colours else self.colours
        power = _interpolated(tables[(colour or 0) % len(tables)], *frequencies)
        return np.asarray(power / np.mean([_fine(table).mean() for table in tables]))

    def tables(self, count: int) -> Array:
        """The inverse of `of_tables`, for noise of variance 1."""
        knots = [np.linspace(0, 0.5, KNOTS)] * 2
        return np.array([self.at(knots, colour if count > 1 else None) for colour in range(count)])

    def on_cosines(self, shape: Shape, colour: int | None = None) -> Array:
        """`at` the frequencies of the cosine transform of a plane, but nowhere near 0."""
        power = self.at(_of_cosines(shape), colour)
        return np.maximum(power, _QUIETEST * power.max(), dtype=np.float32)

    def on_fourier(self, shape: Shape) -> Array:
        """Likewise for the real Fourier transform of a volume."""
        along_y, along_x = np.abs(fft.fftfreq(shape[1])), fft.rfftfreq(shape[2])
        power = self.at([f if f.size > 1 else None for f in (along_y, along_x)])
        power = np.maximum(power, _QUIETEST * power.max())
        return np.broadcast_to(power, (shape[0], *power.shape))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        """A volume of such noise, with variance 1. Its planes are independent."""
        white = rng.standard_normal(shape, np.float32)
        return white if self.is_white else filtered(white, self.at(_of_cosines(shape)) ** 0.5)


def filtered(volume: Array, gains: Array) -> Array:
    """Each plane with its cosines multiplied by `gains`, which mirrors it at its edges."""
    cosines = fft.dctn(volume, axes=(-2, -1))
    cosines *= gains
    return np.asarray(fft.idctn(cosines, axes=(-2, -1), overwrite_x=True))


def variance_of(tables: Array) -> float:
    """That of noise with this power, as a mean over the tables."""
    return float(np.mean([_interpolated(table, None, None) for table in tables]))


def _rounded(values: Array) -> Table:
    """A table to three digits, which is as much as any estimate knows."""
    return tuple(tuple(float(f"{value:.3g}") for value in row) for row in values)


def hats(places: Array, knots: Array) -> Array:
    """The matrix that interpolates linearly from `knots` to `places`."""
    return np.transpose([np.interp(places, knots, row) for row in np.eye(len(knots))])


def _of_cosines(shape: Shape) -> list[Array | None]:
    return [np.arange(n) / (2 * n) if n > 1 else None for n in shape[-2:]]


def _interpolated(table: Table | Array, along_y: Array | None, along_x: Array | None) -> Array:
    rows, columns = (
        hats(_FINE if f is None else f, np.linspace(0, 0.5, n))
        for f, n in zip((along_y, along_x), np.shape(table), strict=True)
    )
    power = np.exp(rows @ np.log(table) @ columns.T)
    averaged = tuple(axis for axis, f in enumerate((along_y, along_x)) if f is None)
    return np.asarray(power.mean(averaged, keepdims=True) if averaged else power)


@functools.lru_cache(64)
def _fine(table: Table) -> Array:
    return _interpolated(table, _FINE, _FINE)


WHITE = Spectrum()
