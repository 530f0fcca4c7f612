"""OME-Zarr 0.4 and 0.5, as a zip of the folder. Only the full resolution is read and written."""

import io
import json
import os
import struct
import threading
import zipfile
from pathlib import PurePosixPath
from typing import Any, BinaryIO

import numpy as np

from app.formats.format import FormatError, Remarks, Selection, Writer, spooled
from app.formats.instruments.stacks import assemble, choose_scene, in_order
from worker.dataset import AXES, MICROMETRES, Array, Dataset
from worker.lazy import Lazy, slabs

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
    # The fields of a plate are named with their wells, as in A/1/0.
    top = os.path.commonpath([path.parent for path, _ in images])
    listing = [
        (str(path.relative_to(top)), tuple(_array_document(archive, path, notes)[1]["shape"]))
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
        elif letter in "ZYX" and (units[letter] if unit else np.any(scale != 1)):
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
    import zarr

    from worker.zarr_store import FunctionStore

    if unknown := _codecs(document) - _SAFE_CODECS:
        raise FormatError(
            f"it uses the codec {min(unknown)!r:.40}. Save it with blosc, zstd or gzip."
        )
    members = {m.filename: m for m in archive.infolist() if m.filename.startswith(f"{folder}/")}
    unpacked = sum(member.file_size for member in members.values())
    selection.admit([unpacked // 2], np.uint8, can_stream=True)

    def get(key: str, start: int, stop: int | None) -> bytes | None:
        if key in _ARRAYS:
            # Only the document whose codecs have been checked may describe the array.
            return json.dumps(document).encode()
        member = members.get(f"{folder}/{key}")
        return None if member is None else _part_of(archive, member, slice(start, stop))

    array = zarr.open_array(FunctionStore(get), mode="r", zarr_format=document.get("zarr_format"))
    if array.dtype.kind not in "biufc":
        raise FormatError("its image does not hold numbers.")
    selection.admit(array.chunks, array.dtype)
    if selection.admit(array.shape, array.dtype, can_stream=True):
        return spooled(Lazy(array.shape, array.dtype, array.__getitem__, array.chunks))
    return np.asarray(array[...])


def _part_of(archive: zipfile.ZipFile, member: zipfile.ZipInfo, span: slice) -> bytes:
    """Seeking within a member would read all that comes before, for each chunk of a shard."""
    start, stop, _ = span.indices(member.file_size)
    is_plain = member.compress_type == zipfile.ZIP_STORED and not member.flag_bits & 1
    if stop - start == member.file_size or not is_plain or isinstance(archive.fp, io.BytesIO):
        return archive.read(member)[span]
    assert archive.fp is not None
    lengths = struct.unpack("<26xHH", os.pread(archive.fp.fileno(), 30, member.header_offset))
    return os.pread(
        archive.fp.fileno(), stop - start, member.header_offset + 30 + sum(lengths) + start
    )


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
    import zarr

    from worker.zarr_store import FunctionStore

    array, letters = in_order(dataset, AXES, "OME-Zarr")
    is_new, notes = dataset.meta.source_format == "zarr3", _attributes(dataset, letters)
    if is_new:
        notes = {"ome": notes | {"version": "0.5"}}
        options = {"dimension_names": list(letters.lower())}
    else:
        notes["multiscales"][0]["version"] = "0.4"
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}  # type: ignore[dict-item]
    notes["recon"] = dataset.meta.provenance
    chunks = [min(n, _CHUNKS.get(axis, 1)) for axis, n in zip(letters, array.shape, strict=True)]
    with zipfile.ZipFile(file, "w") as archive:
        lock, names = threading.Lock(), set[str]()

        def put(name: str, content: Any) -> None:
            # Creating the array describes its group once more, without the attributes.
            with lock:
                if name not in names:
                    names.add(name)
                    archive.writestr(name, bytes(content))

        store = FunctionStore(lambda *_: None, put)
        group = zarr.create_group(store, zarr_format=2 + is_new, attributes=notes)
        stored = group.create_array(
            "0", shape=array.shape, dtype=array.dtype, chunks=chunks, **options
        )
        for box in slabs(array, chunks):
            stored[box] = np.asarray(array[box])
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
        low = high = 0.0
        for slab in (np.asarray(dataset.array[box]) for box in slabs(dataset.array)):
            finite = np.isfinite(slab)
            low = min(low, float(slab.min(where=finite, initial=0)))
            high = max(high, float(slab.max(where=finite, initial=0)))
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


WRITER = Writer("application/zip", write, sample_bytes=16, streams=True)
