"""The planes in one DICOM file, each with its values, its place and its time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from app.formats.extras import library
from app.formats.format import FormatError, calibrated
from app.formats.instruments.dicom import codecs
from worker.dataset import Array

_SIEMENS_MOSAIC_COUNT = (0x0019, 0x100A)


class Plane(NamedTuple):
    """`place` is that of the first pixel in millimetres, and `time` is in seconds of the day."""

    values: Array
    place: Array | None
    time: float | None


def frame_count(image: Any) -> int:
    return int(image.get("NumberOfFrames") or 1)


def is_colour(image: Any) -> bool:
    return image.get("SamplesPerPixel", 1) > 1 or image.PhotometricInterpretation == "PALETTE COLOR"


def has_type(image: Any, word: str) -> bool:
    return word in (image.get("ImageType") or ())


def directions(image: Any) -> Array | None:
    """Unit vectors along a row, down a column, and across the plane."""
    if not (cosines := stated(image, 0, "ImageOrientationPatient")):
        return None
    along, down = np.reshape(cosines, (2, 3)).astype(float)
    return np.array([along, down, np.cross(along, down)])


def stated(image: Any, frame: int, name: str) -> Any:
    """An attribute, which an enhanced file keeps in a group for that frame or for all of them."""
    own = image.get("PerFrameFunctionalGroupsSequence") or []
    for group in (*own[frame : frame + 1], *(image.get("SharedFunctionalGroupsSequence") or [])):
        for element in group:
            if element.VR == "SQ" and element.value and name in element.value[0]:
                return element.value[0].get(name)
    return image.get(name)


def planes_of(image: Any) -> Iterator[Plane]:
    axes = directions(image)
    for frame, values in enumerate(_values(image)):
        position, time = stated(image, frame, "ImagePositionPatient"), _time(image, frame)
        if axes is None or not position:
            yield Plane(values, None, time)
        elif has_type(image, "MOSAIC"):
            yield from _tiles(image, Plane(values, np.array(position, float), time), axes)
        else:
            # A dose grid lists the heights of its frames.
            heights = np.ravel(image.get("GridFrameOffsetVector") or 0).astype(float)
            rise = heights[frame] - heights[0] if len(heights) > 1 else 0
            yield Plane(values, np.array(position, float) + rise * axes[2], time)


def _values(image: Any) -> Iterator[Array]:
    """Each frame, in the units that the file states."""
    codecs.install(pixels := library("pydicom.pixels", "reading DICOM"))
    stored = image.pixel_array
    if image.PhotometricInterpretation == "PALETTE COLOR":
        stored = pixels.apply_color_lut(stored, image)[..., :3]
    elif "ModalityLUTSequence" in image:
        stored = pixels.apply_modality_lut(stored, image)
    shape = frame_count(image), image.Rows, image.Columns, *[-1] * is_colour(image)
    for frame, samples in enumerate(stored.reshape(shape)):
        slope = image.get("DoseGridScaling") or stated(image, frame, "RescaleSlope") or 1
        intercept = stated(image, frame, "RescaleIntercept") or 0
        yield calibrated(samples, None, float(slope), float(intercept))


def _time(image: Any, frame: int) -> float | None:
    """Only differences between these leave the reader."""
    text = str(stated(image, frame, "FrameAcquisitionDateTime") or "")[8:]
    text = (text or str(image.get("AcquisitionTime") or "")).replace(":", "")
    try:
        return 3600 * int(text[:2]) + 60 * int(text[2:4]) + float(text[4:13])
    except ValueError:
        return None


def _tiles(image: Any, mosaic: Plane, axes: Array) -> Iterator[Plane]:
    """Siemens lays the planes of a volume side by side, and places the whole about its centre."""
    private = library("nibabel.nicom.csareader", "reading a DICOM mosaic")
    notes = private.get_csa_header(image)
    count, normal = (
        (private.get_n_mosaic(notes), private.get_slice_normal(notes)) if notes else (None, None)
    )
    if not (count := count or getattr(image.get(_SIEMENS_MOSAIC_COUNT), "value", None)):
        raise FormatError("it is a mosaic that does not say how many planes it has. Export them.")
    count = int.from_bytes(count, "little") if isinstance(count, bytes) else int(count)
    side = math.isqrt(count - 1) + 1
    rows, columns = image.Rows // side, image.Columns // side
    tiles = mosaic.values[: side * rows, : side * columns].reshape(side, rows, side, columns)
    margins = np.subtract((image.Rows, image.Columns), (rows, columns)) / 2
    corner = mosaic.place + (margins * np.array(image.PixelSpacing, float)) @ axes[1::-1]
    gap = float(image.get("SpacingBetweenSlices") or image.get("SliceThickness") or 1)
    rise = gap * axes[2] * (1 if normal is None else np.sign(normal @ axes[2]))
    for n in range(count):
        yield Plane(tiles[n // side, :, n % side], corner + n * rise, mosaic.time)
