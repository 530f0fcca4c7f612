"""JPEG, read only: a restored image should not be compressed with loss again."""

from typing import BinaryIO

import numpy as np
from PIL import ImageOps
from PIL.JpegImagePlugin import JpegImageFile

from app.formats.format import Reader, Selection, begins
from worker.dataset import Dataset, Metadata


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with JpegImageFile(file) as image:
        selection.admit((image.height, image.width, len(image.getbands())), np.uint8)
        # Cameras store the sensor's rows and a note on how to turn them. Viewers obey the note.
        upright = ImageOps.exif_transpose(image)
    colour = upright.mode != "L"
    array = np.asarray(upright.convert("RGB") if colour else upright)
    meta = Metadata(axes="YXC" if colour else "YX", colour=colour, source_format="jpeg")
    return Dataset(array, meta)


READER = Reader("JPEG", begins(b"\xff\xd8\xff"), read)
