"""TIFF: plain, GeoTIFF, and the ImageJ and OME dialects. What came in with it goes out again."""

from app.formats.format import Reader, Writer, begins
from app.formats.tiff.reading import read
from app.formats.tiff.writing import write, write_ome

READER = Reader("TIFF", begins(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), read, keyed=True)
WRITER = Writer("image/tiff", write, streams=True)
OME_WRITER = Writer("image/tiff", write_ome, streams=True)
