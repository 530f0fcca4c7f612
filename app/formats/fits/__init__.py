"""FITS images. The header, with its WCS, goes out as it came in.

Astropy takes most of a second to import, so that waits until a FITS file turns up.
"""

import base64
import io
import math
import os
import re
import warnings
from typing import Any, BinaryIO

import numpy as np

from app.formats.fits import extensions
from app.formats.format import (
    FormatError,
    Reader,
    Remarks,
    Selection,
    Writer,
    begins,
    describe,
    is_plausible,
    recall,
    spooled,
)
from worker.dataset import SPATIAL_AXES, Dataset, Metadata
from worker.lazy import Lazy
from worker.raw import write_raw

_LARGEST_HEADER, _BLOCK = 3000, 2880
# Cards about how the samples were stored, and not about what they show.
_STORAGE = re.compile(
    "SIMPLE|XTENSION|BITPIX|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATA(SUM|MIN|MAX)|INHERIT|NEXTEND|EXTVER|EXTNAME|REC(ON|SOLVE)"
)
_AUXILIARY = re.compile(
    "ERR.*|DQ|MASK|VAR.*|IVAR|WHT|WEIGHT|UNCERT.*|FLAGS?|CON|CTX|BPM|QUAL.*|STAT|RMS|SIGMA|AREA|D2IMARR|WCSDVARR"
)
_CHANNELS = re.compile("FREQ|[AE]?WAV|VEL|VRAD|VOPT|ZOPT|FELO|ENER|LAMBDA|STOKES|BAND|RGB")
_PIXEL_SCALES = ("SECPIX", "PIXSCALE", "PIXELSCL")
_CELESTIAL = re.compile("RA-|DEC-|.L(ON|AT)|..L[NT]-")


def read(file: BinaryIO, selection: Selection) -> Dataset:
    from astropy.io import fits

    if "+" in getattr(file, "mode", ""):
        # Astropy refuses a file that could also be written, as one that was unpacked can.
        file.flush()
        with os.fdopen(os.dup(file.fileno()), "rb") as own:
            return read(own, selection)
    # Real headers break many small rules, which astropy mends with a warning each.
    options = {"memmap": False, "do_not_scale_image_data": True, "ignore_blank": True}
    with warnings.catch_warnings(action="ignore"), fits.open(file, **options) as units:
        unit, role = units[_choose(units, selection)], selection.role
        header = _merged(units[0].header, unit.header)
        # The telescope is named in the first header, even where an extension does not inherit it.
        context = {**units[0].header, **unit.header}
        has_role = role in extensions.ROLES and extensions.ROLES[role].fullmatch(unit.name)
        if has_role and (selection.key is None or role == "sigma_map"):
            array = extensions.in_role(unit, role, context, selection)
        else:
            array = extensions.samples(unit, selection)
        if role == "data":
            extensions.offer_companions(units, unit, context, selection)
        meta = recall(unit.header.get("RECON"), array.shape, "fits")
        if meta.axes is None:
            meta = _geometry(header, array.ndim)
        cards = header.tostring(endcard=False, padding=False)
        return Dataset(spooled(array), meta).described(
            fits_header=cards, fits_tables=extensions.wcs_tables(units)
        )


def _choose(units: Any, selection: Selection) -> int:
    images = {
        i: unit for i, unit in enumerate(units) if unit.is_image and unit.shape and all(unit.shape)
    }
    if not images:
        raise FormatError("it holds no image, only headers or tables.")
    # A key may also be an entry of the list in our own refusal, such as "1: SCI".
    key = re.sub("^([0-9]+):.*", r"\1", str(selection.key).upper().replace(" ", ""))
    if selection.key is None:
        found = [i for i, unit in images.items() if unit.name == selection.role.upper()]
        if names := extensions.ROLES.get(selection.role):
            found = found or [i for i, unit in images.items() if names.fullmatch(unit.name)]
        found = found or [i for i, unit in images.items() if unit.name == "SCI"]
        found = found or [
            i
            for i, unit in images.items()
            if len(images) == 1 or not _AUXILIARY.fullmatch(unit.name)
        ]
    else:
        found = [
            i
            for i, u in images.items()
            if key in (str(i), u.name.replace(" ", ""), f"{u.name},{u.ver}")
        ]
        found = found[:1]
    if len(found) != 1:
        raise selection.ask_for_key(
            {f"{i}: {u.name}".strip(": "): u.shape for i, u in images.items()}
        )
    if selection.key is None and len(images) > 1:
        name = images[found[0]].name
        selection.note(
            "array_chosen",
            f"extension {found[0]} ({name!r:.40}) was read. Name another with 'key'.",
        )
    return found[0]


def _merged(primary: Any, own: Any) -> Any:
    """The image's cards and those that it inherits, without any that cannot be written again."""
    from astropy.io import fits

    is_alone = own is primary or primary.get("NAXIS") or own.get("INHERIT") is False
    inherited = [] if is_alone else primary.cards
    cards = [
        *own.cards,
        *(c for c in inherited if c.keyword not in own or c.keyword in ("HISTORY", "COMMENT")),
    ]
    header = fits.Header()
    for card in cards[:_LARGEST_HEADER]:
        try:
            card.verify("silentfix")
            if (
                card.image.isascii()
                and card.image.isprintable()
                and not _STORAGE.fullmatch(card.keyword)
            ):
                header.append(fits.Card.fromstring(card.image), end=True)
        except (fits.VerifyError, ValueError):
            continue
    return header


def _geometry(header: Any, ndim: int) -> Metadata:
    """Axes and pixel size from the WCS, whose axis 1 is the array's last."""

    def number(name: str, default: float) -> float:
        value = header.get(name)
        return float(value) if isinstance(value, int | float) else default

    letters, steps, units = "", {}, {}
    for n in range(1, ndim + 1):
        kind = str(header.get(f"CTYPE{n}", "")).upper()
        letter = "XY?"[min(n - 1, 2)]
        if n > 2 and _CHANNELS.match(kind):
            letter = "T" if "C" in letters else "C"
        elif n > 2 and kind.startswith(("TIME", "UTC", "MJD", "Z")):
            letter = "Z" if kind[0] == "Z" else "T"
        letters = (letter if letter not in letters else "?") + letters
        rows = range(1, min(ndim, 2) + 1) if n <= 2 else [n]
        step = math.hypot(*(number(f"CD{m}_{n}", 0) for m in rows)) or math.hypot(
            *(number(f"CDELT{m}", 0) * number(f"PC{m}_{n}", m == n) for m in rows)
        )
        units[letter] = str(header.get(f"CUNIT{n}", "")).strip() or (
            "deg" if _CELESTIAL.match(kind) else ""
        )
        if (
            letter in SPATIAL_AXES
            and is_plausible(step)
            and units[letter]
            and units[letter] == units["X"]
        ):
            steps[letter] = step
    # A PSF has no place on the sky, so its file often gives only the arcseconds in a pixel.
    scale = next(filter(is_plausible, (number(name, 0) for name in _PIXEL_SCALES)), 0)
    if scale and not steps and ndim == 2:
        steps, units["X"] = dict.fromkeys("YX", scale), "arcsec"
    return Metadata(
        axes=letters, voxel_size=steps, unit=units["X"] if steps else None, source_format="fits"
    )


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    from astropy.io import fits

    array, meta = dataset.array, dataset.meta
    if meta.is_catalogue:
        return _write_catalogue(file, dataset)
    if array.dtype.kind == "c" or not array.size:
        raise FormatError(
            f"FITS cannot hold {array.dtype} of shape {array.shape}. Ask for npy or mat."
        )
    header = fits.Header.fromstring(meta.fits_header or "")
    for n in range(1, 10):
        # An axis that the solver has replaced, as components replace bands, loses its coordinates.
        if header.get(f"NAXIS{n}") != (array.shape[-n] if n <= array.ndim else None):
            stale = re.compile(rf"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA){n}|(CD|PC)0*({n}_\d+|\d+_0*{n})")
            for name in [name for name in header if stale.fullmatch(name)]:
                header.remove(name, remove_all=True, ignore_missing=True)
    if not meta.fits_header:
        micrometres = meta.micrometres()
        unit = "um" if micrometres else meta.unit if meta.unit in ("deg", "arcsec") else None
        for n, axis in enumerate(reversed(meta.axes or ""), 1):
            if unit and axis in meta.voxel_size:
                header.update(
                    {
                        f"CTYPE{n}": axis,
                        f"CUNIT{n}": unit,
                        f"CDELT{n}": (micrometres or meta.voxel_size)[axis],
                    }
                )
    if "solver" in meta.provenance:
        header["RECSOLVE"] = meta.provenance["solver"], "The recon solver"
        header.add_history(f"Reconstructed by recon {meta.provenance['solver']}; see RECON.")
    if settings := meta.provenance.get("settings"):
        header["RECSET"] = settings, "Digest of the settings"
    header["RECON"] = describe(meta)
    storable: dict[str, Any] = {"bool": np.uint8, "float16": np.float32}
    # A copy, since astropy swaps the bytes of what it writes in place.
    samples = array.astype(storable.get(array.dtype.name, array.dtype))
    first = (
        np.asarray(samples[(slice(0, 1),) * array.ndim]).copy()
        if isinstance(samples, Lazy)
        else samples
    )
    units = fits.HDUList([fits.PrimaryHDU(first, header)])
    if meta.fits_tables and meta.fits_header:
        units.extend(fits.HDUList.fromstring(base64.b64decode(meta.fits_tables))[1:])
    if isinstance(samples, Lazy):
        _write_around(file, units, samples)
    else:
        units.writeto(file, output_verify="silentfix+ignore")
    return {}


def _write_catalogue(file: BinaryIO, dataset: Dataset) -> Remarks:
    from astropy.io import fits

    units = dict.fromkeys(dataset.meta.sky_columns or (), "deg")
    columns = [
        fits.Column(name, "D", units.get(name), array=values)
        for name, values in dataset.named_columns().items()
    ]
    table = fits.BinTableHDU.from_columns(columns, name="SOURCES")
    table.header["RECON"] = describe(dataset.meta)
    table.writeto(file)
    return {}


def _write_around(file: BinaryIO, units: Any, samples: Lazy) -> None:
    """Write `units`, whose image is one sample, with all the `samples` in its place."""
    from astropy.io import fits

    units.writeto(small := io.BytesIO(), output_verify="silentfix+ignore")
    small.seek(0)
    header = fits.Header.fromfile(small)
    header.update({f"NAXIS{n}": length for n, length in enumerate(samples.shape[::-1], 1)})
    file.write(header.tostring().encode("ascii"))
    zero = np.array(header.get("BZERO", 0)).astype(samples.dtype)

    def stored(slab: Any) -> Any:
        # Integers of the other signedness are stored with their top bit flipped.
        return (slab ^ zero if zero else slab).astype(samples.dtype.newbyteorder(">"))

    write_raw(file, file.tell(), samples, stored)
    file.write(bytes(-file.tell() % _BLOCK) + small.read()[_BLOCK:])


READER = Reader("FITS", begins(b"SIMPLE  ="), read, keyed=True)
WRITER = Writer("image/fits", write, streams=True)
