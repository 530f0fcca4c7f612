"""XML from an upload."""

from xml.etree import ElementTree

from app.formats.format import FormatError


def parse(text: str) -> ElementTree.Element:
    """No format of ours declares entities, which could expand without end or name other files."""
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise FormatError("its XML declares a document type, which is never read. Save it again.")
    return ElementTree.fromstring(text)
