"""An array together with what is known about it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

Array = NDArray[Any]

AXES = "TCZYX"
SPATIAL_AXES = "ZYX"
MICROMETRES = {
    **dict.fromkeys(
        ["µm", "\N{GREEK SMALL LETTER MU}m", "um", "micron", "microns", "micrometer"], 1.0
    ),
    **{"Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "meters": 1e6},
    **dict.fromkeys(["inch", "in"], 25400.0),
}

SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "µs": 1e-6, "min": 60.0, "h": 3600.0}
DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}


class Optics(BaseModel):
    """What a microscope's file states about how it formed the image.

    Attributes:
        emission: The wavelength of each channel in nanometres, or None where it is not stated.
        excitation: Likewise.
        pinhole: Its diameter in Airy units.
    """

    model_config = ConfigDict(frozen=True)

    kind: Literal["widefield", "confocal"] | None = None
    numerical_aperture: float | None = None
    refractive_index: float | None = None
    emission: tuple[float | None, ...] = ()
    excitation: tuple[float | None, ...] = ()
    pinhole: float | None = None


class TableAxis(BaseModel):
    """A column of positions that was taken out of a table.

    Attributes:
        names: The header, with that of the positions first.
        is_written: Whether a CSV download has that column too.
    """

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    values: tuple[float, ...]
    names: tuple[str, ...] | None = None
    is_written: bool = True


class Metadata(BaseModel):
    """What travels with an array from the upload to the download.

    Attributes:
        axes: A letter from `TCZYX` for each axis. A reader puts `?` where its file names none.
        colour: The C axis holds the samples of a picture, such as red, green and blue.
        alpha: The last entry of the C axis is opacity, which no solver sees.
        voxel_size: The step along each spatial axis that has one, in `unit`.
        columns: The names of a table's columns.
        is_catalogue: The table has a row for each point that was found.
        sky_columns: Its further columns, with each point's place on the sky in degrees.
        channel_names: The name of each channel; for spectra, that of each component.
        channel_colours: The colour in which each channel is shown, as `#rrggbb`.
        wavelengths: The centre of each channel or of each row of spectra; in nanometres if the file
            names a unit.
        band_widths: Their full widths at half maximum.
        icc_profile: A picture's colour profile, in base 64.
        colour_tables: ImageJ's table of 256 colours for each channel, in base 64.
        time_step: The seconds between time points.
        origin: Where the first sample lies along each spatial axis, in `unit`.
        affine: From the indices X, Y, Z, 1 to the scanner's coordinates, row by row, as in NIfTI.
        affine_codes: NIfTI's codes for what those coordinates mean.
        geo_tags: The GeoTIFF tags that place the image on the ground, by their numbers.
        table_axis: Where each row of a table was measured.
        fits_tables: The extensions that a FITS header's WCS refers to, as a file in base 64.
        is_rounded: A download rounds it to `source_dtype`, so that it is an ordinary picture.
        grid: The rows and columns that a file gives for a list of pixels, which go by columns.
        source_name: The name of the file that the array, or the data behind it, came in.
        source_format: The kind of that file.
        source_dtype: The type of that file's samples.
        source_header: The header of an MRC or NIfTI file in base 64, for a download of that kind.
        fits_header: That file's cards, for a FITS download.
        optics: What that file states of its microscope.
        provenance: The job that made the array. It is filled in for a download, and not stored.
    """

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    axes: str | None = None
    colour: bool = False
    alpha: bool = False
    voxel_size: dict[str, float] = {}
    unit: str | None = None
    columns: tuple[str, ...] | None = None
    is_catalogue: bool = False
    sky_columns: dict[str, tuple[float, ...]] | None = None
    channel_names: tuple[str, ...] | None = None
    channel_colours: tuple[str, ...] | None = None
    wavelengths: tuple[float, ...] | None = None
    band_widths: tuple[float, ...] | None = None
    icc_profile: str | None = None
    colour_tables: str | None = None
    time_step: float | None = None
    origin: dict[str, float] = {}
    affine: tuple[float, ...] | None = None
    affine_codes: tuple[int, int] | None = None
    geo_tags: dict[int, tuple[float, ...] | str] | None = None
    table_axis: TableAxis | None = None
    fits_tables: str | None = None
    is_rounded: bool = False
    grid: tuple[int, int] | None = None
    source_name: str | None = None
    source_format: str | None = None
    source_dtype: str | None = None
    source_header: str | None = None
    fits_header: str | None = None
    optics: Optics | None = None
    provenance: dict[str, Any] = Field(default={}, exclude=True)

    @property
    def is_for_print(self) -> bool:
        """Whether the voxel size is only a picture's dots per inch."""
        return self.unit == "inch" and min(self.voxel_size.values(), default=0) > 1 / 1201

    def micrometres(self) -> dict[str, float]:
        """The voxel size in micrometres; empty if its unit is no known length."""
        factor = MICROMETRES.get(self.unit or "")
        return {axis: step * factor for axis, step in self.voxel_size.items()} if factor else {}

    def steps(self) -> dict[str, float]:
        """The voxel size that a solver should know of, in micrometres if it is a length."""
        return {} if self.is_for_print else self.micrometres() or self.voxel_size

    def steps_over(self, other: "Metadata") -> dict[str, float]:
        """This voxel size over that of `other`, along each axis where both state one and differ."""
        ours, theirs = (meta.micrometres() or meta.degrees() for meta in (self, other))
        if bool(self.micrometres()) != bool(other.micrometres()) or not (ours and theirs):
            ours, theirs = (
                (self.voxel_size, other.voxel_size) if self.unit == other.unit else ({}, {})
            )
        ratios = {axis: ours[axis] / theirs[axis] for axis in ours.keys() & theirs.keys()}
        is_real = not (self.is_for_print or other.is_for_print)
        return {axis: r for axis, r in ratios.items() if is_real and abs(r - 1) > 0.02}

    def degrees(self) -> dict[str, float]:
        """The voxel size in degrees on the sky; empty if its unit is no known angle."""
        factor = DEGREES.get(self.unit or "")
        return {axis: step * factor for axis, step in self.voxel_size.items()} if factor else {}

    def without_channels(self) -> "Metadata":
        """For an array whose channels, if it has any, are no longer those of the file."""
        unknown = dict.fromkeys(
            [
                "channel_names",
                "channel_colours",
                "colour_tables",
                "icc_profile",
                "optics",
                "wavelengths",
                "band_widths",
            ]
        )
        return self.model_copy(update=unknown | {"colour": False, "alpha": False})

    @property
    def is_picture(self) -> bool:
        """Whether the file is of a kind whose samples are often sRGB, and not linear light."""
        return self.colour or self.source_format in ("png", "jpeg", "bmp", "webp")


@dataclass(frozen=True, eq=False)
class Dataset:
    """An array and its metadata.

    An `operator` input may be a SciPy CSR array instead, and a large array may be `Lazy`.
    """

    array: Array
    meta: Metadata

    def described(self, **changes: Any) -> "Dataset":
        """The same array, with some metadata changed."""
        return Dataset(self.array, self.meta.model_copy(update=changes))

    def with_checked_channels(self) -> "Dataset":
        """Without the labels from a file that are not one for each channel, or are no colours."""
        axes, meta = self.meta.axes or "", self.meta
        count = self.array.shape[axes.index("C")] if "C" in axes else 1
        names, colours = meta.channel_names or (), meta.channel_colours or ()
        are_colours = all(re.fullmatch("#[0-9a-f]{6}", colour) for colour in colours)
        names = printable(names)
        has_colours = len(colours) == count and are_colours and not meta.colour
        return self.described(
            channel_names=names if len(names) == count and all(names) else None,
            channel_colours=colours if has_colours else None,
            colour_tables=meta.colour_tables if has_colours else None,
        )

    def named_columns(self) -> dict[str, Array]:
        """Those of a catalogue, with its places on the sky."""
        own = dict(zip(self.meta.columns or (), self.array.T, strict=True))
        return own | {name: np.array(at) for name, at in (self.meta.sky_columns or {}).items()}

    def split_alpha(self) -> tuple[Array, Array | None]:
        """Views of the channels that hold data and of the alpha channel, if there is one."""
        if not (self.meta.alpha and self.meta.axes):
            return self.array, None
        before = (slice(None),) * self.meta.axes.index("C")
        return self.array[*before, :-1], self.array[*before, -1:]


def spatial_axes(rank: int) -> str | None:
    """The axes of an image that has `rank` of them and no channels, if there is such an image."""
    return SPATIAL_AXES[-rank:] if 1 <= rank <= len(SPATIAL_AXES) else None


def printable(names: Iterable[str]) -> tuple[str, ...]:
    """Names from a file, without control characters and cut to a length that a page can show."""
    return tuple("".join(filter(str.isprintable, name))[:200] for name in names)
