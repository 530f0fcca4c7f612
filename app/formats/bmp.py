"""Windows bitmaps, read only."""

from typing import BinaryIO

import numpy as np
from PIL.BmpImagePlugin import BmpImageFile

from app.formats.format import Reader, Selection
from worker.dataset import Dataset, Metadata

_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)


def _matches(head: bytes) -> bool:
    return head.startswith(b"BM") and int.from_bytes(head[14:18], "little") in _HEADER_SIZES


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with BmpImageFile(file) as image:
        mode = {"1": "L", "L": "L", "RGBA": "RGBA"}.get(image.mode, "RGB")
        selection.admit((image.height, image.width, len(mode)), np.uint8)
        array = np.asarray(image.convert(mode))
    colour = mode != "L"
    axes = "YXC" if colour else "YX"
    return Dataset(
        array, Metadata(axes=axes, colour=colour, alpha="A" in mode, source_format="bmp")
    )


READER = Reader("BMP", _matches, read)
