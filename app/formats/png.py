"""PNG, through imagecodecs: Pillow silently cuts 16-bit colour to 8 bits."""

import struct
import zlib
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngImageFile

from app.formats import picture
from app.formats.format import Reader, Remarks, Selection, Writer, begins, describe
from worker.dataset import Dataset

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
    file.seek(0)
    # Closing this image would close the file.
    image = PngImageFile(file)
    if image.n_frames > 1:
        selection.note("not_applied", f"only the first of its {image.n_frames} frames was read.")
    return picture.described(picture.upright(array, image), "png", image.info.get("icc_profile"))


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    pixels, remarks = picture.quantised(dataset, "PNG", np.uint16)
    content = imagecodecs.png_encode(pixels, level=3)
    chunks = [b"tEXtrecon\0" + describe(dataset.meta).encode()]
    if profile := picture.profile_of(dataset.meta):
        chunks.append(b"iCCPprofile\0\0" + zlib.compress(profile))
    file.write(content[:_END_OF_HEADER])
    for chunk in chunks:
        file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
    file.write(content[_END_OF_HEADER:])
    return remarks


READER = Reader("PNG", begins(b"\x89PNG\r\n\x1a\n"), read)
WRITER = Writer("image/png", write, sample_bytes=8)
