"""Windows bitmaps."""

from typing import BinaryIO

import numpy as np
from PIL.BmpImagePlugin import BmpImageFile

from app.formats import picture
from app.formats.format import Reader, Remarks, Selection, Writer
from worker.dataset import Dataset

_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)


def _matches(head: bytes) -> bool:
    return head.startswith(b"BM") and int.from_bytes(head[14:18], "little") in _HEADER_SIZES


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with BmpImageFile(file) as image:
        mode = {"1": "L", "L": "L", "RGBA": "RGBA"}.get(image.mode, "RGB")
        selection.admit((image.height, image.width, len(mode)), np.uint8)
        array = np.asarray(image.convert(mode))
    return picture.described(array, "bmp", None)


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    return picture.save(file, dataset, "BMP", keeps_alpha=False)


READER = Reader("BMP", _matches, read)
WRITER = Writer("image/bmp", write, sample_bytes=8)
