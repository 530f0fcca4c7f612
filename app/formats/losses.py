"""What each format of download has a place for."""

from collections.abc import Callable, Collection

from worker.dataset import Metadata
from worker.job import StoredArray

# These hold a description in JSON, which recon reads back.
_DESCRIBED = {"fits", "mat", "h5"}
_TIFF, _NIFTI = {"tif", "tiff", "ome.tif"}, {"nii", "nii.gz"}
_STACKS = {*_DESCRIBED, *_TIFF, "zarr.zip"}
# The longest side, and whether there is transparency.
_PICTURES = {
    "png": (2**31 - 1, True),
    "webp": (16383, True),
    "bmp": (2**31 - 1, False),
    **dict.fromkeys(["jpg", "jpeg"], (65500, False)),
}


def _is_on_the_sky(meta: Metadata) -> bool:
    return "CRVAL1" in (meta.fits_header or "")


_FACTS: dict[str, tuple[Callable[[Metadata], object], Collection[str]]] = {
    "voxel size": (lambda m: m.voxel_size and not m.is_for_print, {*_STACKS, *_NIFTI, "mrc"}),
    "time step": (lambda m: m.time_step, {*_STACKS, *_NIFTI}),
    "channel names": (lambda m: m.channel_names, {*_STACKS, "csv"}),
    "wavelengths": (lambda m: m.wavelengths, {*_DESCRIBED, *_TIFF, "csv"}),
    "column of positions": (lambda m: m.table_axis and m.table_axis.is_written, {"csv"}),
    "place on the ground": (lambda m: m.geo_tags, {"tif", "tiff"}),
    "place in the scanner": (lambda m: m.affine, _NIFTI),
    "world coordinates": (_is_on_the_sky, {"fits"}),
    "places on the sky": (lambda m: m.sky_columns, {"fits", "csv"}),
    "unit cell": (lambda m: m.source_format == "mrc" and m.source_header, {"mrc"}),
}


def not_kept(meta: Metadata, extension: str) -> list[str]:
    """The names of the facts that the array has, and a file of this kind would not."""
    return [name for name, (has, kept) in _FACTS.items() if has(meta) and extension not in kept]


def can_hold(stored: StoredArray, extension: str) -> bool:
    """Whether a format has room for an array of this shape and type."""
    shape, meta, axes = stored.shape, stored.meta, stored.meta.axes or ""
    is_real, is_image = "complex" not in stored.dtype, {"Y", "X"} <= set(axes)
    if extension in _PICTURES:
        channels = shape[axes.index("C")] if "C" in axes else 1
        extent = [n for index, n in enumerate(shape) if axes[index : index + 1] != "C"]
        is_flat = is_real and all(n == 1 for n in extent[:-2]) and channels - meta.alpha <= 3
        largest, has_alpha = _PICTURES[extension]
        return is_flat and 0 < min(shape) <= max(shape) <= largest and has_alpha >= meta.alpha
    if extension in {*_NIFTI, "zarr.zip", "mrc"}:
        return is_real and is_image and (extension != "mrc" or "C" not in axes)
    if extension in ("csv", "mtx"):
        return len(shape) <= 2 and (all(shape) or extension == "csv")
    if extension == "fits":
        return meta.is_catalogue or (all(shape) and is_real)
    if extension in _TIFF:
        return all(shape)
    return True
