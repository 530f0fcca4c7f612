"""File formats. Each is a module with a `READER`, a `WRITER` or both, listed here."""

from collections.abc import Mapping
from typing import BinaryIO

from app.formats import (
    bmp,
    envi,
    fits,
    hdf5,
    jpeg,
    lists,
    mat,
    mtx,
    npy,
    npz,
    png,
    table,
    tiff,
    webp,
)
from app.formats.archives import unwrap
from app.formats.format import FormatError, Reader, Selection, TableHints, Writer, head_of
from worker.dataset import Dataset
from worker.job import StoredArray

__all__ = [
    "READERS",
    "WRITERS",
    "FormatError",
    "Selection",
    "TableHints",
    "default_extension",
    "read",
]

# Those with the surest signatures come first. A table has none.
READERS: tuple[Reader, ...] = tuple(
    module.READER
    for module in (npy, npz, tiff, png, jpeg, webp, fits, mat, hdf5, mtx, bmp, envi, lists, table)
)

WRITERS: Mapping[str, Writer] = {
    "npy": npy.WRITER,
    "npz": npz.WRITER,
    "tif": tiff.WRITER,
    "tiff": tiff.WRITER,
    "png": png.WRITER,
    "jpg": jpeg.WRITER,
    "jpeg": jpeg.WRITER,
    "webp": webp.WRITER,
    "bmp": bmp.WRITER,
    "fits": fits.WRITER,
    "mat": mat.WRITER,
    "h5": hdf5.WRITER,
    "mtx": mtx.WRITER,
    "csv": table.WRITER,
    "json": lists.WRITER,
}

# Compression may hold a compression (a gzipped file in a zip), but not without end.
_MOST_WRAPPINGS = 2


def read(file: BinaryIO, selection: Selection, header: BinaryIO | None = None) -> Dataset:
    """Decode a file, with its ENVI `header` if it has one. Its name is never consulted."""
    kind = "compressed"
    try:
        for _ in range(_MOST_WRAPPINGS):
            file, header = unwrap(file, header, selection)
        reader = envi.READER if header else _recognise(file)
        kind = reader.name
        if selection.key is not None and not reader.keyed:
            message = f"a {kind} file holds one array, so leave out the read option 'key'."
            raise FormatError(message, code="invalid_read_option")
        if reader is not table.READER and selection.table != TableHints():
            message = f"it is a {kind} file, so leave out the read options for text tables."
            raise FormatError(message, code="invalid_read_option")
        return envi.read(file, header, selection) if header else reader.read(file, selection)
    except FormatError:
        raise
    except Exception as error:
        # Decoders meet damage with every kind of exception, from KeyError to struct.error.
        raise FormatError(
            f"the {kind} file is truncated or damaged ({error!s:.200}). "
            "Save it again, and check that the whole file is sent."
        ) from error


def default_extension(stored: StoredArray, may_round: bool = False) -> str:
    """The format that the array or its data came in, if that holds it exactly or it `may_round`."""
    meta, rank, is_complex = stored.meta, len(stored.shape), "complex" in stored.dtype
    source = meta.source_format or ""
    if stored.key.endswith(".npz"):
        return source if source in ("mtx", "mat") else "npz"
    if meta.columns:
        return "csv"
    is_picture = may_round and meta.axes in ("YX", "YXC") and meta.source_dtype is not None
    holds = {"fits": not is_complex, "csv": rank <= 2, "mtx": rank <= 2}
    holds |= dict.fromkeys(["png", "jpeg", "webp", "bmp"], is_picture)
    if source in WRITERS and holds.get(source, True):
        return {"tiff": "tif", "jpeg": "jpg"}.get(source, source)
    return "tif" if meta.axes else "npy"


def _recognise(file: BinaryIO) -> Reader:
    head = head_of(file)
    for reader in READERS:
        if head and reader.matches(head):
            return reader
    cause = "its format is not recognised" if head else "the file is empty"
    names = ", ".join(reader.name for reader in READERS)
    message = f"{cause}. Send one of: {names}. Raw ENVI data need their header as a second part."
    raise FormatError(message, code="unknown_format")
