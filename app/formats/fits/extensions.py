"""The extensions that go with a FITS image: its errors, its flags, and its WCS's tables."""

import base64
import io
import re
from typing import Any

import numpy as np

from app.formats.format import Selection, spooled
from worker.dataset import Array, Dataset, Metadata
from worker.lazy import Lazy, mapped, slabs

ROLES = {
    "sigma_map": re.compile("ERR(ORS?)?|UNCERT.*|SIGMA|RMS|VAR(IANCE)?|IVAR|STAT"),
    "missing": re.compile("DQ|BPM|QUAL.*|FLAGS?|MASK"),
}
"""The names of the extensions that can serve as each further input."""

_WCS_TABLES = re.compile("D2IMARR|WCSDVARR|WCS-?TAB.*")
# Hubble's flags for warm pixels, charge trails and blobs, and for cosmic rays that its infrared
# camera has already taken out. Pixels with only these are usable.
_HUBBLE_BENIGN, _HUBBLE_INFRARED_BENIGN = 32 | 64 | 512, 8192
_DO_NOT_USE = 1
# Rubin's and HSC's masks name their bits. Most of those only describe a pixel, as DETECTED does.
_RUBIN_BAD = {"BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN"}


def samples(unit: Any, selection: Selection) -> Array:
    """The values of an image that was opened without scaling. BLANK becomes NaN."""
    header = unit.header
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    width = abs(header["BITPIX"]) // 8
    widest = f"V{max(width, 4 * ((scale, zero, blank) != (1, 0, None)))}"
    if not selection.admit(unit.shape, widest, can_stream=True):
        return _as_values(np.asarray(unit.data), scale, zero, blank)
    corner = np.asarray(unit.section[(slice(0, 1),) * len(unit.shape)])
    stored = Lazy(
        unit.shape, corner.dtype, unit.section.__getitem__, getattr(unit, "tile_shape", None)
    )
    dtype = _as_values(corner, scale, zero, None).dtype
    dtype = dtype if blank is None else np.result_type(dtype, np.float32)
    return mapped(lambda slab: _as_values(slab, scale, zero, blank), dtype, stored)


def _as_values(stored: Array, scale: float, zero: float, blank: object) -> Array:
    width = stored.itemsize
    is_blank = (
        stored == blank if stored.dtype.kind in "iu" and isinstance(blank, int) else np.False_
    )
    if stored.dtype.kind in "iu" and (scale, zero) == (
        1,
        -128 if width == 1 else 2 ** (8 * width - 1),
    ):
        # This is how FITS stores the integers of the other signedness.
        values = stored.astype(f"{'i' if width == 1 else 'u'}{width}")
        values ^= np.array(zero).astype(values.dtype)
    elif (scale, zero) != (1, 0):
        values = stored.astype(np.result_type(stored.dtype, np.float32)) * scale + zero
    else:
        values = stored
    return np.where(is_blank, np.nan, values) if is_blank.any() else values


def in_role(unit: Any, role: str, header: Any, selection: Selection) -> Array:
    """An extension as the input `role`: standard deviations, or true for the bad pixels."""
    values = samples(unit, selection)
    if role == "missing":
        bits = _bad_bits({**header, **unit.header})
        return mapped(
            lambda v: np.asarray(v != 0 if v.dtype.kind == "f" else v.astype(np.int64) & bits != 0),
            bool,
            values,
        )
    kind = str(unit.header.get("UTYPE", unit.name)).upper()
    power = (
        -0.5
        if kind.startswith(("IVAR", "INVERSE"))
        else 0.5
        if kind.startswith(("VAR", "STAT"))
        else 1
    )
    # An error of zero is how pipelines say that there is none to give.
    dtype = np.result_type(values.dtype, np.float32)
    return mapped(lambda v: np.where(v > 0, v, np.nan).astype(dtype) ** power, dtype, values)


def offer_companions(units: Any, image: Any, header: Any, selection: Selection) -> None:
    """Hand the errors and the flags that belong to `image` to the job, as its further inputs."""
    own = [
        u
        for u in units
        if u is not image and u.is_image and (u.ver, u.shape) == (image.ver, image.shape)
    ]
    for role, names in ROLES.items():
        if unit := next((unit for unit in own if names.fullmatch(unit.name)), None):
            values = spooled(in_role(unit, role, header, selection))
            if any(np.any(np.asarray(values[box]) > 0) for box in slabs(values)):
                selection.companions[role] = (
                    unit.name,
                    Dataset(values, Metadata(source_format="fits")),
                )
    if "sigma_map" not in selection.companions and any(u.name in ("WHT", "WEIGHT") for u in own):
        selection.note("not_applied", "its weights were not applied, since they have no unit.")


def wcs_tables(units: Any) -> str | None:
    """The extensions that the header's WCS refers to, as a FITS file in base 64."""
    from astropy.io import fits

    tables = [unit.copy() for unit in units if _WCS_TABLES.fullmatch(unit.name)]
    if not tables:
        return None
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(file := io.BytesIO(), output_verify="ignore")
    return base64.b64encode(file.getvalue()).decode()


def _bad_bits(header: Any) -> int:
    if planes := {name[3:]: bit for name, bit in header.items() if name.startswith("MP_")}:
        bad = {bit for name, bit in planes.items() if name in _RUBIN_BAD and bit in range(63)}
        return sum(1 << int(bit) for bit in bad)
    telescope, serious = str(header.get("TELESCOP", "")).upper(), header.get("SDQFLAGS")
    if telescope in ("JWST", "ROMAN"):
        return _DO_NOT_USE
    if telescope == "HST" and header.get("INSTRUME") in ("WFC3", "ACS"):
        return ~(_HUBBLE_BENIGN | _HUBBLE_INFRARED_BENIGN * (header.get("DETECTOR") == "IR"))
    return serious if isinstance(serious, int) and 0 < serious < 2**32 else -1
