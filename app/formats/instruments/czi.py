"""Zeiss CZI, read only. The tiles of a mosaic are laid out as the file places them."""

from typing import Any, BinaryIO
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from app.formats.extras import library
from app.formats.format import FormatError, Reader, Selection, begins, on_disk
from app.formats.instruments.stacks import assemble, choose_scene
from app.formats.optics import stated_optics
from app.formats.xml import parse
from worker.dataset import Array, Dataset

_JPEG, _LZW, _ZSTD, _ZSTD_WITH_HEADER = 1, 2, 5, 6
_COLOURS = ("red", "green", "blue")


def read(file: BinaryIO, selection: Selection) -> Dataset:
    # A file can name others as its further parts, and an upload has no business with any.
    czifile = library("czifile", "reading CZI")
    with on_disk(file) as own, czifile.CziFile(own, multifile=False) as czi:
        # The other blocks are reduced copies.
        blocks = [
            block for block in czi.filtered_subblock_directory if block.shape == block.stored_shape
        ]
        if any(block.file_part for block in blocks):
            raise FormatError("it is one of several parts. Save the image as a single file.")
        axes, scenes = czi.axes, dict[int, list[Any]]()
        for block in blocks:
            scenes.setdefault(block.start[axes.index("S")] if "S" in axes else 0, []).append(block)
        listed = [scenes[number] for number in sorted(scenes)]
        sizes = [tuple(n for n in _extent(scene)[1] if n > 1) for scene in listed]
        chosen = listed[choose_scene([("", size) for size in sizes], selection)]
        corner, shape = _extent(chosen)
        selection.admit(shape, czi.dtype)
        array = np.zeros(shape, czi.dtype)
        for block in chosen:
            start = np.subtract(block.start, corner)
            array[tuple(map(slice, start, start + block.shape))] = _pixels(block)
        root = parse(czi.metadata() or "<none/>")
    distances = root.iterfind(".//Scaling/Items/Distance")
    steps = {
        distance.get("Id", ""): 1e6 * (_number(distance, "Value") or 0) for distance in distances
    }
    steps["T"] = _number(root, ".//Information/Image/Dimensions/T//Interval/Increment") or 0
    letters = axes.replace("S", "?").replace("0", "S")
    facts = _channels(root)
    if "C" in axes and len({block.shape[-1] for block in chosen}) > 1:
        channel = axes.index("C")
        counts = dict(sorted((b.start[channel] - corner[channel], b.shape[-1]) for b in chosen))
        array, facts = _grey_beside_colour(array, channel, counts, facts["channel_names"])
        letters = letters[:-1]
    return assemble(array, letters, steps, "µm", source_format="czi", **facts)


def _grey_beside_colour(
    array: Array, axis: int, counts: dict[int, int], names: list[str]
) -> tuple[Array, dict[str, Any]]:
    """One channel for each sample that is there. `counts` has how many each channel has."""
    pairs = [(channel, n) for channel, count in counts.items() for n in range(min(count, 3))]
    labels = [
        f"{names[channel]} {_COLOURS[n] * (counts[channel] > 1)}".strip()
        for channel, n in pairs
        if channel < len(names) and names[channel]
    ]
    planes = [array[..., n].take(channel, axis) for channel, n in pairs]
    return np.stack(planes, axis), {"channel_names": labels}


def _extent(blocks: list[Any]) -> tuple[Array, list[int]]:
    starts = np.array([block.start for block in blocks])
    ends = starts + [block.shape for block in blocks]
    return starts.min(axis=0), (ends.max(axis=0) - starts.min(axis=0)).tolist()


def _pixels(block: Any) -> Array:
    """The library lacks Zstandard, fails on LZW, and swaps the colours of JPEG."""
    if block.compression not in (_JPEG, _LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(block.data_segment().data(resize=False))
    packed = block.data_segment().data(raw=True)
    if block.compression == _JPEG:
        return imagecodecs.jpeg8_decode(packed).reshape(block.shape)
    header = packed[: packed[0]] if block.compression == _ZSTD_WITH_HEADER else b""
    dtype = np.dtype(block.dtype).base
    size = int(np.prod(block.shape)) * dtype.itemsize
    unpack: Any = imagecodecs.lzw_decode if block.compression == _LZW else imagecodecs.zstd_decode
    plain = np.frombuffer(unpack(packed[len(header) :], out=size), np.uint8)
    if header[1:] == b"\1\1":
        # All the low bytes come first, and then all the high ones.
        plain = plain.reshape(2, -1).T.ravel()
    pixels = plain.view(dtype).reshape(block.shape)
    return pixels[..., [2, 1, 0, 3][: pixels.shape[-1]]] if pixels.shape[-1] > 1 else pixels


def _channels(root: Element) -> dict[str, Any]:
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    objective = ".//Information/Instrument/Objectives/Objective"
    optics = stated_optics(
        mode=" ".join(channel.findtext("AcquisitionMode", "") for channel in channels),
        aperture=_number(root, f"{objective}/LensNA"),
        index=_number(root, ".//Information/Image/ObjectiveSettings/RefractiveIndex"),
        immersion=root.findtext(f"{objective}/Immersion", ""),
        emission=[_number(channel, "EmissionWavelength") for channel in channels],
        excitation=[_number(channel, "ExcitationWavelength") for channel in channels],
        pinhole=_number(channels[0], "PinholeSizeAiry") if channels else None,
    )
    colours = [channel.findtext("Color", "")[-6:].lower() for channel in channels]
    return {
        "channel_names": [channel.get("Name") for channel in channels],
        "channel_colours": [colour and f"#{colour}" for colour in colours],
        "optics": optics,
    }


def _number(element: Element, path: str) -> float | None:
    try:
        return float(element.findtext(path, ""))
    except ValueError:
        return None


READER = Reader("CZI", begins(b"ZISRAWFILE"), read, keyed=True)
