"""JPEG. It is written at high quality and with full-size colour, so that little is lost again."""

from typing import BinaryIO

from PIL.JpegImagePlugin import JpegImageFile

from app.formats import picture
from app.formats.format import Reader, Remarks, Selection, Writer, begins
from worker.dataset import Dataset


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with JpegImageFile(file) as image:
        return picture.read_upright(image, selection, "jpeg")


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    return picture.save(file, dataset, "JPEG", keeps_alpha=False, quality=95, subsampling=0)


READER = Reader("JPEG", begins(b"\xff\xd8\xff"), read)
WRITER = Writer("image/jpeg", write, sample_bytes=8)
