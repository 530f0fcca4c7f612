"""PNG, through imagecodecs: Pillow silently cuts 16-bit colour to 8 bits."""

import struct
import zlib
from typing import BinaryIO

import imagecodecs
import numpy as np

from app.formats.format import FormatError, Reader, Remarks, Selection, Writer, begins, describe
from worker.dataset import Array, Dataset, Metadata

# By the colour type in the header. A palette decodes to RGB, or to RGBA.
_CHANNELS = {0: 1, 2: 3, 3: 4, 4: 2, 6: 4}
_END_OF_HEADER = 33


def read(file: BinaryIO, selection: Selection) -> Dataset:
    content = file.read()
    width, height, depth, colour_type = struct.unpack_from(">IIBB", content, offset=16)
    selection.admit((height, width, _CHANNELS[colour_type]), np.uint16 if depth > 8 else np.uint8)
    if b"IEND" not in content:
        raise EOFError("it has no end marker")
    array = imagecodecs.png_decode(content)
    if array.ndim == 2:
        return Dataset(array, Metadata(axes="YX", source_format="png"))
    alpha = array.shape[-1] in (2, 4)
    return Dataset(array, Metadata(axes="YXC", colour=True, alpha=alpha, source_format="png"))


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    """Round to the source's 8- or 16-bit range. Data that had no such range are stretched."""
    picture = _as_picture(dataset)
    if dataset.meta.source_dtype in ("uint8", "uint16"):
        dtype = np.dtype(dataset.meta.source_dtype)
        black, white = 0.0, float(np.iinfo(dtype).max)
    else:
        dtype = np.dtype(np.uint16)
        finite = picture[np.isfinite(picture)]
        black, white = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    top = np.iinfo(dtype).max
    levels = np.rint((picture.astype(np.float64) - black) / (white - black or 1.0) * top)
    clipped = ~((levels >= 0) & (levels <= top))
    pixels = np.nan_to_num(levels).clip(0, top).astype(dtype, order="C")
    content, chunk = (
        imagecodecs.png_encode(pixels, level=3),
        b"tEXtrecon\0" + describe(dataset.meta).encode(),
    )
    text = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    file.writelines([content[:_END_OF_HEADER], text, content[_END_OF_HEADER:]])
    return {
        "X-Clipped-Pixels": str(np.count_nonzero(np.atleast_3d(clipped).any(axis=2))),
        "X-Value-Range": f"{black!r}, {white!r}",
    }


def _as_picture(dataset: Dataset) -> Array:
    """The array as rows, columns and, where there are several, channels."""
    array, axes = dataset.array, dataset.meta.axes or ""
    picture = np.moveaxis(array, axes.index("C"), -1) if "C" in axes else array[..., np.newaxis]
    *extent, channels = picture.shape
    if any(size > 1 for size in extent[:-2]) or channels > 4 or array.dtype.kind == "c":
        raise FormatError(
            f"PNG holds one real picture of up to four channels, and this is {array.dtype} of "
            f"shape {array.shape}. Ask for tif or npy."
        )
    picture = picture.reshape(-1, extent[-1] if extent else 1, channels)
    return picture[..., 0] if channels == 1 else picture


READER = Reader("PNG", begins(b"\x89PNG\r\n\x1a\n"), read)
WRITER = Writer("image/png", write)
