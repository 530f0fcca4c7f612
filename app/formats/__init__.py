"""File formats. Each is a module with a `READER`, a `WRITER` or both, listed here."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import BinaryIO

from app.formats import (
    bmp,
    envi,
    fits,
    hdf5,
    jcamp,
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
from app.formats.archives import read_folder, unwrap
from app.formats.format import (
    Damage,
    FormatError,
    Reader,
    Selection,
    Shortage,
    TableHints,
    Writer,
    head_of,
)
from app.formats.instruments import czi, dicom, lif, mrc, nd2, nifti, ome_zarr
from worker.dataset import Dataset
from worker.job import StoredArray
from worker.machine import is_full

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
    for module in (
        dicom,
        npy,
        npz,
        tiff,
        png,
        jpeg,
        webp,
        fits,
        czi,
        nd2,
        lif,
        nifti,
        mrc,
        mat,
        hdf5,
        mtx,
        bmp,
        envi,
        jcamp,
        lists,
        table,
    )
)

WRITERS: Mapping[str, Writer] = {
    "npy": npy.WRITER,
    "npz": npz.WRITER,
    "tif": tiff.WRITER,
    "tiff": tiff.WRITER,
    "ome.tif": tiff.OME_WRITER,
    "png": png.WRITER,
    "jpg": jpeg.WRITER,
    "jpeg": jpeg.WRITER,
    "webp": webp.WRITER,
    "bmp": bmp.WRITER,
    "fits": fits.WRITER,
    "mat": mat.WRITER,
    "h5": hdf5.WRITER,
    "zarr.zip": ome_zarr.WRITER,
    "nii": nifti.WRITER,
    "nii.gz": nifti.COMPRESSED_WRITER,
    "mrc": mrc.WRITER,
    "mtx": mtx.WRITER,
    "csv": table.WRITER,
    "json": lists.WRITER,
}

# Compression may hold a compression (a gzipped file in a zip), but not without end.
_MOST_WRAPPINGS = 2
_UNSUPPORTED = re.compile("not supported|unsupported|not implemented|requires the|is encrypted")
# By the kind of the source, where its name is not the extension. Those without a writer go to the
# nearest kind that has one.
_EXTENSIONS = {
    "tiff": "tif",
    "jpeg": "jpg",
    **dict.fromkeys(["zarr", "zarr3"], "zarr.zip"),
    **dict.fromkeys(["nifti", "dicom"], "nii.gz"),
}


def read(file: BinaryIO, selection: Selection, header: BinaryIO | None = None) -> Dataset:
    """Decode a file, with its ENVI `header` if it has one. Its name is never consulted."""
    kind = "compressed"
    try:
        for _ in range(_MOST_WRAPPINGS):
            file, header = unwrap(file, header, selection)
        kind = "zip"
        if not header and (folder := read_folder(file, selection, _read_plane)):
            return selection.within_limit(folder)
        reader = envi.READER if header else _recognise(file)
        if reader is jcamp.READER and selection.table != TableHints():
            reader = table.READER
        kind = reader.name
        if selection.stack:
            message = "it is one file, so leave out the read option 'stack', or send a folder."
            raise FormatError(message, code="invalid_read_option")
        if selection.key is not None and not reader.keyed:
            message = f"a {kind} file holds one array, so leave out the read option 'key'."
            raise FormatError(message, code="invalid_read_option")
        if reader is not table.READER and selection.table != TableHints():
            message = f"it is a {kind} file, so leave out the read options for text tables."
            raise FormatError(message, code="invalid_read_option")
        return selection.within_limit(
            envi.read(file, header, selection) if header else reader.read(file, selection)
        )
    except FormatError:
        raise
    except MemoryError:
        raise Shortage from None
    except Exception as error:
        if is_full(error):
            raise
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
            message = f"the {kind} file uses a feature that cannot be read here ({error!s:.200})."
            raise FormatError(f"{message} Save it in a plainer form.") from error
        # Decoders meet damage with every kind of exception, from KeyError to struct.error.
        raise Damage(
            f"the {kind} file is truncated or damaged ({error!s:.200}). "
            "Save it again, and check that the whole file is sent."
        ) from error


def _read_plane(file: BinaryIO, selection: Selection) -> Dataset:
    # Each file would repeat the notes of the first.
    own = replace(selection, stack=None, is_image=False, notes=[], companions={}, largest=math.inf)
    plane = read(file, own)
    selection.notes.extend(note for note in own.notes if note not in selection.notes)
    return plane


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
    is_image = {"Y", "X"} <= set(meta.axes or "") and not is_complex
    holds |= dict.fromkeys(["zarr", "zarr3", "nifti", "dicom"], is_image)
    holds["mrc"] = is_image and "C" not in (meta.axes or "")
    if (extension := _EXTENSIONS.get(source, source)) in WRITERS and holds.get(source, True):
        return extension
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
