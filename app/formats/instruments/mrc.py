"""MRC and CCP4 maps, from electron microscopy and crystallography.

The axes stay in the file's order, and its header goes out again with what it says of the cell.
"""

import base64
import json
import math
import shutil
import tempfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from app.formats.extras import library
from app.formats.format import Reader, Remarks, Selection, Shape, Writer
from app.formats.instruments.stacks import assemble, in_order
from worker.dataset import MICROMETRES, Dataset

_HEADER_BYTES, _LARGEST_EXTENSION = 1024, 1 << 23
_BIG_ENDIAN, _IMOD = 0x11, 1146047817
_STACKS_OF_VOLUMES = range(401, 631)
_GEOMETRY = "nxstart nystart nzstart mx my mz cella cellb mapc mapr maps ispg origin"


def _matches(head: bytes) -> bool:
    return head[208:211] == b"MAP" and b"\0" in head[:16]


def read(file: BinaryIO, selection: Selection) -> Dataset:
    header = _parsed(head := file.read(_HEADER_BYTES))
    if (extended := max(int(header.nsymbt), 0)) <= _LARGEST_EXTENSION:
        head += file.read(extended)
    else:
        selection.note("not_kept", "the extended header is too large, and is not kept.")
    file.seek(_HEADER_BYTES + extended)
    (letters, shape), dtype = _layout(header, selection), _sample_type(header)
    selection.admit(shape, dtype)
    array = np.empty(shape, dtype)
    if file.readinto(array.data) < array.nbytes:  # type: ignore[attr-defined]
        raise EOFError("it has fewer samples than its header states")
    counts = {"X": header.mx, "Y": header.my, "Z": header.mz}
    steps = {
        a: float(str(header.cella[a.lower()] / np.float32(n))) for a, n in counts.items() if n > 0
    }
    starts = dict(zip(letters[-3:], (header.nzstart, header.nystart, header.nxstart), strict=True))
    origin = {
        a: float(header.origin[a.lower()] or starts.get(a, 0) * steps.get(a, 0)) for a in "ZYX"
    }
    return assemble(
        array,
        letters,
        steps,
        "Å",
        origin=origin if any(origin.values()) else {},
        source_format="mrc",
        source_header=base64.b64encode(head).decode(),
    )


def _parsed(head: bytes) -> Any:
    # Some writers leave the mark of the byte order blank, but the mode is always a small number.
    order = "<" if int.from_bytes(head[12:16], "little") < 256 and head[212] != _BIG_ENDIAN else ">"
    fields = library("mrcfile.dtypes", "reading MRC").HEADER_DTYPE.newbyteorder(order)
    return np.frombuffer(head, fields, 1).view(np.recarray).reshape(())


def _layout(header: Any, selection: Selection) -> tuple[str, Shape]:
    """The space group says whether the sections are one volume, several, or separate images."""
    shape, depth = (int(header.nz), int(header.ny), int(header.nx)), int(header.mz)
    mapped = (int(header.maps), int(header.mapr), int(header.mapc))
    letters = "".join("XYZ"[n - 1] for n in mapped) if sorted(mapped) == [1, 2, 3] else "ZYX"
    if header.ispg in _STACKS_OF_VOLUMES and depth > 0 and shape[0] % depth == 0:
        return f"T{letters}", (shape[0] // depth, depth, *shape[1:])
    if header.ispg != 0:
        return letters, shape
    # Many programs also give their maps the space group of a stack, and those are mostly cubes.
    is_map = depth == shape[0] and len(set(shape)) == 1
    if depth == shape[0] > 1:
        taken, other = ("one volume", "TYX") if is_map else ("separate images", "ZYX")
        message = f"the sections were taken for {taken}. If that is wrong, set `axes` to {other}."
        selection.note("axes_guessed", message)
    return letters if is_map else letters.replace("Z", "T"), shape


def _sample_type(header: Any) -> np.dtype[Any]:
    """Bytes are signed, unless IMOD's flag or the stated range of the values says otherwise."""
    dtype = library("mrcfile.utils", "reading MRC").data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    is_unsigned = not flags & 1 if stamp == _IMOD else header.dmin >= 0 and header.dmax > 127
    return np.dtype(np.uint8) if dtype == np.int8 and is_unsigned else dtype


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    mrcfile, meta = library("mrcfile", "Writing MRC"), dataset.meta
    head = base64.b64decode(meta.source_header or "") if meta.source_format == "mrc" else b""
    old = _parsed(head) if head else None
    shape = () if old is None else (int(old.nz), int(old.ny), int(old.nx))
    is_as_it_came = bool(shape) and math.prod(shape) == dataset.array.size
    array, letters = in_order(dataset, "TZYX", "MRC")
    array = np.reshape(dataset.array, shape) if is_as_it_came else array
    angstroms = MICROMETRES.get(meta.unit or "", 0) / MICROMETRES["Å"]
    # The library writes only to a path.
    with tempfile.NamedTemporaryFile() as written:
        with mrcfile.new(written.name, overwrite=True) as mrc:
            mrc.set_data(np.nan_to_num(np.asarray(array, np.float32, order="C")))
            if letters == "TYX":
                mrc.set_image_stack()
            mrc.voxel_size = tuple(angstroms * meta.voxel_size.get(axis, 0) for axis in "XYZ")
            mrc.header.origin = tuple(angstroms * meta.origin.get(axis, 0) for axis in "XYZ")
            if is_as_it_came:
                _restore(mrc, old, head[_HEADER_BYTES:])
            for label in _labels(meta.provenance) if meta.provenance else ():
                mrc.add_label(label)
        shutil.copyfileobj(written, file)
    return {"X-Clipped-Pixels": str(np.count_nonzero(~np.isfinite(array)))}


def _restore(mrc: Any, old: Any, extension: bytes) -> None:
    """Numbers of no stated type, such as tilt angles, can only be kept in their own byte order."""
    for name in _GEOMETRY.split():
        mrc.header[name] = old[name]
    if old.mode.dtype.isnative or extension.isascii():
        mrc.set_extended_header(np.frombuffer(extension, "V1"))
        # CCP4's own maps list their symmetries there, and leave the type blank.
        is_text = bool(extension) and extension.decode("latin-1").isprintable()
        mrc.header.exttyp = bytes(old.exttyp).strip(b"\0 ") or b"CCP4" * is_text
    if old.mode.dtype.isnative:
        mrc.header.extra2 = old.extra2


def _labels(record: Mapping[str, Any]) -> list[str]:
    """As much as fits nine labels of 80 characters. An extended header would fail validation."""
    inputs = record["inputs"]
    rest = [
        {role: own["name"] for role, own in inputs.items()},
        record["params"] | record["chosen"],
    ]
    text = json.dumps(rest, separators=(",", ":"))
    labels = [
        f"recon {record['version']} {record['method']}, job {record['job']}",
        record["settings"] or "",
        *(f"{role} {own['sha256']}" for role, own in inputs.items() if own["sha256"]),
        *(text[start : start + 80] for start in range(0, len(text), 80)),
    ]
    return [label[:80] for label in labels if label.strip()][:9]


READER = Reader("MRC", _matches, read)
WRITER = Writer("application/octet-stream", write, sample_bytes=12)
