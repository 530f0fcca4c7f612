"""Where arrays are kept.

    JOB/inputs/NAME.npy     or NAME.npz, as SciPy saves it, for a sparse matrix
    JOB/TOKEN/NAME.npy      outputs, by attempt, so that a late worker overwrites nobody's

A blob is written once and never changed.
"""

import os
import shutil
from pathlib import Path
from typing import Protocol

import numpy as np
from scipy import sparse

from worker.dataset import Array, Dataset
from worker.job import StoredArray
from worker.settings import Settings


class Blobs(Protocol):
    """A store of arrays. Reading or copying a key that is not there raises `FileNotFoundError`."""

    def write(self, key: str, array: Array) -> None:
        """Store the whole array durably, or nothing."""

    def read(self, key: str) -> Array:
        """The array, read-only."""

    def copy(self, source: str, key: str) -> None:
        """Give an array a second key, which outlives the first."""

    def delete(self, folder: str) -> None:
        """Remove whatever lies under `folder`."""

    def is_writable(self) -> bool:
        """Whether a write can be expected to succeed."""


class LocalBlobs:
    """Blobs as NPY files under a folder."""

    def __init__(self, root: Path) -> None:
        self._root = root.absolute()
        self._root.mkdir(parents=True, exist_ok=True)

    def write(self, key: str, array: Array) -> None:
        path = self._prepare(key)
        partial = path.with_suffix(".partial")
        try:
            with partial.open("wb") as file:
                if key.endswith(".npz"):
                    sparse.save_npz(file, array, compressed=False)
                else:
                    np.save(file, array, allow_pickle=False)
                file.flush()
                os.fsync(file.fileno())
            partial.rename(path)
        finally:
            partial.unlink(missing_ok=True)
        _sync(path.parent)

    def read(self, key: str) -> Array:
        if key.endswith(".npz"):
            return sparse.load_npz(self._root / key)
        return np.asarray(np.load(self._root / key, mmap_mode="r", allow_pickle=False))

    def copy(self, source: str, key: str) -> None:
        path = self._prepare(key)
        try:
            path.hardlink_to(self._root / source)
        except OSError:
            # Some file systems have no hard links. A missing source fails again in `read`.
            self.write(key, self.read(source))
        _sync(path.parent)

    def delete(self, folder: str) -> None:
        # A worker may be writing here. It clears up after itself when it finds its job gone.
        shutil.rmtree(self._root / folder, ignore_errors=True)

    def is_writable(self) -> bool:
        return os.access(self._root, os.W_OK)

    def _prepare(self, key: str) -> Path:
        """The path of `key`, in folders that will survive a power cut."""
        for parent in reversed(Path(key).parents):
            folder = self._root / parent
            if not folder.is_dir():
                folder.mkdir(exist_ok=True)
                _sync(folder.parent)
        return self._root / key


def open_blobs(settings: Settings) -> Blobs:
    """The store that the settings name."""
    if settings.storage_url is None:
        return LocalBlobs(settings.data_dir / "blobs")
    return LocalBlobs(Path(settings.storage_url.removeprefix("file://")))


def save(blobs: Blobs, key: str, dataset: Dataset, *, copy_of: str | None = None) -> StoredArray:
    """Store a dataset, and return its entry for the job record.

    `copy_of` names a blob that already holds the same array, which saves writing it again.
    """
    array = dataset.array
    if sparse.issparse(array):
        key = key.removesuffix(".npy") + ".npz"
    if copy_of is None:
        blobs.write(key, array)
    else:
        blobs.copy(copy_of, key)
    return StoredArray(key=key, shape=array.shape, dtype=array.dtype.name, meta=dataset.meta)


def load(blobs: Blobs, stored: StoredArray) -> Dataset:
    """The dataset behind an entry of a job record."""
    return Dataset(blobs.read(stored.key), stored.meta)


def _sync(folder: Path) -> None:
    """Make the names in `folder` durable, which syncing the files themselves does not."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
