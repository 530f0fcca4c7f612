"""Folders travel as zips: an OME-Zarr, a DICOM series, or single planes."""

import itertools
import shutil
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

_ON_DISCS = (".txt", ".htm", ".html", ".pdf", ".inf", ".exe", "readme")
_LOOKED_AT = 500


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zattrs", ".zgroup", "zarr.json"))


def is_one_image(folder: Path) -> bool:
    """Whether the folder's files make up one image, as those of OME-Zarr and of DICOM do."""
    if is_zarr(folder) or _is_disc(folder):
        return True
    files = [path for path in sorted(folder.iterdir()) if path.is_file()][:3]
    return sum(map(_is_dicom, files)) >= max(len(files) - 1, 1)


def pack(folder: Path, file: IO[bytes]) -> IO[bytes]:
    """Write `folder` to `file` as a zip, without compressing it."""
    paths: Iterable[Path] = folder.rglob("*") if is_zarr(folder) else folder.iterdir()
    if _is_disc(folder):
        paths = filter(_is_dicom, _files_under(folder))
    with zipfile.ZipFile(file, "w", strict_timestamps=False) as archive:
        for path in sorted(filter(Path.is_file, paths)):
            archive.write(path, path.relative_to(folder))
    file.seek(0)
    return file


def unpack_zarr(archive: Path, target: Path) -> None:
    """Put the OME-Zarr in `archive` at `target`, in place of any earlier one."""
    partial = archive.with_suffix(".zarr")
    try:
        with zipfile.ZipFile(archive) as members:
            members.extractall(partial)
        if is_zarr(target):
            shutil.rmtree(target)
        partial.replace(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _is_disc(folder: Path) -> bool:
    """Whether it holds DICOM in subfolders, beside an index or nothing but notes and a viewer."""
    names = [path.name.lower() for path in folder.iterdir() if path.is_file()]
    if "dicomdir" in names:
        return True
    if not all(name.startswith(".") or name.endswith(_ON_DISCS) for name in names):
        return False
    deeper = (path for path in _files_under(folder) if path.parent != folder)
    return any(map(_is_dicom, itertools.islice(deeper, _LOOKED_AT)))


def _files_under(folder: Path) -> Iterator[Path]:
    return filter(Path.is_file, folder.rglob("*"))


def _is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"
