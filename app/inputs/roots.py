"""Inputs that a request names in the operator's own storage, as `file:PATH` or `s3://BUCKET/KEY`.

They are read as uploads are, and copied into the job, so a later change to them does not reach it.
"""

import contextlib
import importlib.util
import os
import re
import shutil
import stat
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO, cast
from urllib.parse import unquote

from app.documents.problems import Problem
from app.inputs.submission import Upload, base_name
from recon.client.uploads import header_names, raw_names
from worker.settings import Settings

Member = tuple[str, Callable[[IO[bytes]], object]]
"""The name of a file within a folder, and the function that writes its content."""

_RANGE = 1 << 22
_ODD_KEY = "has an empty part, `.` or `..` in its key. Copy it to a key without one."
# Failures that trying again will not mend, by what the bucket's answer has in it.
_LASTING = {
    "InvalidObjectState": "which is archived, as in Glacier. Restore it first.",
    "NoSuchBucket": "but there is no such bucket.",
    "path segment": f"under which an object {_ODD_KEY}",
    "403 Forbidden": "which the service's credentials may not read.",
    "redirect without LOCATION": "but its bucket lies in another region than AWS_REGION.",
}


def is_in_storage(source: object) -> bool:
    return isinstance(source, str) and source.startswith(("file:", "s3://"))


def open_in_storage(
    name: str, text: str, settings: Settings, opened: contextlib.ExitStack
) -> Upload:
    """A file, with the ENVI header beside it; or a folder, as a zip. `opened` closes them."""
    place: _Folders | _Bucket
    try:
        place = (_Bucket if text.startswith("s3://") else _Folders)(settings, opened)
        return place.open(text)
    except _Unreachable as cause:
        raise Problem("invalid_reference", f"Input {name!r} names {text!r:.200}, {cause}") from None


class _Unreachable(Exception):
    """The end of a sentence that says why."""


def _outside(roots: Sequence[str]) -> _Unreachable:
    """The same answer whether or not the thing exists, so that a caller learns nothing of it."""
    if not roots:
        return _Unreachable("but RECON_INPUT_ROOTS is empty, which turns that off. Send the file.")
    return _Unreachable("which is not under RECON_INPUT_ROOTS. Send the file, or move it there.")


class _Place:
    def __init__(self, settings: Settings, opened: contextlib.ExitStack) -> None:
        self._roots, self._limit, self._opened = settings.roots, settings.max_upload_bytes, opened

    def _admit(self, size: int) -> None:
        if size > self._limit:
            raise _Unreachable(f"which is over {self._limit:,} bytes (RECON_MAX_UPLOAD_BYTES).")

    def _temporary(self) -> BinaryIO:
        return cast(BinaryIO, self._opened.enter_context(tempfile.TemporaryFile()))

    def _zipped(self, members: Iterator[Member]) -> BinaryIO:
        with zipfile.ZipFile(file := self._temporary(), "w") as archive:
            for name, write in members:
                with archive.open(name, "w", force_zip64=True) as member:
                    write(member)
                self._admit(file.tell())
            if not archive.namelist():
                raise _Unreachable("but there is no such file.")
        return file


class _Folders(_Place):
    def open(self, text: str) -> Upload:
        path = self._resolved(_path_of(text))
        raw = (path.with_name(name) for name in raw_names(path.name))
        path = next((self._resolved(p) for p in raw if p.is_file()), path)
        if path.is_dir():
            return Upload(self._zipped(self._members(path)), filename=base_name(path.name))
        file = self._opened.enter_context(self._file(path))
        self._admit(os.fstat(file.fileno()).st_size)
        beside = (path.with_name(name) for name in header_names(path.name))
        headers = (self._file(self._resolved(p)) for p in beside if os.path.lexists(p))
        return Upload(
            file, next(map(self._opened.enter_context, headers), None), base_name(path.name)
        )

    def _resolved(self, path: Path) -> Path:
        """The path without links or `..`, if that lies under a root."""
        roots = [_path_of(root).resolve() for root in self._roots if not root.startswith("s3://")]
        with contextlib.suppress(ValueError):
            real = Path(os.path.realpath(path))
            if path.is_absolute() and any(map(real.is_relative_to, roots)):
                return real
        raise _outside(self._roots)

    def _file(self, real: Path) -> BinaryIO:
        """Opened name by name, so that a link which is put there meanwhile is not followed."""
        descriptor = os.open("/", os.O_RDONLY)
        try:
            for index, name in enumerate(real.parts[1:], 2):
                is_folder = index < len(real.parts)
                how = os.O_DIRECTORY | getattr(os, "O_PATH", 0) if is_folder else os.O_NONBLOCK
                inner = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | how, dir_fd=descriptor)
                os.close(descriptor)
                descriptor = inner
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise _Unreachable("which is no ordinary file.")
            return os.fdopen(os.dup(descriptor), "rb")
        except OSError as error:
            raise _Unreachable(f"which cannot be opened: {error.strerror}.") from None
        finally:
            os.close(descriptor)

    def _members(self, folder: Path) -> Iterator[Member]:
        def refuse(error: OSError) -> None:
            raise _Unreachable(f"which holds a folder that cannot be read: {error.strerror}.")

        for parent, folders, names in os.walk(folder, onerror=refuse):
            if any(Path(parent, name).is_symlink() for name in folders):
                raise _Unreachable("which holds a link to a folder. Name that folder itself.")
            for path in sorted(Path(parent, name) for name in names):
                with self._file(self._resolved(path)) as file:
                    yield path.relative_to(folder).as_posix(), partial(shutil.copyfileobj, file)


class _Bucket(_Place):
    def open(self, text: str) -> Upload:
        url = text.removesuffix("/")
        roots = (root.rstrip("/") for root in self._roots if root.startswith("s3://"))
        if not (root := next((r for r in roots if f"{url}/".startswith(f"{r}/")), None)):
            raise _outside(self._roots)
        if {"", ".", ".."} & set(url.split("/")[2:]):
            raise _Unreachable(f"which {_ODD_KEY}")
        if importlib.util.find_spec("obstore") is None:
            raise _Unreachable("but reading from S3 needs an extra: pip install '.[s3]'.")
        from worker.blobs.s3 import BucketError, as_os_errors, open_bucket

        bucket, _, key = url.removeprefix("s3://").partition("/")
        self._store = open_bucket(f"s3://{bucket}")
        try:
            with as_os_errors():
                return self._upload(PurePosixPath(key), may_look_beside=url != root)
        except ValueError:
            raise _Unreachable("which is no usable key.") from None
        except BucketError as error:
            if cause := next((c for sign, c in _LASTING.items() if sign in error.text), None):
                raise _Unreachable(cause) from None
            raise

    def _upload(self, path: PurePosixPath, may_look_beside: bool) -> Upload:
        def first_of(names: list[str]) -> tuple[str, BinaryIO] | None:
            found = ((n, self._object(str(path.with_name(n)))) for n in names * may_look_beside)
            return next(((name, file) for name, file in found if file), None)

        if not (path.name and (file := self._object(str(path)))):
            return Upload(self._zipped(self._members(path)), filename=base_name(path.name))
        if raw := first_of(raw_names(path.name)):
            return Upload(raw[1], file, base_name(raw[0]))
        header = first_of(header_names(path.name))
        return Upload(file, header and header[1], base_name(path.name))

    def _object(self, key: str) -> BinaryIO | None:
        try:
            size = self._store.head(key)["size"]
        except FileNotFoundError:
            return None
        self._admit(size)
        self._copy(key, size, file := self._temporary())
        return file

    def _copy(self, key: str, size: int, file: IO[bytes]) -> None:
        """In ranges, since one request for a very large object would time out."""
        for start in range(0, size, _RANGE):
            file.write(self._store.get_range(key, start=start, end=min(start + _RANGE, size)))

    def _members(self, folder: PurePosixPath) -> Iterator[Member]:
        prefix = f"{folder}/" if folder.name else ""
        for entry in (entry for batch in self._store.list(prefix) for entry in batch):
            # Consoles mark a folder with an empty object, which is listed without its last slash.
            if entry["size"]:
                copy = partial(self._copy, entry["path"], entry["size"])
                yield entry["path"].removeprefix(prefix), copy


def _path_of(text: str) -> Path:
    """A URL's escapes, such as `%20`, are decoded unless a file has that very name."""
    if not (url := re.fullmatch("file://(?:localhost)?(/.*)", text, re.DOTALL)):
        return Path(text.removeprefix("file:"))
    return Path(url[1] if os.path.lexists(url[1]) else unquote(url[1], errors="surrogateescape"))
