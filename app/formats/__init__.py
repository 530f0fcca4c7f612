"""File formats. Each is a module with a `READER`, a `WRITER` or both, listed here."""

from collections.abc import Mapping
from typing import BinaryIO

from app.formats import jpeg, npy, npz, png, text, tiff
from app.formats.format import FormatError, Reader, Selection, Writer
from worker.dataset import Dataset

__all__ = ["READERS", "WRITERS", "FormatError", "Selection", "read"]

READERS: tuple[Reader, ...] = (npy.READER, npz.READER, tiff.READER, png.READER, jpeg.READER)

WRITERS: Mapping[str, Writer] = {
    "npy": npy.WRITER,
    "npz": npz.WRITER,
    "tif": tiff.WRITER,
    "tiff": tiff.WRITER,
    "png": png.WRITER,
    "csv": text.CSV_WRITER,
    "json": text.JSON_WRITER,
}


def read(file: BinaryIO, selection: Selection) -> Dataset:
    """Decode a file. Its content decides the format; its name is never consulted."""
    reader = _recognise(file)
    if selection.key is not None and not reader.keyed:
        message = f"a {reader.name} file holds one array, so leave out the read option 'key'."
        raise FormatError(message, code="invalid_read_option")
    try:
        return reader.read(file, selection)
    except FormatError:
        raise
    except Exception as error:
        # Decoders meet damage with every kind of exception, from KeyError to struct.error.
        raise FormatError(
            f"the {reader.name} file is truncated or damaged ({error!s:.200}). "
            "Save it again, and check that the whole file is sent."
        ) from error


def _recognise(file: BinaryIO) -> Reader:
    file.seek(0)
    head = file.read(16)
    file.seek(0)
    for reader in READERS:
        if head.startswith(reader.signatures):
            return reader
    cause = "its format is not recognised" if head else "the file is empty"
    names = ", ".join(reader.name for reader in READERS)
    raise FormatError(f"{cause}. Send one of: {names}.", code="unknown_format")
