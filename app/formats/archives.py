"""Compressed files and archives, whose content is another format."""

import bz2
import gzip
import io
import zipfile
from typing import IO, BinaryIO

from app.formats import envi
from app.formats.format import FormatError, Selection, head_of


def unwrap(
    file: BinaryIO, header: BinaryIO | None, selection: Selection
) -> tuple[BinaryIO, BinaryIO | None]:
    """Take a file, and perhaps its header, out of gzip, bzip2 or a zip that is not NumPy's."""
    head = head_of(file)
    if header:
        # Raw samples can begin like anything.
        return file, header
    if head.startswith(b"\x1f\x8b\x08"):
        return _unpack(gzip.GzipFile(fileobj=file), selection), header
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return _unpack(bz2.BZ2File(file), selection), header
    if not head.startswith(b"PK\x03\x04"):
        return file, header
    with zipfile.ZipFile(file) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if any(name.endswith(".npy") for name in names):
            file.seek(0)
            return file, header
        if "[Content_Types].xml" in names or "content.xml" in names:
            raise FormatError("it is a workbook. Save the sheet as CSV.", code="unknown_format")
        # Members are only ever streams here, so their names lead nowhere.
        headers = [name for name in names[:100] if envi.READER.matches(archive.open(name).read(16))]
        if len(headers) == 1 < len(names):
            data = max(set(names) - set(headers), key=lambda n: archive.getinfo(n).file_size)
            return _unpack(archive.open(data), selection), _unpack(
                archive.open(headers[0]), selection
            )
        if len(names) != 1:
            message = "a zip must hold NumPy arrays, one file, or one ENVI header with its data."
            raise FormatError(message, code="unknown_format")
        return _unpack(archive.open(names[0]), selection), None


def _unpack(stream: IO[bytes] | gzip.GzipFile | bz2.BZ2File, selection: Selection) -> BinaryIO:
    file = io.BytesIO()
    while block := stream.read(1 << 20):
        file.write(block)
        if file.tell() > selection.max_bytes + (1 << 20):
            raise FormatError(
                f"it unpacks to more than the limit of {selection.max_bytes:,} bytes. Send a "
                "smaller array, or raise RECON_MAX_DECODED_BYTES.",
                code="input_too_large",
            )
    file.seek(0)
    return file
