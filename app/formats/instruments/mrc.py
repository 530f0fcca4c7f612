"""MRC and CCP4 maps, from electron microscopy."""

import io
import json
import shutil
import tempfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from app.formats.extras import library
from app.formats.format import Reader, Remarks, Selection, Writer
from app.formats.instruments.stacks import assemble, in_order
from worker.dataset import MICROMETRES, Dataset

_BIG_ENDIAN = 0x11


def _matches(head: bytes) -> bool:
    return head[208:211] == b"MAP" and b"\0" in head[:16]


def read(file: BinaryIO, selection: Selection) -> Dataset:
    utils, fields = (library(f"mrcfile.{name}", "reading MRC") for name in ("utils", "dtypes"))
    head = file.read(fields.HEADER_DTYPE.itemsize)
    # Some writers leave the mark of the byte order blank, but the mode is always a small number.
    order = "<" if int.from_bytes(head[12:16], "little") < 256 and head[212] != _BIG_ENDIAN else ">"
    header: Any = (
        np.frombuffer(head, fields.HEADER_DTYPE.newbyteorder(order)).view(np.recarray).reshape(())
    )
    file.seek(max(int(header.nsymbt), 0), io.SEEK_CUR)
    shape, dtype = (
        (int(header.nz), int(header.ny), int(header.nx)),
        utils.data_dtype_from_header(header),
    )
    selection.admit(shape, dtype)
    array = np.empty(shape, dtype)
    if file.readinto(array.data) < array.nbytes:  # type: ignore[attr-defined]
        raise EOFError("it has fewer samples than its header states")
    mapped = (int(header.maps), int(header.mapr), int(header.mapc))
    letters = "".join("XYZ"[n - 1] for n in mapped) if sorted(mapped) == [1, 2, 3] else "ZYX"
    counts = {"X": header.mx, "Y": header.my, "Z": header.mz}
    steps = {
        a: float(str(header.cella[a.lower()] / np.float32(n))) for a, n in counts.items() if n > 0
    }
    starts = dict(zip(letters, (header.nzstart, header.nystart, header.nxstart), strict=True))
    origin = {a: float(header.origin[a.lower()] or starts[a] * steps.get(a, 0)) for a in "ZYX"}
    if header.ispg == 0 and header.mz != header.nz:
        # A stack of separate images, such as a movie or a tilt series.
        letters, steps = letters.replace("Z", "T"), steps | {"Z": 0}
    return assemble(
        array,
        letters,
        steps,
        "Å",
        origin=origin if any(origin.values()) else {},
        source_format="mrc",
    )


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    mrcfile, meta = library("mrcfile", "Writing MRC"), dataset.meta
    array, letters = in_order(dataset, "TYX" if "T" in (meta.axes or "") else "ZYX", "MRC")
    angstroms = MICROMETRES.get(meta.unit or "", 0) / MICROMETRES["Å"]
    # The library writes only to a path.
    with tempfile.NamedTemporaryFile() as written:
        with mrcfile.new(written.name, overwrite=True) as mrc:
            mrc.set_data(np.nan_to_num(np.asarray(array, np.float32, order="C")))
            if "T" in letters:
                mrc.set_image_stack()
            mrc.voxel_size = tuple(angstroms * meta.voxel_size.get(axis, 0) for axis in "XYZ")
            mrc.header.origin = tuple(angstroms * meta.origin.get(axis, 0) for axis in "XYZ")
            for label in _labels(meta.provenance) if meta.provenance else ():
                mrc.add_label(label)
        shutil.copyfileobj(written, file)
    return {"X-Clipped-Pixels": str(np.count_nonzero(~np.isfinite(array)))}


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
