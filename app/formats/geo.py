"""An image's place on the ground: GeoTIFF's tags, GDAL's notes, and ENVI's `map info`."""

import math
import re
from collections.abc import Iterator
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import tifffile

from app.formats.wavelengths import in_nanometres
from app.formats.xml import parse
from worker.dataset import Array, Metadata

Tags = dict[int, tuple[float, ...] | str]

_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _DOUBLES, _TEXTS, _RPC = (
    33550,
    33922,
    34264,
    34735,
    34736,
    34737,
    50844,
)
_GDAL_NOTES, _GDAL_NODATA = 42112, 42113
# Smaller wavelengths come from a file that named no unit.
_LEAST_NANOMETRES = 100
# GeoTIFF's keys, and the code of a system that has no number.
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION, _UNNUMBERED = (
    1024,
    1025,
    2048,
    3072,
    3073,
    32767,
)
# For each datum, the EPSG codes of latitude and longitude, and of UTM zone 0 in the north.
_DATUMS = {
    "wgs-84": (4326, 32600),
    "north america 1983": (4269, 26900),
    "north america 1927": (4267, 26700),
}


def read_tags(page: tifffile.TiffPage) -> Tags | None:
    codes = (_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _DOUBLES, _TEXTS, _RPC)
    values = {code: page.tags.valueof(code) for code in codes if code in page.tags}
    tags = {
        c: v if isinstance(v, str) else tuple(np.ravel(v).astype(float).tolist())
        for c, v in values.items()
    }
    return tags if tags.keys() & {_TIEPOINTS, _MATRIX, _RPC} else None


def read_bands(page: tifffile.TiffPage, count: int) -> dict[str, dict[int, str]]:
    """GDAL's notes on each band, such as `scale`, `offset` and `description`."""
    roles: dict[str, dict[int, str]] = {}
    for item in parse(page.tags.valueof(_GDAL_NOTES) or "<none/>").iter("Item"):
        if item.get("sample", "").isdecimal() and int(band := item.get("sample", "")) < count:
            roles.setdefault(item.get("role") or item.get("name", "").lower(), {})[int(band)] = (
                item.text or ""
            )
    return roles


def stated_wavelengths(bands: dict[str, dict[int, str]], count: int) -> dict[str, Any]:
    """The metadata for the wavelengths among GDAL's notes, if each of the `count` bands has one."""

    def column(name: str) -> Array:
        try:
            return np.array([float(bands[name][band]) for band in range(count)])
        except (KeyError, ValueError):
            return np.zeros(0)

    if "central_wavelength_um" in bands:
        return in_nanometres("um", column("central_wavelength_um"), column("fwhm_um"))
    unit = bands.get("wavelength_units", {}).get(0, "")
    return in_nanometres(unit, column("wavelength"), column("fwhm"))


def extra_tags(array: Array, meta: Metadata) -> list[tuple[int, str, int, Any, bool]]:
    """The tags to write, in tifffile's form."""
    tags: dict[int, Any] = dict(meta.geo_tags or {})
    if array.dtype.kind == "f":
        tags[_GDAL_NODATA] = "nan"
    if items := "".join(_band_notes(meta)):
        notes = f"<GDALMetadata>{items}</GDALMetadata>"
        tags[_GDAL_NOTES] = notes.encode("ascii", "xmlcharrefreplace").decode()
    return [
        (code, "s", 0, value.encode("ascii", "replace"), True)
        if isinstance(value, str)
        else (
            code,
            "H" if code == _KEYS else "d",
            len(value),
            [*map(int if code == _KEYS else float, value)],
            True,
        )
        for code, value in tags.items()
    ]


def _band_notes(meta: Metadata) -> Iterator[str]:
    def item(name: str, band: int, text: object, attribute: str = "") -> str:
        return f'<Item name="{name}" sample="{band}"{attribute}>{escape(str(text))}</Item>'

    for band, name in enumerate(meta.channel_names or ()):
        yield item("DESCRIPTION", band, name, ' role="description"')
    for band, centre in enumerate(meta.wavelengths or ()):
        yield item("wavelength", band, centre)
        if min(meta.wavelengths or ()) >= _LEAST_NANOMETRES:
            yield item("wavelength_units", band, "Nanometers")
    for band, width in enumerate(meta.band_widths or ()):
        yield item("fwhm", band, width)


def from_envi(map_info: str, system: str) -> Tags | None:
    """The tags for a header's `map info`, and its `coordinate system string` in WKT."""
    items = [item.strip().lower() for item in map_info.split(",")]
    try:
        column, row, east, north, width, height = map(float, items[1:7])
        turn = math.radians(
            sum(float(i.partition("=")[2]) for i in items if i.startswith("rotation"))
        )
    except ValueError:
        return None
    cos, sin = math.cos(turn), math.sin(turn)
    matrix = np.diag([0.0, 0, 0, 1])
    matrix[:2, :2] = [[width * cos, height * sin], [width * sin, -height * cos]]
    if abs(turn) == math.pi:
        # This is how GDAL writes an image whose rows run northwards.
        matrix[:2, :2] = np.diag([width, height])
    # ENVI counts from 1 at the outer corner of the first pixel.
    matrix[:2, 3] = [east, north] - matrix[:2, :2] @ [column - 1, row - 1]
    is_geographic, code = items[0].startswith("geographic"), _epsg_code(items, system)
    keys = [(_MODEL, 0, 1, 1 + is_geographic if code else _UNNUMBERED), (_RASTER, 0, 1, 1)]
    tags: Tags = {_MATRIX: tuple(matrix.ravel().tolist())}
    if code:
        keys.append((_GEOGRAPHIC if is_geographic else _PROJECTED, 0, 1, code))
    elif system:
        tags[_TEXTS] = text = f"ESRI PE String = {system[:30000]}|"
        keys.append((_CITATION, _TEXTS, len(text), 0))
    return tags | {_KEYS: (1, 1, 0, len(keys), *(number for key in keys for number in key))}


def _epsg_code(items: list[str], system: str) -> int | None:
    if stated := re.search(r'AUTHORITY\["EPSG", *"?([0-9]{4,5})"?\]\]\s*$', system):
        return int(stated[1]) if int(stated[1]) < _UNNUMBERED else None
    datum = next((codes for name, codes in _DATUMS.items() if name in items), None)
    if datum and items[0].startswith("geographic"):
        return datum[0]
    is_utm = items[0] == "utm" and len(items) > 8 and items[7].isdecimal() and int(items[7]) <= 60
    return datum[1] + int(items[7]) + 100 * (items[8] == "south") if datum and is_utm else None
