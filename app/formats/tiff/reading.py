"""Reads a TIFF: its samples as intensities, and what its dialect says about them."""

import json
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from app.formats import geo, picture
from app.formats.format import (
    FormatError,
    Selection,
    calibrated,
    is_plausible,
    recall,
    spooled,
)
from app.formats.tiff import imagej, lsm, ome
from worker.dataset import AXES, MICROMETRES, SPATIAL_AXES, Array, Dataset, Metadata
from worker.lazy import Lazy, mapped
from worker.raw import fetcher, raw_array

RESOLUTION_UNITS = {"inch": RESUNIT.INCH, "cm": RESUNIT.CENTIMETER}
# A resolution this close to one of these dots per inch is a printer's or a screen's.
_PRINTED, _ROUNDING = (
    (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200),
    3e-3,
)

_COLOURED = (PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.YCBCR)
_JPEG = (6, 7, 33007, 34892)

UNPLACED = {"origin", "wavelengths", "band_widths"}
"""The fields of `Metadata` that go beside the record of the job in the dialects of microscopy."""
FACTS = {"channel_names", "channel_colours", "time_step", *UNPLACED}
"""What a plain TIFF keeps of `Metadata` in its description."""

Steps = tuple[dict[str, float], str | None]


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with _open(file) as tiff:
        selection.arrays.update({str(n): own.shape for n, own in _images(tiff).items()})
        index = _choose_series(tiff, selection.key)
        series = tiff.series[index]
        page = series.keyframe
        is_coded = page.photometric == PHOTOMETRIC.PALETTE and not _only_displays(page)
        streams = selection.admit(series.shape, series.dtype, can_stream=not is_coded)
        _require_whole(tiff, series)
        samples = _lazily(file, tiff, series) if streams else series.asarray()
        array, axes = _as_intensities(samples, series.axes, page, selection)
        bands = geo.read_bands(page, page.samplesperpixel)
        array = _as_declared(array, page, tiff.imagej_metadata or {}, selection)
        array = _with_mask(_with_band_scales(array, axes, bands), axes, tiff, series)
        array = spooled(selection.within_limit(Dataset(array, Metadata())).array)
        steps, unit = _read_steps(tiff, index, page)
        facts = _read_facts(tiff, index, bands) | {"geo_tags": geo.read_tags(page)}
        facts |= geo.stated_wavelengths(bands, page.samplesperpixel)
        only_looks_coloured = (tiff.shaped_metadata or [{}])[0].get("colour") is False
        profile = picture.encoded_profile(page.iccprofile)
        dialect = series.kind if series.kind in ("imagej", "ome", "lsm") else "tiff"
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
        icc_profile=profile,
    )
    return Dataset(array, meta).described(**facts).with_checked_channels()


def _open(file: BinaryIO) -> tifffile.TiffFile:
    """An OME header can name other files, and an upload has no business with any."""
    options: dict[str, Any] = {
        "name": "upload.tif",
        "_multifile": False,
        "is_mmstack": False,
        "is_ndtiff": False,
    }
    tiff = tifffile.TiffFile(file, **options)
    if tiff.is_dng or (len(tiff.pages) and tiff.pages.first.photometric == PHOTOMETRIC.CFA):
        tiff.close()
        raise FormatError(
            "it is a camera's raw file, whose colours are still a mosaic. Develop it first, and "
            "send a TIFF of 16 bits."
        )
    if (xml := tiff.ome_metadata) and (own := ome.own_part(xml, _position(tiff))) != xml:
        tiff.close()
        file.seek(0)
        return tifffile.TiffFile(file, omexml=own, **options)
    return tiff


def _position(tiff: tifffile.TiffFile) -> int | None:
    """The stage position that a file of Micro-Manager's holds, if it is only one."""
    if not tiff.is_micromanager:
        return None
    index = tifffile.read_micromanager_metadata(tiff.filehandle, {"IndexMap"}).get("IndexMap", ())
    positions = {int(entry[3]) for entry in index if entry[4]}
    return positions.pop() if len(positions) == 1 else None


def _lazily(file: BinaryIO, tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Any:
    if series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        return raw_array(fetcher(file), series.dataoffset, series.shape, dtype)
    import zarr

    array = zarr.open_array(series.aszarr(level=0), mode="r")
    return Lazy(array.shape, array.dtype, array.__getitem__, array.chunks)


def _read_facts(
    tiff: tifffile.TiffFile, index: int, bands: dict[str, dict[int, str]]
) -> dict[str, Any]:
    if tiff.ome_metadata:
        return ome.read_facts(tiff.ome_metadata, index) | _unplaced(
            ome.description(tiff.ome_metadata, index)
        )
    if tiff.lsm_metadata:
        return lsm.read_facts(tiff.lsm_metadata)
    if tiff.imagej_metadata:
        return imagej.read_facts(tiff.imagej_metadata) | _unplaced(tiff.imagej_metadata.get("Info"))
    if names := bands.get("description"):
        return {"channel_names": tuple(name for _, name in sorted(names.items()))}
    return recall(json.dumps((tiff.shaped_metadata or [{}])[0].get("facts")), (), "").model_dump(
        include=FACTS
    )


def _unplaced(record: object) -> dict[str, Any]:
    """With `colour`, if the record says that three samples only look like red, green and blue."""
    stated = recall(record, (), "")
    return stated.model_dump(include=UNPLACED | ({"colour"} & stated.model_fields_set))


def _with_band_scales(array: Array, axes: str, bands: dict[str, dict[int, str]]) -> Array:
    shape = [array.shape[index] if axis == "S" else 1 for index, axis in enumerate(axes)]
    scales, offsets = (
        np.reshape(
            [float(bands.get(role, {}).get(band, usual)) for band in range(np.prod(shape))], shape
        )
        for role, usual in (("scale", 1), ("offset", 0))
    )
    return calibrated(array, None, scales, offsets)


def _with_mask(array: Array, axes: str, tiff: tifffile.TiffFile, series: Any) -> Array:
    """NaN where GDAL's internal mask, which is a page of its own, says that there are no data."""
    page, pages = series.keyframe, tiff.pages if len(series.pages) == 1 else ()
    masks = (own for own in pages if isinstance(own, tifffile.TiffPage) and own.is_mask)
    mask = next((m for m in masks if m.shape == (page.imagelength, page.imagewidth)), None)
    if mask is None or mask is page or (is_valid := mask.asarray() != 0).all():
        return array
    is_valid = is_valid.reshape(
        [n if a in "YX" else 1 for a, n in zip(axes, array.shape, strict=True)]
    )
    dtype = np.result_type(array.dtype, np.float32)
    return mapped(lambda s, ok: np.where(ok, s.astype(dtype), np.nan), dtype, array, is_valid)


def _images(tiff: tifffile.TiffFile) -> dict[int, tifffile.TiffPageSeries]:
    return {n: own for n, own in enumerate(tiff.series) if not own.keyframe.is_mask}


def _choose_series(tiff: tifffile.TiffFile, key: str | int | None) -> int:
    for index, series in enumerate(tiff.series):
        if key in (index, str(index), series.name or index):
            return index
    if not (images := _images(tiff)):
        raise EOFError("it holds no image")
    first, *others = images
    if key is None and all(images[index].keyframe.is_reduced for index in others):
        return first
    listing = ", ".join(f"{index}: {own.shape}" for index, own in list(images.items())[:20])
    message = f"choose one of its images with the read option 'key'. They are {listing}."
    raise FormatError(message, code="invalid_read_option")


def _require_whole(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> None:
    """Refuse a cut file, of which tifffile would return the part that is left, or zeros."""
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    dialect_lost = series.kind == "generic" and (tiff.is_shaped or tiff.is_ome or promised > 1)
    if dialect_lost and ome.is_spread(tiff.ome_metadata or "<none/>"):
        raise FormatError(
            "it is one of several files that make up an image. Send their folder (on the command "
            "line, with --stack Z), or a zip of it."
        )
    if dialect_lost or any(page is None for page in series.pages):
        raise EOFError("it has fewer planes than its header states")
    handle = tiff.filehandle
    handle.seek(tiff.pages.next_page_offset or 0)
    if any(handle.read(tiff.tiff.offsetsize)):
        raise EOFError("its last page points to one that is not there")


def _only_displays(page: tifffile.TiffPage) -> bool:
    """In microscopy, a palette is a way to show measurements, which stay the data."""
    return page.is_imagej or page.is_ome or page.is_lsm


def _as_intensities(
    array: Array, axes: str, page: tifffile.TiffPage, selection: Selection
) -> tuple[Array, str]:
    """Undo the encodings in which a stored number is not the brightness."""
    if _only_displays(page) and page.photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        return array, axes
    if page.photometric == PHOTOMETRIC.MINISWHITE and array.dtype.kind == "u":
        return mapped(lambda s: (2**page.bitspersample - 1) - s, array.dtype, array), axes
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        # Signed samples are mirrored about -1/2. Floats run from 0 to 1.
        return mapped(lambda s: 1 - s if s.dtype.kind == "f" else ~s, array.dtype, array), axes
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG:
        raise FormatError("its colours are stored as YCbCr without JPEG. Save it as RGB.")
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        selection.admit((*array.shape, 3), page.colormap.dtype)
        return page.colormap.T[array], axes + "S"
    return array, axes


def _as_declared(
    array: Array, page: tifffile.TiffPage, notes: dict[str, Any], selection: Selection
) -> Array:
    """Apply GDAL's no-data value and ImageJ's straight line, which is also how it stores signs."""
    unheeded = {
        "orientation": page.tags.valueof("Orientation", 1) != 1,
        "calibration curve": notes.get("cf", 0) != 0 and "c0" in notes,
        "CMYK colour model": page.photometric == PHOTOMETRIC.SEPARATED,
    }
    for name in (name for name, present in unheeded.items() if present):
        selection.note("not_applied", f"the file's {name} was not applied, and is not kept.")
    nodata = page.tags.valueof("GDAL_NODATA")
    line = (notes.get("c1", 1), notes.get("c0", 0)) if notes.get("cf") == 0 else ()
    return calibrated(array, float(nodata) if nodata else None, *map(float, line))


def ome_steps(xml: str, index: int) -> Steps:
    images = tifffile.xml2dict(xml)["OME"]["Image"]
    pixels = (images[index] if isinstance(images, list) else images)["Pixels"]
    sizes = {axis: pixels.get(f"PhysicalSize{axis}") for axis in SPATIAL_AXES}
    units = {axis: str(pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in sizes}
    return _in_one_unit({axis: float(size) for axis, size in sizes.items() if size}, units)


def _read_steps(tiff: tifffile.TiffFile, index: int, page: tifffile.TiffPage) -> Steps:
    if tiff.ome_metadata:
        return ome_steps(tiff.ome_metadata, index)
    if tiff.lsm_metadata:
        return lsm.read_steps(tiff.lsm_metadata), "µm"
    notes = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    stated = (name for name, code in RESOLUTION_UNITS.items() if code == page.resolutionunit)
    unit = notes.get("unit") or (next(stated, None) if "XResolution" in page.tags else None)
    steps = {}
    if unit or page.resolution != (1, 1):
        steps = {axis: 1 / n for axis, n in zip("XY", page.resolution, strict=True) if n}
    dpi = 2.54 * page.resolution[0]
    if (
        not notes.get("unit")
        and unit == "cm"
        and any(abs(dpi / n - 1) < _ROUNDING for n in _PRINTED)
    ):
        return {}, None
    # ImageJ leaves out a step of 1.
    depth = notes.get("spacing", 1 if tiff.is_imagej and notes.get("unit") else None)
    if isinstance(depth, int | float):
        steps["Z"] = depth
    if not unit:
        return steps, None
    units = {
        axis: imagej.unescape(str(notes.get(f"{axis.lower()}unit", unit))) for axis in SPATIAL_AXES
    }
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
