"""OME-Zarr 0.4 and 0.5, as a zip of the folder. Only the full resolution is read and written."""

import json
import zipfile
from pathlib import PurePosixPath
from typing import Any, BinaryIO

import numpy as np

from app.formats.extras import library
from app.formats.format import FormatError, Remarks, Selection, Writer
from app.formats.instruments.stacks import assemble, choose_scene, in_order
from worker.dataset import AXES, MICROMETRES, Array, Dataset

_GROUPS, _ARRAYS = (".zattrs", "zarr.json"), (".zarray", "zarr.json")
_LARGEST_DOCUMENT = 1 << 22
# Zarr lets a file name any codec, and one of those would unpickle its chunks.
_SAFE_CODECS = {
    "blosc",
    "zstd",
    "gzip",
    "zlib",
    "lz4",
    "bz2",
    "lzma",
    "delta",
    "shuffle",
    "bytes",
    "transpose",
    "crc32c",
    "sharding_indexed",
}
_LENGTHS = {
    "angstrom": "Å",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
}
_SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600}
_TYPES = {"T": "time", "C": "channel"}
_CHUNKS = {"Z": 16, "Y": 512, "X": 512}


def is_in(archive: zipfile.ZipFile) -> bool:
    return any(PurePosixPath(name).name in (*_GROUPS, *_ARRAYS) for name in archive.namelist())


def read(archive: zipfile.ZipFile, selection: Selection) -> Dataset:
    images = _images(archive)
    if not images:
        message = "it is Zarr, but holds no OME image. Save it as OME-Zarr, or as TIFF."
        raise FormatError(message, code="unknown_format")
    listing = [
        (path.name, tuple(_array_document(archive, path, notes)[1]["shape"]))
        for path, notes in images
    ]
    path, notes = images[choose_scene(listing, selection)]
    pyramid, (folder, document) = notes["multiscales"][0], _array_document(archive, path, notes)
    array = _load(archive, folder, document, selection)
    axes = pyramid.get("axes") or list("tczyx"[-array.ndim :])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in axes]
    letters = "".join(_letter(axis) for axis in axes)
    scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
    for level in (pyramid["datasets"][0], pyramid):
        for step in level.get("coordinateTransformations", []):
            scale, shift = (
                scale * step.get("scale", 1),
                shift * step.get("scale", 1) + step.get("translation", 0),
            )
    units = {a: _LENGTHS.get(axis.get("unit", "")) for a, axis in zip(letters, axes, strict=True)}
    unit, steps, origin = units.get("X"), {}, {}
    for letter, axis, size, start in zip(letters, axes, scale, shift, strict=True):
        if letter == "T":
            steps["T"] = size * _SECONDS.get(axis.get("unit", ""), 0)
        elif letter in "ZYX" and (unit or np.any(scale != 1)):
            factor = MICROMETRES.get(units[letter] or "", 1) / MICROMETRES.get(unit or "", 1)
            steps[letter], origin[letter] = size * factor, float(start * factor)
    channels = notes.get("omero", {}).get("channels", [])
    return assemble(
        array,
        letters,
        steps,
        unit,
        origin=origin if any(origin.values()) else {},
        channel_names=[channel.get("label") for channel in channels],
        channel_colours=[f"#{channel.get('color', '')}".lower() for channel in channels],
        source_format="zarr3" if document.get("zarr_format") == 3 else "zarr",
    )


def _letter(axis: dict[str, Any]) -> str:
    letter = {kind: letter for letter, kind in _TYPES.items()}.get(
        axis.get("type", ""), axis["name"].upper()
    )
    return letter if letter in tuple(AXES) else "?"


def _document(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as member:
        return json.loads(member.read(_LARGEST_DOCUMENT))


def _images(archive: zipfile.ZipFile) -> list[tuple[PurePosixPath, dict[str, Any]]]:
    """Each group that is an image, with its attributes. Label images belong to another."""
    found = []
    for name in sorted(archive.namelist()):
        if (
            (path := PurePosixPath(name)).name in _GROUPS
            and "labels" not in path.parts[1:-2]
            and path.parts[0] not in ("labels", "__MACOSX")
        ):
            notes = _document(archive, name)
            notes = notes.get("attributes", notes)
            if "multiscales" in (notes := notes.get("ome", notes)):
                found.append((path.parent, notes))
    return found


def _array_document(
    archive: zipfile.ZipFile, image: PurePosixPath, notes: dict[str, Any]
) -> tuple[PurePosixPath, Any]:
    # The path is only ever looked up among the members, so it leads nowhere else.
    folder = image / notes["multiscales"][0]["datasets"][0]["path"]
    for name in _ARRAYS:
        if str(folder / name) in archive.namelist():
            return folder, _document(archive, str(folder / name))
    raise FormatError("the array that it names is not in the upload. Send the whole folder.")


def _load(
    archive: zipfile.ZipFile, folder: PurePosixPath, document: Any, selection: Selection
) -> Array:
    zarr = library("zarr", "reading OME-Zarr")
    if unknown := _codecs(document) - _SAFE_CODECS:
        raise FormatError(
            f"it uses the codec {min(unknown)!r:.40}. Save it with blosc, zstd or gzip."
        )
    members = [
        m for m in archive.infolist() if m.filename.startswith(f"{folder}/") and not m.is_dir()
    ]
    selection.admit([sum(member.file_size for member in members) // 2], np.uint8)
    buffer, store = zarr.core.buffer.default_buffer_prototype().buffer, dict[str, Any]()
    described = [member for member in members if PurePosixPath(member.filename).name in _ARRAYS]

    def fetch(wanted: list[zipfile.ZipInfo]) -> None:
        for member in wanted:
            store[member.filename.removeprefix(f"{folder}/")] = buffer.from_bytes(
                archive.read(member)
            )

    fetch(described)
    array = zarr.open_array(zarr.storage.MemoryStore(store, read_only=True), mode="r")
    if array.dtype.kind not in "biufc":
        raise FormatError("its image does not hold numbers.")
    for shape in (array.shape, array.chunks):
        selection.admit(shape, array.dtype)
    fetch(members)
    return np.asarray(array[...])


def _codecs(value: Any) -> set[str]:
    """The name of every codec in an array's document, those inside shards too."""
    found = set()
    for name in ("compressor", "filters", "codecs", "index_codecs"):
        members = value.get(name) or []
        for codec in members if isinstance(members, list) else [members]:
            found |= {str(codec.get("id") or codec.get("name")).removeprefix("numcodecs.")}
            found |= _codecs(codec.get("configuration") or {})
    return found


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    """Version 0.5 if the data came in that, and otherwise 0.4, which more programs read."""
    zarr, (array, letters) = (
        library("zarr", "Writing OME-Zarr"),
        in_order(dataset, AXES, "OME-Zarr"),
    )
    is_new, notes, store = (
        dataset.meta.source_format == "zarr3",
        _attributes(dataset, letters),
        dict[str, Any](),
    )
    if is_new:
        notes = {"ome": notes | {"version": "0.5"}}
        options = {"dimension_names": list(letters.lower())}
    else:
        notes["multiscales"][0]["version"] = "0.4"
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}  # type: ignore[dict-item]
    notes["recon"] = dataset.meta.provenance
    group = zarr.create_group(
        zarr.storage.MemoryStore(store), zarr_format=2 + is_new, attributes=notes
    )
    chunks = [min(n, _CHUNKS.get(axis, 1)) for axis, n in zip(letters, array.shape, strict=True)]
    group.create_array("0", shape=array.shape, dtype=array.dtype, chunks=chunks, **options)[...] = (
        array
    )
    with zipfile.ZipFile(file, "w") as archive:
        for name in sorted(store):
            archive.writestr(name, store.pop(name).to_bytes())
    return {}


def _attributes(dataset: Dataset, letters: str) -> dict[str, Any]:
    meta, spelled = dataset.meta, {short: name for name, short in _LENGTHS.items()}
    sizes, unit = (
        (meta.voxel_size, spelled[meta.unit])
        if meta.unit in spelled
        else (meta.micrometres(), "micrometer")
    )
    steps = {**(sizes or meta.voxel_size), "T": meta.time_step}
    units = dict.fromkeys(sizes, unit) | ({"T": "second"} if meta.time_step else {})
    axes = [
        {"name": a.lower(), "type": _TYPES.get(a, "space")}
        | ({"unit": units[a]} if a in units else {})
        for a in letters
    ]
    transforms = [{"type": "scale", "scale": [steps.get(axis) or 1.0 for axis in letters]}]
    if meta.origin:
        transforms.append(
            {"type": "translation", "translation": [meta.origin.get(a, 0.0) for a in letters]}
        )
    notes: dict[str, Any] = {
        "multiscales": [
            {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": transforms}]}
        ]
    }
    if meta.channel_names or meta.channel_colours:
        finite = np.isfinite(dataset.array)
        low, high = (
            float(dataset.array.min(where=finite, initial=0)),
            float(dataset.array.max(where=finite, initial=0)),
        )
        window = {"min": low, "max": high, "start": low, "end": high}
        count = len(meta.channel_names or meta.channel_colours or ())
        pairs = zip(
            meta.channel_names or [""] * count,
            meta.channel_colours or ["#ffffff"] * count,
            strict=False,
        )
        notes["omero"] = {
            "channels": [{"label": n, "color": c[1:].upper(), "window": window} for n, c in pairs]
        }
    return notes


WRITER = Writer("application/zip", write, sample_bytes=16)
