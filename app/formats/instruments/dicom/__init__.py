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
from app.formats.format import FormatError, Reader, Selection
from app.formats.instruments.dicom.planes import (
    Plane,
    directions,
    frame_count,
    has_type,
    is_colour,
    planes_of,
    stated,
)
from app.formats.instruments.stacks import assemble, choose_scene, even_step
from worker.dataset import Dataset

# Planes count as evenly spaced if their gaps agree this well.
_EVEN = 0.02
# Their direction cosines agree this well if they are parallel.
_PARALLEL = 0.01
_DAY = 86400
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
        numbered = sorted(series.values(), key=lambda own: int(own[0].get("SeriesNumber") or 0))
        listed = [stack for own in numbered for stack in _parallel(own, selection)]
        images = listed[choose_scene([("", _shape(own)) for own in listed], selection)]
        return _stack(images, selection)


def _parallel(images: list[Any], selection: Selection) -> list[list[Any]]:
    """The images of a series, by the way they face, without the views for aiming the scan."""
    scans = [image for image in images if not has_type(image, "LOCALIZER")] or images
    if others := len(images) - len(scans):
        selection.note("files_passed_over", f"{others} localiser image(s) were left out.")
    stacks: list[tuple[Any, list[Any]]] = []
    for image in scans:
        facing = np.zeros((3, 3)) if (own := directions(image)) is None else own
        alike = (stack for first, stack in stacks if np.allclose(first, facing, atol=_PARALLEL))
        if (stack := next(alike, None)) is None:
            stacks.append((facing, stack := []))
        stack.append(image)
    return [stack for _, stack in stacks]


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
    return (sum(map(frame_count, images)), images[0].Rows, images[0].Columns)


def _stack(images: list[Any], selection: Selection) -> Dataset:
    order = ("TemporalPositionIdentifier", "InstanceNumber")
    images = sorted(images, key=lambda image: [int(image.get(name) or 0) for name in order])
    first, samples = images[0], "S" * is_colour(images[0])
    selection.admit((*_shape(images), 3 if samples else 1), np.float32)
    planes = [plane for image in images for plane in planes_of(image)]
    if first.PhotometricInterpretation == "MONOCHROME1":
        selection.note("not_applied", "the file shows low values as white. The values were kept.")
    spacing = stated(first, 0, "PixelSpacing") or first.get("ImagerPixelSpacing") or (0, 0)
    steps = {"Y": float(spacing[0]), "X": float(spacing[1])}
    if (axes := directions(first)) is None or any(plane.place is None for plane in planes):
        steps["T"] = float(first.get("FrameTime") or 0) / 1000
        steps["Z"] = float(first.get("SpacingBetweenSlices") or 0)
        array, letters = np.stack([p.values for p in planes]), "ZT"["FrameTime" in first] + "YX"
        return assemble(array, letters + samples, steps, "mm", source_format="dicom")

    (along, down, normal), places = axes, np.array([plane.place for plane in planes])
    levels = np.round(places @ normal, 3)
    heights, counts = np.unique(levels, return_counts=True)
    if len(set(counts)) > 1:
        raise FormatError("its planes were not all taken equally often. Export one time point.")
    grid = np.argsort(levels, kind="stable").reshape(len(heights), -1).T
    rise = (places[grid[0, -1]] - places[grid[0, 0]]) / max(len(heights) - 1, 1)
    steps["Z"] = float(rise @ normal)
    if len(heights) > 2 and np.ptp(np.diff(heights)) > _EVEN * steps["Z"]:
        selection.note("not_applied", "its planes are unevenly spaced, and were taken as even.")
    if len(grid) > 1:
        steps["T"] = _time_step(first, [planes[index] for index in grid[:, 0]], selection)
        if has_type(first, "MOSAIC") or len({planes[index].time for index in grid[0]}) > 1:
            selection.note("not_kept", "the times of the planes within a volume are not kept.")
    rise = rise if len(heights) > 1 else normal * float(stated(first, 0, "SliceThickness") or 1)
    columns = [along * (steps["X"] or 1), down * (steps["Y"] or 1), rise, places[grid[0, 0]]]
    # DICOM's axes point left and back, and those of NIfTI right and forward.
    affine = np.vstack([np.transpose(columns) * [[-1], [-1], [1]], [0, 0, 0, 1]])
    array = np.stack([planes[index].values for index in grid.ravel()])
    return assemble(
        array.reshape(*grid.shape, *array.shape[1:]),
        "TZYX" + samples,
        steps,
        "mm",
        affine=affine.ravel().tolist(),
        affine_codes=_SCANNER_COORDINATES,
        source_format="dicom",
    )


def _time_step(image: Any, repeats: list[Plane], selection: Selection) -> float:
    """From the times of one plane's `repeats`, or else the scanner's time of repetition."""
    times = [plane.time for plane in repeats]
    if None not in times and len(set(times)) == len(times):
        return even_step(np.diff(np.array(times)) % _DAY, selection)
    is_timed = "TemporalPositionIdentifier" in image or has_type(image, "MOSAIC")
    return float(stated(image, 0, "RepetitionTime") or 0) / 1000 * is_timed


READER = Reader("DICOM", matches, read, keyed=True)
