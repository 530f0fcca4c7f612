"""Compressed files, whose content is another format, and zips that stand for a folder."""

import bz2
import gzip
import io
import re
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any, BinaryIO, cast

import numpy as np

from app.formats import envi
from app.formats.format import FormatError, Selection, head_of, spooled
from app.formats.instruments import dicom, ome_zarr
from app.formats.tiff import sets
from worker.dataset import Dataset
from worker.lazy import SLAB
from worker.raw import Spool

ReadFile = Callable[[BinaryIO, Selection], Dataset]


def unwrap(
    file: BinaryIO, header: BinaryIO | None, selection: Selection
) -> tuple[BinaryIO, BinaryIO | None]:
    """Take a file, and perhaps its header, out of gzip, bzip2 or a zip that holds no more."""
    head = head_of(file)
    # Raw samples can begin like anything, so their header has to say that they are compressed.
    if head.startswith(b"\x1f\x8b\x08") and (not header or envi.is_compressed(file, header)):
        return _unpack(gzip.GzipFile(fileobj=file), selection), header
    if header:
        return file, header
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return _unpack(bz2.BZ2File(file), selection), header
    if not head.startswith(b"PK\x03\x04") or selection.stack:
        return file, header
    with zipfile.ZipFile(file) as archive:
        names = _files(archive)
        if "[Content_Types].xml" in names or "content.xml" in names:
            raise FormatError("it is a workbook. Save the sheet as CSV.", code="unknown_format")
        if ome_zarr.is_in(archive) or any(name.endswith(".npy") for name in names):
            return file, header
        # Members are only ever streams here, so their names lead nowhere.
        headers = [name for name in names[:100] if envi.READER.matches(archive.open(name).read(16))]
        if len(headers) == 1 < len(names):
            data = max(set(names) - set(headers), key=lambda n: archive.getinfo(n).file_size)
            return _unpack(archive.open(data), selection), _unpack(
                archive.open(headers[0]), selection
            )
        return (_unpack(archive.open(names[0]), selection) if len(names) == 1 else file), None


def read_folder(file: BinaryIO, selection: Selection, read_file: ReadFile) -> Dataset | None:
    """An OME-Zarr, a DICOM series, or planes. None if `file` is NumPy's, or no zip at all."""
    if not head_of(file).startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(file) as archive:
        if ome_zarr.is_in(archive):
            return ome_zarr.read(archive, selection)
        names = _files(archive)
        if not selection.stack and any(name.endswith(".npy") for name in names):
            return None
        selection.admit(
            [sum(archive.getinfo(name).file_size for name in names) // 2], np.uint8, can_stream=True
        )
        if scans := [name for name in names if dicom.matches(archive.open(name).read(132))]:
            return dicom.read_series([archive.open(name) for name in scans], selection)
        if spread := sets.read(names, lambda n: _unpack(archive.open(n), selection), selection):
            return spread
        if selection.stack:
            return _stacked(archive, names, selection, read_file)
    message = (
        f"it is a zip of {len(names)} files. To read them as the planes of one stack, set the read "
        "option 'stack' to Z or T (on the command line, --stack Z). Otherwise send each on its own."
    )
    raise FormatError(message, code="unknown_format")


def _files(archive: zipfile.ZipFile) -> list[str]:
    """The members that are not the system's own, in the order of the numbers in their names."""

    def natural(name: str) -> list[str]:
        return [
            part.zfill(20) if part.isdecimal() else part
            for part in re.split("([0-9]+)", name.lower())
        ]

    names = (n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n)
    return sorted(
        (n for n in names if PurePosixPath(n).name not in (".DS_Store", "Thumbs.db")), key=natural
    )


def _stacked(
    archive: zipfile.ZipFile, names: list[str], selection: Selection, read_file: ReadFile
) -> Dataset:
    suffixes = [PurePosixPath(name).suffix.lower() for name in names]
    usual = max(suffixes, key=suffixes.count, default="")
    planes = [name for name, suffix in zip(names, suffixes, strict=True) if suffix == usual]
    if not planes:
        raise FormatError("its folder is empty.")
    if others := len(names) - len(planes):
        selection.note(
            "files_passed_over", f"{others} file(s) that do not end in {usual!r:.20} were left out."
        )
    for index, name in enumerate(planes):
        plane = read_file(_unpack(archive.open(name), selection), selection)
        if not index:
            first = plane
            shape = len(planes), *plane.array.shape
            streams = selection.admit(shape, plane.array.dtype, can_stream=True)
            array: Any = (Spool if streams else np.empty)(shape, plane.array.dtype)
        if plane.array.shape != first.array.shape:
            raise FormatError(
                f"{name!r:.80} has the shape {plane.array.shape}, but {planes[0]!r:.80} has "
                f"{first.array.shape}. The planes of a stack must be alike."
            )
        array = spooled(array.astype(np.promote_types(array.dtype, plane.array.dtype), copy=False))
        array[slice(index, index + 1), *[slice(None)] * plane.array.ndim] = plane.array[None]
    own = first.meta.axes or "?YX"[-min(first.array.ndim, 2) :].rjust(first.array.ndim, "?")
    if str(selection.stack) in own:
        raise FormatError(
            f"its files have an axis {selection.stack} already. Stack them along another."
        )
    # A picture's format cannot hold a stack, and a plane's header does not describe one.
    source = (
        first.meta.source_format if first.meta.source_format in ("ome", "imagej", "npy") else "tiff"
    )
    return Dataset(array, first.meta).described(
        axes=f"{selection.stack}{own}", source_format=source, fits_header=None
    )


def _unpack(stream: IO[bytes] | gzip.GzipFile | bz2.BZ2File, selection: Selection) -> BinaryIO:
    file: BinaryIO = io.BytesIO()
    while block := stream.read(1 << 20):
        file.write(block)
        if isinstance(file, io.BytesIO) and file.tell() > max(selection.largest / 4, SLAB):
            content, file = file, cast(BinaryIO, tempfile.TemporaryFile())  # noqa: SIM115
            file.write(content.getbuffer())
            del content
        if file.tell() > selection.max_bytes + (1 << 20):
            raise FormatError(
                f"it unpacks to more than the limit of {selection.max_bytes:,} bytes. Send a "
                "smaller array, or raise RECON_MAX_DECODED_BYTES.",
                code="input_too_large",
            )
    file.seek(0)
    return file
