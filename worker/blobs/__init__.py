"""Where arrays are kept.

    JOB/inputs/NAME.npy     or NAME.npz, as SciPy saves it, for a sparse matrix
    JOB/TOKEN/NAME.npy      outputs, by attempt, so that a late worker overwrites nobody's
    JOB/inputs/NAME.zarr/   in place of an NPY, for the data of a split job; see `chunked.py`
    KEY.annex.npy           the bulky metadata of the array at KEY, as the bytes of their JSON
    pairing.txt             the name that ties the storage to its Redis; see `worker/pairing.py`

An array is written once and never changed.
"""

import importlib.util
import logging
import math
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from worker.blobs import chunked
from worker.blobs.local import LocalBlobs
from worker.dataset import Array, Dataset, Metadata
from worker.job import StoredArray
from worker.lazy import LARGE
from worker.logs import JobLog
from worker.raw import lazy_npy
from worker.settings import Settings, SetupError

log = logging.getLogger(__name__)

# Every poll reads the record, so these fields of the metadata are kept out of it.
_BULKY = {
    "icc_profile",
    "colour_tables",
    "geo_tags",
    "table_axis",
    "fits_tables",
    "source_header",
    "sky_columns",
}


class Blobs(Protocol):
    """A store of arrays. Reading or copying a key that is not there raises `FileNotFoundError`,
    and any other failure an `OSError`.
    """

    def write(self, key: str, array: Array) -> None:
        """Store the whole array durably, or nothing."""

    def read(self, key: str) -> Array:
        """The array, read-only."""

    def put(self, key: str, content: Any) -> None:
        """Store these bytes durably, or nothing."""

    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        """The bytes from `start`, which counts from the end if it is negative, up to `stop`."""

    def copy(self, source: str, key: str) -> None:
        """Give an array a second key, which outlives the first."""

    def delete(self, folder: str) -> bool:
        """Remove whatever lies under `folder`, and tell whether anything did. See `discard`."""

    def folders(self) -> dict[str, float]:
        """Each innermost folder, with the time at which something in it was last written."""

    def is_writable(self) -> bool:
        """Whether a write can be expected to succeed."""


def open_blobs(settings: Settings) -> Blobs:
    """The store that the settings name."""
    if settings.storage_url is None:
        return LocalBlobs(settings.data_dir / "blobs")
    if settings.storage_url.startswith("s3://"):
        if importlib.util.find_spec("obstore") is None:
            raise SetupError("S3 storage needs an extra: pip install '.[s3]'.")
        from worker.blobs.s3 import S3Blobs

        return S3Blobs(settings.storage_url)
    return LocalBlobs(Path(settings.storage_url.removeprefix("file://")))


def discard(blobs: Blobs, folder: str, reason: str) -> None:
    """Remove a job's arrays, or a folder of them. Every removal comes here, and is logged."""
    if blobs.delete(folder):
        job_id = folder.partition("/")[0]
        JobLog(log, job_id).info("had the arrays in %s/ removed, because %s", folder, reason)


def save(
    blobs: Blobs, key: str, dataset: Dataset, *, copy_of: str | None = None, is_stored: bool = False
) -> StoredArray:
    """Store a dataset, and return its entry for the job record.

    `copy_of` names a blob that already holds the same array, which saves writing it again.
    An array that `is_stored` lies at `key` already.
    """
    array = dataset.array
    if sparse.issparse(array):
        key = key.removesuffix(".npy") + ".npz"
    if key.endswith(chunked.SUFFIX):
        if not is_stored:
            chunked.write(blobs, key, array, dataset.meta.axes or "")
    elif copy_of is None or copy_of.endswith(chunked.SUFFIX):
        blobs.write(key, array)
    else:
        blobs.copy(copy_of, key)
    bulky = dataset.meta.model_dump_json(include=_BULKY, exclude_none=True).encode()
    if bulky == b"{}":
        return StoredArray.of(key, dataset)
    blobs.write(annex := f"{key}.annex.npy", np.frombuffer(bulky, np.uint8))
    light = StoredArray.of(key, dataset.described(**dict.fromkeys(_BULKY)))
    return light.model_copy(update={"annex": annex})


def load(blobs: Blobs, stored: StoredArray, *, sparingly: bool = False) -> Dataset:
    """The dataset behind an entry of a job record.

    An array in chunks is lazy, and so is any other large one that is loaded `sparingly`.
    """
    size = math.prod(stored.shape) * np.dtype(stored.dtype).itemsize
    if stored.key.endswith(chunked.SUFFIX):
        array: Any = chunked.read(blobs, stored.key)
    elif sparingly and size > LARGE and stored.key.endswith(".npy"):
        array = lazy_npy(partial(blobs.get, stored.key))
    else:
        array = blobs.read(stored.key)
    dataset = Dataset(array, stored.meta)
    if stored.annex is None:
        return dataset
    bulky = Metadata.model_validate_json(blobs.read(stored.annex).tobytes())
    return dataset.described(**{name: getattr(bulky, name) for name in _BULKY})
