"""TIFF, plain or in the ImageJ and OME dialects. Axes and voxel size go out as they came in."""

import json
import re
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from app.formats import ome, picture
from app.formats.format import (
    FormatError,
    Reader,
    Remarks,
    Selection,
    Writer,
    begins,
    calibrated,
    is_plausible,
)
from worker.dataset import AXES, MICROMETRES, SPATIAL_AXES, Array, Dataset, Metadata

_RESOLUTION_UNITS = {"inch": RESUNIT.INCH, "cm": RESUNIT.CENTIMETER}
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_OME_TYPES = (*_IMAGEJ_TYPES, "int8", "int32", "uint32", "float64")

_COLOURED = (PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.YCBCR)
_JPEG = (6, 7, 33007, 34892)

Steps = tuple[dict[str, float], str | None]


def read(file: BinaryIO, selection: Selection) -> Dataset:
    # An OME header can name other files, and an upload has no business with any.
    with tifffile.TiffFile(file, name="upload.tif", _multifile=False) as tiff:
        index = _choose_series(tiff, selection.key)
        series = tiff.series[index]
        selection.admit(series.shape, series.dtype)
        _require_whole(tiff, series)
        page = series.keyframe
        array, axes = _as_intensities(series.asarray(), series.axes, page, selection)
        array = _as_declared(array, page, tiff.imagej_metadata or {}, selection)
        steps, unit = _read_steps(tiff, index, page)
        only_looks_coloured = (tiff.shaped_metadata or [{}])[0].get("colour") is False
        profile = picture.encoded_profile(page.iccprofile)
        optics = ome.read_optics(tiff.ome_metadata, index) if tiff.ome_metadata else None
        dialect = series.kind if series.kind in ("imagej", "ome") else "tiff"
    # Samples are the channels, unless the file has both.
    letters = "".join(
        a if a in AXES else "C" if a == "S" and "C" not in axes else "?" for a in axes
    )
    has_samples = "S" in axes and "C" not in axes
    alphas = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    meta = Metadata(
        axes=letters,
        colour=has_samples and page.photometric in _COLOURED and not only_looks_coloured,
        alpha=has_samples and any(sample in alphas for sample in page.extrasamples[-1:]),
        voxel_size={a: step for a, step in steps.items() if a in axes and is_plausible(step)},
        unit=unit,
        source_format=dialect,
        optics=optics,
        icc_profile=profile,
    )
    return Dataset(array, meta)


def _choose_series(tiff: tifffile.TiffFile, key: str | int | None) -> int:
    for index, series in enumerate(tiff.series):
        if key in (index, series.name or index) or (key is None and len(tiff.series) == 1):
            return index
    if key is None and tiff.series and all(s.keyframe.is_reduced for s in tiff.series[1:]):
        return 0
    if not tiff.series:
        raise EOFError("it holds no image")
    images = ", ".join(f"{index}: {series.shape}" for index, series in enumerate(tiff.series[:20]))
    message = f"choose one of its images with the read option 'key'. They are {images}."
    raise FormatError(message, code="invalid_read_option")


def _require_whole(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> None:
    """Refuse a cut file, of which tifffile would return the part that is left, or zeros."""
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    dialect_lost = series.kind == "generic" and (tiff.is_shaped or tiff.is_ome or promised > 1)
    if dialect_lost or any(page is None for page in series.pages):
        raise EOFError("it has fewer planes than its header states")
    handle = tiff.filehandle
    handle.seek(tiff.pages.next_page_offset or 0)
    if any(handle.read(tiff.tiff.offsetsize)):
        raise EOFError("its last page points to one that is not there")


def _as_intensities(
    array: Array, axes: str, page: tifffile.TiffPage, selection: Selection
) -> tuple[Array, str]:
    """Undo the encodings in which a stored number is not the brightness."""
    if page.photometric == PHOTOMETRIC.MINISWHITE and array.dtype.kind == "u":
        return (2**page.bitspersample - 1) - array, axes
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        # Signed samples are mirrored about -1/2. Floats run from 0 to 1.
        return (1 - array if array.dtype.kind == "f" else ~array), axes
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG:
        raise FormatError("its colours are stored as YCbCr without JPEG. Save it as RGB.")
    # ImageJ uses a palette as a way to display measurements, which stay the data.
    if page.photometric == PHOTOMETRIC.PALETTE and not page.is_imagej and page.colormap is not None:
        selection.admit((*array.shape, 3), page.colormap.dtype)
        return page.colormap.T[array], axes + "S"
    return array, axes


def _as_declared(
    array: Array, page: tifffile.TiffPage, imagej: dict[str, Any], selection: Selection
) -> Array:
    """Apply GDAL's no-data value and ImageJ's straight line, which is also how it stores signs."""
    unheeded = {
        "orientation": page.tags.valueof("Orientation", 1) != 1,
        "calibration curve": imagej.get("cf", 0) != 0 and "c0" in imagej,
        "CMYK colour model": page.photometric == PHOTOMETRIC.SEPARATED,
    }
    for name in (name for name, present in unheeded.items() if present):
        selection.note("not_applied", f"the file's {name} was not applied, and is not kept.")
    nodata = page.tags.valueof("GDAL_NODATA")
    line = (imagej.get("c1", 1), imagej.get("c0", 0)) if imagej.get("cf") == 0 else ()
    return calibrated(array, float(nodata) if nodata else None, *map(float, line))


def _read_steps(tiff: tifffile.TiffFile, index: int, page: tifffile.TiffPage) -> Steps:
    if tiff.ome_metadata:
        images = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (images[index] if isinstance(images, list) else images)["Pixels"]
        sizes = {axis: pixels.get(f"PhysicalSize{axis}") for axis in SPATIAL_AXES}
        units = {axis: str(pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in sizes}
        return _in_one_unit({axis: float(size) for axis, size in sizes.items() if size}, units)
    notes = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    stated = (name for name, code in _RESOLUTION_UNITS.items() if code == page.resolutionunit)
    unit = notes.get("unit") or (next(stated, None) if "XResolution" in page.tags else None)
    steps = {}
    if unit or page.resolution != (1, 1):
        steps = {axis: 1 / n for axis, n in zip("XY", page.resolution, strict=True) if n}
    if isinstance(notes.get("spacing"), int | float):
        steps["Z"] = notes["spacing"]
    if not unit:
        return steps, None
    units = {axis: _unescape(str(notes.get(f"{axis.lower()}unit", unit))) for axis in SPATIAL_AXES}
    return _in_one_unit(steps, units)


def _in_one_unit(steps: dict[str, float], units: dict[str, str]) -> Steps:
    """Convert to the unit of X. A step in an unknown other unit is dropped."""
    unit, converted = units["X"], {}
    for axis, step in steps.items():
        if units[axis] == unit:
            converted[axis] = step
        elif units[axis] in MICROMETRES and unit in MICROMETRES:
            converted[axis] = step * MICROMETRES[units[axis]] / MICROMETRES[unit]
    return converted, unit if converted else None


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    array, meta = dataset.array, dataset.meta
    if not array.size:
        raise FormatError(f"TIFF cannot hold an empty array of shape {array.shape}. Ask for npy.")
    remarks: Remarks = {}
    if meta.is_rounded:
        array, remarks = picture.rounded(array, meta, np.uint16)
    axes, options = _sample_layout(array, meta)
    options["iccprofile"] = picture.profile_of(meta)
    notes: dict[str, Any] = {"axes": axes} if axes else {}
    steps = meta.voxel_size
    # Each dialect holds only some types and orders. Plain TIFF with a JSON description holds all.
    if meta.source_format == "ome" and array.dtype.name in _OME_TYPES and _has_planes(axes):
        options["ome"] = True
        for axis, step in steps.items():
            notes |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": meta.unit or "µm"}
    else:
        options["imagej"] = meta.source_format == "imagej" and _suits_imagej(array, axes)
        if "X" in steps and "Y" in steps:
            options["resolution"] = (1 / steps["X"], 1 / steps["Y"])
            options["resolutionunit"] = _RESOLUTION_UNITS.get(meta.unit or "", RESUNIT.NONE)
        if "Z" in steps:
            notes["spacing"] = steps["Z"]
        if options.get("photometric") == "rgb" and not meta.colour:
            notes["colour"] = False
        if meta.unit:
            notes["unit"] = _escape(meta.unit)
    if meta.provenance:
        field = (
            "Description" if options.get("ome") else "Info" if options.get("imagej") else "recon"
        )
        notes[field] = meta.provenance if field == "recon" else json.dumps(meta.provenance)
        options["software"] = f"recon {meta.provenance.get('solver', '')}".strip()
    samples = array.view(np.uint8) if array.dtype == bool else array
    # A temporary file has a number for a name, which tifffile would take for a path.
    tifffile.imwrite(
        tifffile.FileHandle(file, "wb", name="array.tif"), samples, metadata=notes, **options
    )
    return remarks


def _sample_layout(array: Array, meta: Metadata) -> tuple[str, dict[str, Any]]:
    """The axes as TIFF names them, and the options that say which channels make up a pixel.

    Left to itself, tifffile takes any three planes for red, green and blue.
    """
    axes = meta.axes or ""
    if array.ndim == 1:
        return axes, {}
    channels = array.shape[axes.index("C")] if "C" in axes else 1
    interleaved = axes.endswith("YXC")
    planar = axes.endswith("CYX") and (meta.colour or meta.alpha)
    if channels == 1 or not (interleaved or planar):
        return axes, {"photometric": "minisblack"}
    rgb = channels - meta.alpha == 3
    extras = ["unspecified"] * (channels - (3 if rgb else 1) - meta.alpha)
    return axes.replace("C", "S"), {
        "photometric": "rgb" if rgb else "minisblack",
        "planarconfig": "contig" if interleaved else "separate",
        "extrasamples": extras + ["unassalpha"] * meta.alpha,
    }


def _escape(unit: str) -> str:
    """Spell a unit such as µm as ImageJ does, since a TIFF description is ASCII."""
    return unit.encode("unicode_escape").decode().replace(r"\x", r"\u00")


def _unescape(unit: str) -> str:
    # Latin and Greek letters, and the angstrom sign.
    return re.sub(r"\\u(0[0-9a-fA-F]{3}|212[bB])", lambda code: chr(int(code[1], 16)), unit)


def _has_planes(axes: str) -> bool:
    return axes.endswith(("YX", "YXS"))


def _suits_imagej(array: Array, axes: str) -> bool:
    return array.dtype.name in _IMAGEJ_TYPES and re.fullmatch("T?Z?C?YX", axes) is not None


READER = Reader("TIFF", begins(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), read, keyed=True)
WRITER = Writer("image/tiff", write)
