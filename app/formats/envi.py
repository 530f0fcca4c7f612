"""ENVI: raw samples, and a text header that says how they are laid out. Read only.

A header can name its data file. That name is never used.
"""

import io
import re
from typing import BinaryIO

import numpy as np

from app.formats.format import FormatError, Reader, Selection, calibrated, is_plausible
from app.formats.table.encoding import decode
from worker.dataset import Dataset, Metadata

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
        if not re.fullmatch("[0-9]{1,15}", value):
            found = f"is {value!r:.40}" if name in fields else "is absent"
            raise FormatError(f"{name!r} in its ENVI header must be a whole number, but {found}.")
        return int(value)

    lengths = {"C": integer("bands"), "Y": integer("lines"), "X": integer("samples")}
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
    selection.admit(shape, dtype)

    size, expected = file.seek(0, io.SEEK_END), offset + dtype.itemsize * int(np.prod(shape))
    if size != expected:
        cause = "is truncated" if size < expected else "is too long"
        raise FormatError(
            f"it {cause}: it has {size:,} bytes, where its ENVI header describes {expected:,}."
        )
    file.seek(offset)
    array = np.frombuffer(file.read(), dtype).reshape(shape)
    if axes == "YCX":
        array, axes = array.swapaxes(0, 1), "CYX"
    if "data ignore value" in fields:
        array = calibrated(array, _number(fields["data ignore value"]))
    gains, offsets = (
        re.findall(r"[^,\s]+", fields.get(f"data {n} values", "")) for n in ("gain", "offset")
    )
    if any(_number(gain) != 1 for gain in gains) or any(map(_number, offsets)):
        selection.note("not_applied", "the header's gains and offsets were not applied.")
    return Dataset(array, Metadata(axes=axes, source_format="envi")).described(
        **_pixel_size(fields)
    )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise FormatError(f"its ENVI header has {text!r:.40} where a number belongs.") from None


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
