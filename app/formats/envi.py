"""ENVI: raw samples, and a text header that says how they are laid out. Read only.

A header can name its data file. That name is never used.
"""

import contextlib
import io
import itertools
import math
import re
import sys
from typing import Any, BinaryIO

import numpy as np

from app.formats import geo
from app.formats.format import FormatError, Reader, Selection, calibrated, is_plausible
from app.formats.table.encoding import decode
from app.formats.wavelengths import in_nanometres
from worker.dataset import Array, Dataset, Metadata, printable
from worker.raw import fetcher, raw_array

_TYPES = {
    1: "u1",
    2: "i2",
    3: "i4",
    4: "f4",
    5: "f8",
    6: "c8",
    9: "c16",
    12: "u2",
    13: "u4",
    14: "i8",
    15: "u8",
}
_STORED_AXES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_LARGEST_HEADER = 1 << 24
_WHOLE_NUMBER = re.compile("[0-9]{1,15}")


def parse_header(text: str) -> dict[str, str]:
    """The fields by lower-case name. A value in braces may span lines."""
    lines = iter(enumerate(text.lstrip().splitlines(), 1))
    if next(lines, (0, ""))[1].strip() != "ENVI":
        raise FormatError("its header does not begin with the line ENVI.")
    fields = {}
    for number, line in lines:
        name, equals, value = line.partition("=")
        if not equals or name.lstrip().startswith(";"):
            continue
        parts = [value.strip()]
        while parts[0].startswith("{") and "}" not in parts[-1]:
            if (following := next(lines, None)) is None:
                raise FormatError(f"the brace in line {number} of its header is never closed.")
            parts.append(following[1])
        fields[" ".join(name.lower().split())] = " ".join(parts).strip("{} \t")
    return fields


def read(file: BinaryIO, header: BinaryIO, selection: Selection) -> Dataset:
    header.seek(0)
    fields = parse_header(decode(header.read(_LARGEST_HEADER)))

    def integer(name: str, default: str = "") -> int:
        value = fields.get(name, default)
        if not _WHOLE_NUMBER.fullmatch(value):
            found = f"is {value!r:.40}" if name in fields else "is absent"
            raise FormatError(f"{name!r} in its ENVI header must be a whole number, but {found}.")
        return int(value)

    lengths = {"C": integer("bands"), "Y": integer("lines"), "X": integer("samples")}
    if 0 in lengths.values():
        # An empty cube would pass the limit on size, however long its other axes are.
        raise FormatError("'bands', 'lines' and 'samples' in its ENVI header must be at least 1.")
    interleave = fields.get("interleave", "bsq" if lengths["C"] == 1 else "").lower()
    if interleave not in _STORED_AXES:
        raise FormatError("'interleave' in its ENVI header must be bsq, bil or bip.")
    code, order, offset = (
        integer("data type"),
        integer("byte order", "0"),
        integer("header offset", "0"),
    )
    if code not in _TYPES or order > 1:
        raise FormatError(
            f"its ENVI header has 'data type' {code} and 'byte order' {order}, which is no type."
        )
    axes, dtype = _STORED_AXES[interleave], np.dtype("<>"[order] + _TYPES[code])
    shape = [lengths[axis] for axis in axes]
    streams = selection.admit(shape, dtype, can_stream=True)

    size, expected = file.seek(0, io.SEEK_END), offset + dtype.itemsize * int(np.prod(shape))
    if size != expected:
        cause = "is truncated" if size < expected else "is too long"
        raise FormatError(
            f"it {cause}: it has {size:,} bytes, where its ENVI header describes {expected:,}."
        )
    file.seek(offset)
    array: Any = (
        raw_array(fetcher(file), offset, shape, dtype)
        if streams
        else np.frombuffer(file.read(), dtype).reshape(shape)
    )
    if axes == "YCX":
        array, axes = array.transpose([1, 0, 2]), "CYX"
    is_library = lengths["C"] == 1 and (
        "library" in fields.get("file type", "").lower() or selection.role == "basis"
    )
    if is_library:
        # Each line of its one band is a spectrum.
        array, axes = np.asarray(array).reshape(lengths["Y"], -1).T[:, None], "CYX"
        lengths["C"] = lengths["X"]
    per_band = [lengths["C"] if axis == "C" else 1 for axis in axes]

    def by_band(name: str, usual: float) -> Array:
        texts = itertools.islice(re.finditer(r"[^,\s]+", fields.get(name, "")), lengths["C"] + 1)
        values = np.fromiter((_number(text[0]) for text in texts), float)
        if len(values) not in (0, lengths["C"]):
            raise FormatError(f"{name!r} in its ENVI header must have a value for each band.")
        return values.reshape(per_band) if len(values) else np.full((1, 1, 1), usual)

    nodata = _number(fields["data ignore value"]) if "data ignore value" in fields else None
    whole = _number(fields.get("reflectance scale factor", "1")) or 1
    if not sys.float_info.min <= abs(whole) < math.inf:
        raise FormatError(f"its ENVI header has the unusable 'reflectance scale factor' {whole}.")
    with np.errstate(over="ignore"):
        gains = by_band("data gain values", 1) / whole
        offsets = by_band("data offset values", 0) / whole
    if (bad := by_band("bbl", 1) == 0).any() and not bad.all():
        warning, fate = (
            ("not_applied", "restored like the others")
            if selection.is_image
            else ("bands_left_out", "left out")
        )
        selection.note(
            warning, f"the {np.count_nonzero(bad)} band(s) that are marked as bad were {fate}."
        )
        gains = gains if selection.is_image else np.where(bad, np.nan, gains)
    values, sampling = calibrated(array, nodata, gains, offsets), _sampling(fields, lengths["C"])
    if is_library:
        listed = fields.get("spectra names", "").split(",", lengths["Y"])
        names = printable(map(str.strip, listed))
        meta = Metadata(
            channel_names=names if all(names) else None, source_format="envi", **sampling
        )
        return Dataset(values[:, 0], meta)
    names = tuple(name.strip() for name in fields.get("band names", "").split(","))
    meta = Metadata(axes=axes, channel_names=names, geo_tags=_place(fields), source_format="envi")
    return (
        Dataset(values, meta).described(**_pixel_size(fields), **sampling).with_checked_channels()
    )


def is_compressed(file: BinaryIO, header: BinaryIO) -> bool:
    """Whether samples that begin like gzip are that: the header says so, or their size does."""
    header.seek(0)
    fields = parse_header(decode(header.read(_LARGEST_HEADER)))
    sizes = [fields.get(name, "") for name in ("bands", "lines", "samples")]
    count, size = (
        math.prod(int(n) if _WHOLE_NUMBER.fullmatch(n) else 1 for n in sizes),
        file.seek(0, io.SEEK_END),
    )
    file.seek(0)
    has_odd_size = fields.get("header offset", "0") == "0" and size % max(count, 1) != 0
    return fields.get("file compression") == "1" or has_odd_size


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise FormatError(f"its ENVI header has {text!r:.40} where a number belongs.") from None


def _sampling(fields: dict[str, str], bands: int) -> dict[str, Any]:
    """The wavelengths and band widths. A list that does not fit the bands is ignored."""

    def listed(name: str) -> Array:
        texts = itertools.islice(re.finditer(r"[^,\s]+", fields.get(name, "")), bands + 1)
        with contextlib.suppress(ValueError):
            if len(values := np.fromiter((float(text[0]) for text in texts), float)) == bands:
                return values
        return np.zeros(0)

    unit = fields.get("wavelength units", "")
    return (
        {} if unit.lower() == "index" else in_nanometres(unit, listed("wavelength"), listed("fwhm"))
    )


def _place(fields: dict[str, str]) -> geo.Tags | None:
    """Where the cube lies on the ground. A `map info` that gives no finite place is ignored."""
    system = fields.get("coordinate system string", "")
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            tags = geo.from_envi(fields.get("map info", ""), system)
    except ValueError:
        return None
    numbers = [values for values in (tags or {}).values() if not isinstance(values, str)]
    return tags if all(np.isfinite(values).all() for values in numbers) else None


def _pixel_size(fields: dict[str, str]) -> dict[str, object]:
    items = [item.strip().lower() for item in fields.get("map info", "").split(",")]
    try:
        steps = {"X": float(items[5]), "Y": float(items[6])}
    except (IndexError, ValueError):
        return {}
    stated = [item.partition("=")[2].strip() for item in items if item.startswith("units")]
    unit = stated[0][:20] if stated else "deg" if items[0].startswith("geographic") else "m"
    return {"voxel_size": steps, "unit": unit} if all(map(is_plausible, steps.values())) else {}


def _refuse_lone_header(_: BinaryIO, selection: Selection) -> Dataset:
    raise FormatError(
        f"it is an ENVI header. Send the raw file as {selection.role!r} and this as "
        f"'{selection.role}_header', or both in one zip."
    )


READER = Reader(
    "ENVI", lambda head: re.match(r"\s*ENVI\s*[\r\n]", decode(head)), _refuse_lone_header
)
