"""Turns a caller's arrays, files and parameters into the parts of a multipart request."""

import contextlib
import io
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from recon.client.errors import Refused
from recon.client.folders import pack

_LARGEST_IN_MEMORY = 1 << 24
_RAW_SUFFIXES = ("", ".raw", ".img", ".dat", ".bin", ".bsq", ".bil", ".bip", ".sli")


def header_beside(source: object) -> Path | None:
    """The ENVI header that belongs to `source`, if that is the path of a raw file."""
    if not isinstance(source, str | os.PathLike) or is_reference(source) or Path(source).is_dir():
        return None
    candidates = (Path(source).with_name(name) for name in header_names(Path(source).name))
    return next((path for path in candidates if path.is_file()), None)


def samples_of(source: Any) -> Any:
    """The raw file beside `source`, if that is the path of an ENVI header; or else `source`."""
    if not isinstance(source, str | os.PathLike) or is_reference(source):
        return source
    candidates = (Path(source).with_name(name) for name in raw_names(Path(source).name))
    return next((str(path) for path in candidates if path.is_file()), source)


def raw_names(name: str) -> list[str]:
    """What the raw file may be called whose ENVI header has this name."""
    suffixes = (*_RAW_SUFFIXES, *map(str.upper, _RAW_SUFFIXES[1:]))
    return [name[:-4] + own for own in suffixes] if name[1:].lower().endswith(".hdr") else []


def header_names(name: str) -> list[str]:
    """What the ENVI header of a file of this name may be called. Only a raw file has one."""
    stem, suffix = os.path.splitext(name)  # noqa: PTH122 (a name need not be a valid path)
    return (
        [f"{own}.{ending}" for ending in ("hdr", "HDR") for own in (name, stem)]
        if suffix.lower() in _RAW_SUFFIXES
        else []
    )


def is_reference(source: object) -> bool:
    """Whether `source` names an array of an earlier job, or a file in the service's storage."""
    if not isinstance(source, str):
        return False
    is_remote = source.startswith(("file:", "s3://")) and not Path(source).exists()
    return is_remote or source.startswith("job:")


def as_part(value: Any, opened: contextlib.ExitStack) -> tuple[str | None, str | IO[bytes]]:
    """An input as the file name and content of a part. `opened` closes what is opened here."""
    if is_reference(value):
        return None, value
    if isinstance(value, str | os.PathLike):
        return _shown(Path(value).name), open_source(Path(value), opened)
    if hasattr(value, "read"):
        return "upload", _measurable(value, opened)
    small = isinstance(value, np.ndarray) and value.nbytes <= _LARGEST_IN_MEMORY
    file: IO[bytes] = io.BytesIO() if small else tempfile.TemporaryFile()  # noqa: SIM115
    opened.enter_context(file)
    if hasattr(value, "tocsr"):
        from scipy import sparse

        sparse.save_npz(file, value.tocsr(), compressed=False)
    else:
        np.save(file, _numbers(value), allow_pickle=False)
    file.flush()
    return "upload", file


def recipe_part(recipe: Any, opened: contextlib.ExitStack) -> tuple[str | None, str | IO[bytes]]:
    """A document goes as a file, since it may be longer than a text part can be."""
    if isinstance(recipe, Mapping):
        return "recipe.json", io.BytesIO(as_json(dict(recipe)).encode())
    return as_part(recipe, opened)


def _measurable(stream: Any, opened: contextlib.ExitStack) -> IO[bytes]:
    """A request has to state its length, and to be repeatable, which only a plain file allows.

    A pipe has no length, and the descriptor behind `gzip.open` has that of the packed file.
    """
    raw = getattr(stream, "raw", stream)
    if isinstance(raw, io.FileIO | io.BytesIO) and raw.seekable():
        stream.flush()
        return cast(IO[bytes], stream)
    copy = opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    if hasattr(stream, "seekable") and stream.seekable():
        stream.seek(0)
    while block := stream.read(1 << 20):
        copy.write(block.encode() if isinstance(block, str) else block)
    copy.flush()
    return copy


def open_source(path: Path, opened: contextlib.ExitStack) -> IO[bytes]:
    """A file, or a folder as a zip."""
    if path.is_dir():
        return pack(path, opened.enter_context(tempfile.TemporaryFile()))
    return _measurable(opened.enter_context(path.open("rb")), opened)


def _shown(name: str) -> str:
    """A file's name as text that can be sent, even if the system's is not valid Unicode."""
    return name.encode(errors="replace").decode() or "upload"


def _numbers(value: Any) -> NDArray[Any]:
    """`value` as an array, with NaN for None and for what is masked."""
    if np.ma.isMaskedArray(value):
        return np.where(value.mask, np.nan, value.data)
    try:
        array = np.asarray(value)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        raise Refused("invalid_input", f"{value!r:.80} is no array, path or file.") from None


def as_json(value: Any) -> str:
    """Parameters or read options as JSON. They may hold NumPy arrays and scalars."""
    return json.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A parameter cannot be {value!r:.80}.")
