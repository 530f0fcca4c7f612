"""JPEG. It is written at high quality and with full-size colour, so that little is lost again."""

from typing import BinaryIO

from PIL.JpegImagePlugin import JpegImageFile

from app.formats import picture
from app.formats.format import Reader, Remarks, Selection, Writer, begins, describe
from worker.dataset import Dataset

_LONGEST_COMMENT = 65_000


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with JpegImageFile(file) as image:
        return picture.read_upright(image, selection, "jpeg")


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    comment = describe(dataset.meta, _LONGEST_COMMENT)
    return picture.save(
        file, dataset, "JPEG", keeps_alpha=False, quality=95, subsampling=0, comment=comment
    )


READER = Reader("JPEG", begins(b"\xff\xd8\xff"), read)
WRITER = Writer("image/jpeg", write, sample_bytes=8)
