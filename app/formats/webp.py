"""WebP. It is written without loss."""

from typing import BinaryIO

from PIL.WebPImagePlugin import WebPImageFile

from app.formats import picture
from app.formats.format import Reader, Remarks, Selection, Writer
from worker.dataset import Dataset


def _matches(head: bytes) -> bool:
    return head.startswith(b"RIFF") and head[8:12] == b"WEBP"


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with WebPImageFile(file) as image:
        if image.n_frames > 1:
            selection.note(
                "not_applied", f"only the first of its {image.n_frames} frames was read."
            )
        return picture.read_upright(image, selection, "webp")


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    if not dataset.meta.colour:
        # WebP stores grey as colour, which a grey profile does not describe.
        dataset = dataset.described(icc_profile=None)
    # Without loss, the quality is the effort spent on the size.
    return picture.save(
        file, dataset, "WEBP", keeps_alpha=True, lossless=True, quality=20, method=1
    )


READER = Reader("WebP", _matches, read)
WRITER = Writer("image/webp", write, sample_bytes=24)
