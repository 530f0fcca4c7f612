"""An OME-TIFF whose planes lie in several files of a folder.

The header's file names are only ever looked up among the members of the upload.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePosixPath
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from app.formats.format import FormatError, Selection
from app.formats.instruments.stacks import assemble, choose_scene
from app.formats.tiff import READER, ome
from app.formats.tiff.reading import ome_steps
from app.formats.xml import parse
from worker.dataset import Dataset
from worker.raw import Spool

_ORDER = "TCZ"


def read(
    names: Sequence[str], unpack: Callable[[str], BinaryIO], selection: Selection
) -> Dataset | None:
    """None, unless the files' header spreads an image over several of them."""
    tiffs = [name for name in names if name.lower().endswith((".ome.tif", ".ome.tiff"))]
    companion = next((name for name in names if name.lower().endswith(".companion.ome")), None)
    if not tiffs:
        return None
    xml = unpack(companion).read().decode() if companion else _header(unpack(tiffs[0]))
    images = parse(xml).findall("{*}Image") if xml else []
    if not any(len(ome.files_of(image)) > 1 for image in images):
        return None
    listing = [(image.get("Name", ""), _shape(image)) for image in images]
    index = choose_scene(listing, selection)
    members, shape = {PurePosixPath(name).name: name for name in tiffs}, listing[index][1]
    array: Any = None
    selection.admit(shape[:3], bool)
    is_read = np.zeros(shape[:3], bool)
    for name, runs in _runs(images[index]).items():
        if name not in members:
            raise FormatError(f"its header names {name!r:.80}, which is not in the folder.")
        with _plain(unpack(members[name])) as tiff:
            for page, place in _places(images[index], runs, len(tiff.pages)):
                if array is None:
                    dtype = np.dtype(tiff.pages.first.dtype)
                    streams = selection.admit(shape, dtype, can_stream=True)
                    array = (Spool if streams else np.empty)(shape, dtype)
                if tiff.pages[page].shape != shape[3:]:
                    raise FormatError(f"{name!r:.80} has no grey planes of shape {shape[3:]}.")
                box = *(slice(n, n + 1) for n in place), slice(None), slice(None)
                array[box], is_read[place] = tiff.pages[page].asarray()[None, None, None], True
    if not is_read.all():
        raise FormatError(f"{np.count_nonzero(~is_read)} of its {is_read.size} planes are absent.")
    facts, (steps, unit) = ome.read_facts(xml, index), ome_steps(xml, index)
    steps["T"] = facts.pop("time_step")
    return assemble(array, f"{_ORDER}YX", steps, unit, source_format="ome", **facts)


def _plain(file: BinaryIO) -> tifffile.TiffFile:
    return tifffile.TiffFile(file, name="upload.tif", is_ome=False, is_mmstack=False)


def _header(file: BinaryIO) -> str:
    if not READER.matches(file.read(8)):
        return ""
    file.seek(0)
    with _plain(file) as tiff:
        return tiff.pages.first.description if tiff.pages.first.is_ome else ""


def _shape(image: Element) -> tuple[int, ...]:
    pixels = ome.pixels_of(image)
    return tuple(int(pixels.get(f"Size{axis}", 1)) for axis in f"{_ORDER}YX")


def _runs(image: Element) -> dict[str, list[Element]]:
    """For each file, the elements that say where a run of its pages belongs."""
    runs: dict[str, list[Element]] = {}
    for run in ome.pixels_of(image).iterfind("{*}TiffData"):
        for uuid in run.iterfind("{*}UUID"):
            name = uuid.get("FileName", "").replace("\\", "/")
            runs.setdefault(PurePosixPath(name).name, []).append(run)
    return runs


def _places(image: Element, runs: list[Element], pages: int) -> Iterator[tuple[int, Any]]:
    """The number of each page, with its time, channel and depth."""
    order = ome.pixels_of(image).get("DimensionOrder", "XYCZT")[:1:-1]
    sizes = [_shape(image)[_ORDER.index(axis)] for axis in order]
    for run in runs:
        first = np.ravel_multi_index([int(run.get(f"First{axis}", 0)) for axis in order], sizes)
        for n in range(int(run.get("PlaneCount", 1 if "IFD" in run.attrib else pages))):
            place = dict(zip(order, np.unravel_index(first + n, sizes), strict=True))
            yield int(run.get("IFD", 0)) + n, tuple(int(place[axis]) for axis in _ORDER)
