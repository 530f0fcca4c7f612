"""What a download leaves behind, because its format has no place for it."""

from collections.abc import Callable, Collection

from worker.dataset import Metadata

# These hold a description in JSON, which recon reads back.
_DESCRIBED = {"fits", "mat", "h5"}
_TIFF, _NIFTI = {"tif", "tiff", "ome.tif"}, {"nii", "nii.gz"}
_STACKS = {*_DESCRIBED, *_TIFF, "zarr.zip"}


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
    "unit cell": (lambda m: m.source_format == "mrc" and m.source_header, {"mrc"}),
}


def not_kept(meta: Metadata, extension: str) -> list[str]:
    """The names of the facts that the array has, and a file of this kind would not."""
    return [name for name, (has, kept) in _FACTS.items() if has(meta) and extension not in kept]
