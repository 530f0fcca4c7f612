"""Blobs in a folder."""

import contextlib
import errno
import functools
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from solvers.arrays import size_in_bytes
from worker.blobs.encoding import decode, encode
from worker.dataset import Array

# Arrays leave this much of their disk free, or a sixteenth of a small one. Redis may keep its log
# there, and without room for that, no job could even be deleted.
_RESERVE = 64 << 20


class LocalBlobs:
    """Blobs as NPY files under a folder."""

    def __init__(self, root: Path) -> None:
        self._root = root.absolute()
        self._root.mkdir(parents=True, exist_ok=True)

    def write(self, key: str, array: Array) -> None:
        self._write(key, size_in_bytes(array), functools.partial(encode, key, array))

    def put(self, key: str, content: Any) -> None:
        self._write(key, memoryview(content).nbytes, lambda file: file.write(content))

    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        with (self._root / key).open("rb") as file:
            file.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
            return file.read(-1 if stop is None else stop - start)

    def _write(self, key: str, size: int, fill: Callable[[IO[bytes]], object]) -> None:
        if not self._has_room(size):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        path = self._prepare(key)
        # Two attempts at one part may write the same chunk at once.
        partial = path.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                fill(file)
                file.flush()
                os.fsync(file.fileno())
            partial.rename(path)
        finally:
            partial.unlink(missing_ok=True)
        _sync(path.parent)

    def read(self, key: str) -> Array:
        return decode(key, self._root / key)

    def copy(self, source: str, key: str) -> None:
        path = self._prepare(key)
        try:
            path.hardlink_to(self._root / source)
        except OSError:
            # Some file systems have no hard links. A missing source fails again in `read`.
            self.write(key, self.read(source))
        _sync(path.parent)

    def delete(self, folder: str) -> bool:
        was_there = (self._root / folder).exists()
        # A worker may be writing here. It clears up after itself when it finds its job gone.
        shutil.rmtree(self._root / folder, ignore_errors=True)
        return was_there

    def folders(self) -> dict[str, float]:
        times = {}
        for parent, folders, files in os.walk(self._root):
            folder = Path(parent)
            if not folders and folder != self._root:
                with contextlib.suppress(FileNotFoundError):
                    paths = [folder, *(folder / name for name in files)]
                    times[folder.relative_to(self._root).as_posix()] = max(
                        p.stat().st_mtime for p in paths
                    )
        return times

    def is_writable(self) -> bool:
        return os.access(self._root, os.W_OK) and self._has_room(0)

    def _has_room(self, size: int) -> bool:
        disk = shutil.disk_usage(self._root)
        return disk.free - size > min(_RESERVE, disk.total // 16)

    def _prepare(self, key: str) -> Path:
        """The path of `key`, in folders that will survive a power cut."""
        for parent in reversed(Path(key).parents):
            folder = self._root / parent
            if not folder.is_dir():
                folder.mkdir(exist_ok=True)
                _sync(folder.parent)
        return self._root / key


def _sync(folder: Path) -> None:
    """Make the names in `folder` durable, which syncing the files themselves does not."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
