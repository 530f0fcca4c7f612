"""Writes a TIFF in the dialect that the data came in, where that can hold them."""

import json
import math
import re
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import RESUNIT

from app.formats import geo, picture
from app.formats.format import FormatError, Remarks
from app.formats.instruments.stacks import in_order
from app.formats.tiff import imagej, ome
from app.formats.tiff.reading import FACTS, RESOLUTION_UNITS, UNPLACED
from worker.dataset import AXES, MICROMETRES, Array, Dataset, Metadata
from worker.lazy import Lazy, mapped
from worker.raw import write_raw

_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_OME_TYPES = (*_IMAGEJ_TYPES, "int8", "int32", "uint32", "float64")
_FROM_MICROSCOPES = ("ome", "czi", "nd2", "lif", "lsm", "zarr", "zarr3")
_LARGEST_CLASSIC = 2**32 - 2**25


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    array, meta = dataset.array, dataset.meta
    if not array.size:
        raise FormatError(f"TIFF cannot hold an empty array of shape {array.shape}. Ask for npy.")
    rounding = picture.Rounding(meta, np.uint16)
    if meta.is_rounded:
        array = mapped(rounding, rounding.dtype, array)
    axes, options = _sample_layout(array, meta)
    options["iccprofile"] = picture.profile_of(meta)
    notes: dict[str, Any] = {"axes": axes} if axes else {}
    dialect = _dialect(array, axes, meta)
    if dialect == "ome":
        options["ome"], field = True, "Description"
        notes |= ome.notes_for(meta)
        if meta.source_format not in _FROM_MICROSCOPES:
            _steps(meta, options)
    elif dialect == "imagej":
        options["imagej"], field = True, "Info"
        notes |= _steps(meta, options) | imagej.notes_for(meta, math.prod(array.shape[:-2]))
    else:
        options["ome"], field = False, "recon"
        notes |= _steps(meta, options)
        if facts := meta.model_dump(include=FACTS, exclude_defaults=True):
            notes["facts"] = facts
        if options.get("photometric") == "rgb" and not meta.colour:
            notes["colour"] = False
    if meta.geo_tags or (meta.wavelengths and "S" in axes):
        options["extratags"] = geo.extra_tags(array, meta)
    unplaced = meta.model_dump(include=UNPLACED, exclude_defaults=True)
    if dialect == "ome" and "S" in axes and not meta.colour:
        unplaced["colour"] = False
    if record := meta.provenance if dialect == "plain" else meta.provenance | unplaced:
        notes[field] = record if dialect == "plain" else json.dumps(record)
    if meta.provenance:
        options["software"] = f"recon {meta.provenance.get('solver', '')}".strip()
    samples = array.astype(np.uint8) if array.dtype == bool else array
    # A temporary file has a number for a name, which tifffile would take for a path.
    handle = tifffile.FileHandle(file, "wb", name="array.tif")
    if isinstance(samples, Lazy):
        options |= {"shape": samples.shape, "dtype": samples.dtype, "returnoffset": True}
        place = tifffile.imwrite(handle, metadata=notes, **options)
        assert place is not None
        write_raw(file, place[0], samples)
    else:
        tifffile.imwrite(handle, samples, metadata=notes, **options)
    return rounding.remarks() if meta.is_rounded else {}


def _dialect(array: Array, axes: str, meta: Metadata) -> str:
    """Each holds only some types and orders, but for plain TIFF with a description in JSON.

    Fiji reads a voxel size only from the other two.
    """
    is_sized = bool(meta.voxel_size and meta.unit) and not meta.is_for_print
    is_length = not meta.voxel_size or (meta.unit or "µm") in MICROMETRES
    suits_ome = array.dtype.name in _OME_TYPES and axes.endswith(("YX", "YXS"))
    suits_imagej = array.dtype.name in _IMAGEJ_TYPES and re.fullmatch("T?Z?C?YX", axes)
    if meta.source_format in _FROM_MICROSCOPES and suits_ome:
        return "ome"
    if meta.source_format == "imagej" and suits_imagej:
        return "imagej"
    # ImageJ states rows and columns together, and does not know BigTIFF.
    is_simple = {"Y", "X"} <= meta.voxel_size.keys() and array.nbytes < _LARGEST_CLASSIC
    if is_sized and suits_imagej and is_simple:
        return "imagej"
    return "ome" if is_sized and suits_ome and is_length else "plain"


def write_ome(file: BinaryIO, dataset: Dataset) -> Remarks:
    """OME holds no place on the ground, and wants rows and columns last, but for colours."""
    axes = dataset.meta.axes or ""
    is_ordered = axes.endswith("YXC" if dataset.meta.colour else "YX")
    if not is_ordered and {"Y", "X"} <= set(axes):
        array, axes = in_order(dataset, AXES, "OME-TIFF")
        dataset = Dataset(array, dataset.meta).described(axes=axes, colour=False, alpha=False)
    return write(file, dataset.described(source_format="ome", geo_tags=None))


def _steps(meta: Metadata, options: dict[str, Any]) -> dict[str, Any]:
    """Put the pixel size into the `options`, and return the notes that complete it."""
    steps, notes = meta.voxel_size, dict[str, Any]()
    if "X" in steps and "Y" in steps:
        options["resolution"] = (1 / steps["X"], 1 / steps["Y"])
        options["resolutionunit"] = RESOLUTION_UNITS.get(meta.unit or "", RESUNIT.NONE)
    if "Z" in steps:
        notes["spacing"] = steps["Z"]
    return notes | ({"unit": imagej.escape(meta.unit)} if meta.unit else {})


def _sample_layout(array: Array, meta: Metadata) -> tuple[str, dict[str, Any]]:
    """The axes as TIFF names them, and the options that say which channels make up a pixel.

    Left to itself, tifffile takes any three planes for red, green and blue.
    """
    axes = meta.axes or ""
    if array.ndim == 1:
        return axes, {}
    channels = array.shape[axes.index("C")] if "C" in axes else 1
    # GDAL sees the samples of the first page as bands, and no further page.
    has_bands = bool(meta.geo_tags or meta.wavelengths)
    interleaved = axes.endswith("YXC")
    planar = axes.endswith("CYX") and (meta.colour or meta.alpha or has_bands)
    if channels == 1 or not (interleaved or planar):
        return axes, {"photometric": "minisblack"}
    rgb = channels - meta.alpha == 3 and (meta.colour or not has_bands)
    extras = ["unspecified"] * (channels - (3 if rgb else 1) - meta.alpha)
    return axes.replace("C", "S"), {
        "photometric": "rgb" if rgb else "minisblack",
        "planarconfig": "contig" if interleaved else "separate",
        "extrasamples": extras + ["unassalpha"] * meta.alpha,
    }
