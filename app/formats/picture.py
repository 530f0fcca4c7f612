"""What the formats of ordinary pictures share: rounding, colour profiles and Pillow's writers."""

import base64
import contextlib
import warnings
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike
from PIL import ExifTags, Image

from app.formats.format import FormatError, Remarks, Selection
from worker.dataset import Array, Dataset, Metadata
from worker.lazy import slabs

# Those of cameras and screens take a few kilobytes, and those of printers a few megabytes.
_LARGEST_PROFILE = 1 << 23
_ROUNDED_AT_ONCE = 1 << 20
# For each EXIF orientation, the quarter turns to the left, and whether to mirror before them.
_ORIENTATIONS = {
    2: (0, True),
    3: (2, False),
    4: (2, True),
    5: (1, True),
    6: (3, False),
    7: (3, True),
    8: (1, False),
}


def read_upright(image: Image.Image, selection: Selection, source_format: str) -> Dataset:
    """A picture of 8 bits. Cameras store the sensor's rows, and a note on how to turn them."""
    mode = "L" if image.mode in ("1", "L") else "RGBA" if image.mode == "RGBA" else "RGB"
    selection.admit((image.height, image.width, len(mode)), np.uint8)
    # A profile describes the stored colours, so it is wrong for converted ones.
    profile = image.info.get("icc_profile") if image.mode == mode else None
    return described(upright(np.asarray(image.convert(mode)), image), source_format, profile)


def upright(pixels: Array, image: Image.Image) -> Array:
    """Turned as the EXIF orientation says. Damage to the other tags does not matter."""
    turns, is_mirrored = 0, False
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        # The base class does not decode a PNG in search of further tags.
        turns, is_mirrored = _ORIENTATIONS[Image.Image.getexif(image)[ExifTags.Base.Orientation]]
    return np.rot90(pixels[:, ::-1] if is_mirrored else pixels, turns)


def described(pixels: Array, source_format: str, profile: bytes | None) -> Dataset:
    """Rows by columns, perhaps by grey or colour and alpha."""
    meta = Metadata(
        axes="YXC"[: pixels.ndim],
        colour=pixels.ndim == 3,
        alpha=pixels.ndim == 3 and pixels.shape[-1] in (2, 4),
        icc_profile=encoded_profile(profile),
        source_format=source_format,
    )
    return Dataset(pixels, meta)


def encoded_profile(profile: bytes | None) -> str | None:
    is_kept = isinstance(profile, bytes) and 0 < len(profile) <= _LARGEST_PROFILE
    return base64.b64encode(profile).decode() if profile and is_kept else None


def profile_of(meta: Metadata) -> bytes | None:
    return base64.b64decode(meta.icc_profile) if meta.icc_profile else None


def save(file: BinaryIO, dataset: Dataset, kind: str, keeps_alpha: bool, **options: Any) -> Remarks:
    """Write a format of 8 bits through Pillow."""
    if dataset.meta.alpha and not keeps_alpha:
        raise FormatError(f"{kind} cannot hold this picture's transparency. Ask for png or webp.")
    pixels, remarks = quantised(dataset, kind, np.uint8)
    try:
        Image.fromarray(pixels).save(file, kind, icc_profile=profile_of(dataset.meta), **options)
    except (ValueError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise FormatError(
            f"{kind} cannot hold {pixels.shape} pixels. Ask for png or tif."
        ) from None
    return remarks


def quantised(dataset: Dataset, kind: str, deepest: DTypeLike) -> tuple[Array, Remarks]:
    """The array as whole numbers in rows, columns and, where there are several, channels."""
    array, meta, axes = dataset.array, dataset.meta, dataset.meta.axes or ""
    pixels = np.moveaxis(array, axes.index("C"), -1) if "C" in axes else array[..., np.newaxis]
    *extent, channels = pixels.shape
    is_flat = array.size and all(n == 1 for n in extent[:-2])
    if not is_flat or channels - meta.alpha > 3 or array.dtype.kind == "c":
        raise FormatError(
            f"{kind} holds one real picture of up to three channels and transparency, and this is "
            f"{array.dtype} of shape {array.shape}. Ask for tif or npy."
        )
    rounding = Rounding(meta, deepest)
    pixels = rounding(pixels.reshape(-1, extent[-1] if extent else 1, channels))
    if channels == 2 and not meta.alpha:
        # Green and magenta, which colour-blind readers can tell apart too.
        pixels = pixels[..., [1, 0, 1]]
    return np.ascontiguousarray(pixels[..., 0] if channels == 1 else pixels), rounding.remarks()


class Rounding:
    """Rounds to the source's 8- or 16-bit range, and counts the pixels that this clips.

    Data that had no such range are stretched, for which it has to be given them whole.
    """

    def __init__(self, meta: Metadata, deepest: DTypeLike) -> None:
        self.dtype: np.dtype[Any] = np.dtype(np.uint8 if meta.source_dtype == "uint8" else deepest)
        self._range, self._clipped, source = None, 0, meta.source_dtype
        if source in ("uint8", "uint16") and (meta.is_picture or self.dtype == source):
            self._range = 0.0, float(np.iinfo(source).max)

    def __call__(self, array: Array) -> Array:
        if self._range is None:
            finite = array[np.isfinite(array)]
            self._range = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        (black, white), top = self._range, np.iinfo(self.dtype).max
        pixels = np.empty(array.shape, self.dtype)
        for box in slabs(array, most=_ROUNDED_AT_ONCE):
            levels = np.rint((array[box].astype(np.float64) - black) / (white - black or 1.0) * top)
            self._clipped += int(
                np.atleast_3d(~((levels >= 0) & (levels <= top))).any(axis=-1).sum()
            )
            pixels[box] = np.nan_to_num(levels).clip(0, top)
        return pixels

    def remarks(self) -> Remarks:
        black, white = self._range or (0.0, 0.0)
        return {"X-Clipped-Pixels": str(self._clipped), "X-Value-Range": f"{black!r}, {white!r}"}
