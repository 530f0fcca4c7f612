"""NIfTI-1 and NIfTI-2, as one file. The axes are reversed, so that X comes last as elsewhere."""

import base64
import gzip
import json
from typing import Any, BinaryIO, cast

import numpy as np

from app.formats.extras import library
from app.formats.format import Reader, Remarks, Selection, Writer
from app.formats.instruments.stacks import assemble, in_order
from worker.dataset import MICROMETRES, Dataset

_LENGTHS = {"meter": "m", "mm": "mm", "micron": "µm"}
_SECONDS = {"sec": 1, "msec": 1e-3, "usec": 1e-6}
_ORDER = "XYZTC"
_LONGEST_IN_VERSION_1 = 32767
_PLACE = (
    "pixdim qform_code quatern_b quatern_c quatern_d qoffset_x qoffset_y qoffset_z "
    "sform_code srow_x srow_y srow_z"
)
_SLICES, _TIMES = "dim_info slice_code slice_start slice_end", ("slice_duration", "toffset")


def _matches(head: bytes) -> bool:
    return head[344:348] == b"n+1\0" or head[4:12] == b"n+2\0\r\n\x1a\n"


def read(file: BinaryIO, selection: Selection) -> Dataset:
    nibabel = library("nibabel", "reading NIfTI")
    kind = nibabel.Nifti2Image if file.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
    file.seek(0)
    image = kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
    header, stored = image.header, image.dataobj
    is_scaled = (stored.slope, stored.inter) != (1, 0)
    selection.admit(image.shape, np.float64 if is_scaled else stored.dtype)
    array, letters = np.asarray(stored).T, (_ORDER + "??")[: len(image.shape)]
    steps = {axis: float(str(step)) for axis, step in zip("XYZT", header.get_zooms(), strict=False)}
    length, time = header.get_xyzt_units()
    # With no unit, a step is in seconds, as FSL takes it; but one of 1 is only the default.
    is_meant = time == "unknown" and steps.get("T") != 1
    steps["T"] = steps.get("T", 0) * _SECONDS.get(time, is_meant)
    if any(b'"solver"' not in extension.content for extension in header.extensions):
        selection.note("not_kept", "the header's extensions are not kept.")
    if array.dtype.names:
        array, letters = np.stack([array[name] for name in array.dtype.names], -1), "S" + letters
    # The standard's scanner coordinates are in millimetres, also where a file names no unit.
    unit, codes = _LENGTHS.get(length, "mm"), (int(header["qform_code"]), int(header["sform_code"]))
    place = {"affine": image.affine.ravel().tolist(), "affine_codes": codes} if any(codes) else {}
    block = base64.b64encode(header.binaryblock).decode()
    return assemble(
        array, letters[::-1], steps, unit, source_format="nifti", source_header=block, **place
    )


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    nibabel, meta = library("nibabel", "Writing NIfTI"), dataset.meta
    array, letters = in_order(dataset, _ORDER, "NIfTI")
    rank = max(_ORDER.index(letters[-1]) + 1, 3 if meta.affine else 2)
    array = np.expand_dims(array, [n for n in range(rank) if _ORDER[n] not in letters])
    spelled = {short: name for name, short in _LENGTHS.items()}
    factor = 1 if meta.unit in spelled else MICROMETRES.get(meta.unit or "", 1)
    steps = [factor * meta.voxel_size.get(axis, 1 / factor) for axis in "XYZ"]
    affine = np.diag([*steps, 1])
    affine[:3, 3] = [factor * meta.origin.get(axis, 0) for axis in "XYZ"]
    affine = np.reshape(meta.affine, (4, 4)) if meta.affine else affine
    kind = nibabel.Nifti1Image if max(array.shape) <= _LONGEST_IN_VERSION_1 else nibabel.Nifti2Image
    image = kind(
        array,
        affine,
        dtype=np.promote_types(array.dtype, "f4") if array.dtype.kind == "f" else array.dtype,
    )
    if meta.source_format == "nifti" and not meta.affine:
        # Any matrix would claim to know which side is the left.
        image.set_qform(None, 0)
        image.set_sform(None, 0)
    elif meta.affine_codes:
        image.set_qform(affine, meta.affine_codes[0])
        image.set_sform(affine, meta.affine_codes[1])
    length = spelled.get(meta.unit or "", "micron" if meta.unit in MICROMETRES else "unknown")
    image.header.set_xyzt_units(length, "sec" if meta.time_step else "unknown")
    image.header["pixdim"][4] = meta.time_step or 1
    if meta.source_format == "nifti" and meta.source_header:
        # With a matrix of its own, the image would write that over the header's.
        image = kind(array, None, _restored(image.header, base64.b64decode(meta.source_header)))
    if meta.provenance:
        comment = nibabel.nifti1.Nifti1Extension("comment", json.dumps(meta.provenance).encode())
        image.header.extensions.append(comment)
    image.to_file_map(kind.make_file_map({"image": file}))
    return {}


def _restored(header: Any, block: bytes) -> Any:
    """`header` with both matrices and the slice timing of an earlier one. Times are in seconds."""
    nibabel = library("nibabel", "Writing NIfTI")
    old = (nibabel.Nifti2Header if block[4:8] == b"n+2\0" else nibabel.Nifti1Header)(block)
    for name in f"{_PLACE} {_SLICES}".split():
        header[name] = old[name]
    time = old.get_xyzt_units()[1]
    header["pixdim"][4] *= (seconds := _SECONDS.get(time, 1))
    for name in _TIMES:
        header[name] = old[name] * seconds
    if time != "unknown":
        header.set_xyzt_units(header.get_xyzt_units()[0], "sec" if time in _SECONDS else time)
    return header


def _write_compressed(file: BinaryIO, dataset: Dataset) -> Remarks:
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as stream:
        return write(cast(BinaryIO, stream), dataset)


READER = Reader("NIfTI", _matches, read)
WRITER = Writer("application/octet-stream", write)
COMPRESSED_WRITER = Writer("application/gzip", _write_compressed)
