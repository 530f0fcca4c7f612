"""DICOM, read only: one file, or the files of a series.

Only samples and geometry leave this module. No text of a file reaches a message or a log, because
any of it may identify a patient.
"""

import contextlib
import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import IO, Any, BinaryIO

import numpy as np

from app.formats.extras import library
from app.formats.format import FormatError, Reader, Selection, calibrated
from app.formats.instruments.stacks import assemble, choose_scene
from worker.dataset import Array, Dataset

# Planes count as evenly spaced if their gaps agree this well.
_EVEN = 0.02
_SCANNER_COORDINATES = (1, 1)


def matches(head: bytes) -> bool:
    return head[128:132] == b"DICM"


def read(file: BinaryIO, selection: Selection) -> Dataset:
    return read_series([file], selection)


def read_series(files: Sequence[IO[bytes]], selection: Selection) -> Dataset:
    pydicom = library("pydicom", "reading DICOM")
    with _discreetly():
        series: dict[Any, list[Any]] = {}
        for file in files:
            if "Rows" in (image := pydicom.dcmread(file)):
                key = image.get("SeriesInstanceUID"), image.Rows, image.Columns
                series.setdefault(key, []).append(image)
        if not series:
            raise FormatError("it is DICOM, but holds no image.")
        listed = sorted(series.values(), key=lambda own: int(own[0].get("SeriesNumber") or 0))
        images = listed[choose_scene([("", _shape(own)) for own in listed], selection)]
        return _stack(images, selection)


@contextlib.contextmanager
def _discreetly() -> Iterator[None]:
    """The library quotes a file's values in its warnings, its log and its errors."""
    logging.getLogger("pydicom").handlers[:] = [logging.NullHandler()]
    logging.getLogger("pydicom").propagate = False
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FormatError, MemoryError):
        raise
    except (RuntimeError, NotImplementedError):
        message = (
            "its samples are compressed in a way that cannot be read here. Export it uncompressed."
        )
        raise FormatError(message) from None
    except Exception:
        raise FormatError("the DICOM file is truncated or damaged. Export it again.") from None


def _shape(images: list[Any]) -> tuple[int, ...]:
    frames = sum(int(image.get("NumberOfFrames") or 1) for image in images)
    return (frames, images[0].Rows, images[0].Columns)


def _stack(images: list[Any], selection: Selection) -> Dataset:
    first = images[0]
    is_colour = (
        first.get("SamplesPerPixel", 1) > 1 or first.PhotometricInterpretation == "PALETTE COLOR"
    )
    selection.admit((*_shape(images), 3 if is_colour else 1), np.float32)
    images = sorted(images, key=lambda image: int(image.get("InstanceNumber") or 0))
    frames = [(image, n) for image in images for n in range(int(image.get("NumberOfFrames") or 1))]
    planes = [plane for image in images for plane in _values(image, is_colour)]
    if first.PhotometricInterpretation == "MONOCHROME1":
        selection.note("not_applied", "the file shows low values as white. The values were kept.")
    spacing = _stated(first, 0, "PixelSpacing") or first.get("ImagerPixelSpacing") or (0, 0)
    steps = {"Y": float(spacing[0]), "X": float(spacing[1])}
    cosines = _stated(first, 0, "ImageOrientationPatient")
    positions = [_stated(image, n, "ImagePositionPatient") for image, n in frames]
    if not (cosines and all(positions)):
        is_film = "FrameTime" in first
        steps |= {
            "T": float(first.get("FrameTime") or 0) / 1000,
            "Z": float(first.get("SpacingBetweenSlices") or 0),
        }
        return assemble(
            np.stack(planes),
            "ZT"[is_film] + "YX" + "S" * is_colour,
            steps,
            "mm",
            source_format="dicom",
        )

    along, down = np.reshape(cosines, (2, 3)).astype(float)
    places, normal = np.array(positions, float), np.cross(along, down)
    order = np.argsort(np.round(places @ normal, 3), kind="stable")
    heights, counts = np.unique(np.round(places @ normal, 3), return_counts=True)
    if len(set(counts)) > 1:
        raise FormatError("its planes were not all taken equally often. Export one time point.")
    array = np.stack([planes[index] for index in order.reshape(len(heights), -1).T.ravel()])
    rise = (places[order[-1]] - places[order[0]]) / max(len(heights) - 1, 1)
    steps["Z"] = float(rise @ normal)
    if len(heights) > 2 and np.ptp(np.diff(heights)) > _EVEN * steps["Z"]:
        selection.note("not_applied", "its planes are unevenly spaced, and were taken as even.")
    rise = rise if len(heights) > 1 else normal * float(_stated(first, 0, "SliceThickness") or 1)
    columns = [along * (steps["X"] or 1), down * (steps["Y"] or 1), rise, places[order[0]]]
    # DICOM's axes point left and back, and those of NIfTI right and forward.
    affine = np.vstack([np.transpose(columns) * [[-1], [-1], [1]], [0, 0, 0, 1]])
    return assemble(
        array.reshape(counts[0], len(heights), *array.shape[1:]),
        "TZYX" + "S" * is_colour,
        steps,
        "mm",
        affine=affine.ravel().tolist(),
        affine_codes=_SCANNER_COORDINATES,
        source_format="dicom",
    )


def _values(image: Any, is_colour: bool) -> Sequence[Array]:
    """Each frame, in the units that the file states."""
    stored, count = image.pixel_array, int(image.get("NumberOfFrames") or 1)
    tables = library("pydicom.pixels", "reading DICOM")
    if image.PhotometricInterpretation == "PALETTE COLOR":
        stored = tables.apply_color_lut(stored, image)[..., :3]
    elif "ModalityLUTSequence" in image:
        stored = tables.apply_modality_lut(stored, image)
    frames = stored.reshape(count, image.Rows, image.Columns, *[-1] * is_colour)
    return [
        calibrated(
            frame,
            None,
            float(_stated(image, n, "RescaleSlope") or 1),
            float(_stated(image, n, "RescaleIntercept") or 0),
        )
        for n, frame in enumerate(frames)
    ]


def _stated(image: Any, frame: int, name: str) -> Any:
    """An attribute, which an enhanced file keeps in a group for that frame or for all of them."""
    own = image.get("PerFrameFunctionalGroupsSequence") or []
    for group in (*own[frame : frame + 1], *(image.get("SharedFunctionalGroupsSequence") or [])):
        for element in group:
            if element.VR == "SQ" and element.value and name in element.value[0]:
                return element.value[0].get(name)
    return image.get(name)


READER = Reader("DICOM", matches, read, keyed=True)
