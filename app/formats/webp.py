"""WebP. It is written without loss."""

from typing import BinaryIO
from xml.sax.saxutils import escape

from PIL.WebPImagePlugin import WebPImageFile

from app.formats import picture
from app.formats.format import Reader, Remarks, Selection, Writer, describe
from worker.dataset import Dataset

_XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/">'
    "<dc:source>{}</dc:source></rdf:Description></rdf:RDF></x:xmpmeta>"
)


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
    text = escape(describe(dataset.meta))
    # Without loss, the quality is the effort spent on the size.
    return picture.save(
        file,
        dataset,
        "WEBP",
        keeps_alpha=True,
        lossless=True,
        quality=20,
        method=1,
        xmp=_XMP.format(text).encode(),
    )


READER = Reader("WebP", _matches, read)
WRITER = Writer("image/webp", write, sample_bytes=24)
