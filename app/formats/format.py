"""What a file format offers, and what its reader and writer are given."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from worker.dataset import Dataset


class FormatError(Exception):
    """A file cannot be read, or a format cannot hold an array. The message says why."""

    def __init__(self, message: str, code: str = "unreadable_file") -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class Selection:
    """Which of a file's arrays to read, and how large it may be."""

    max_bytes: int
    key: str | int | None = None

    def admit(self, shape: Sequence[int], dtype: DTypeLike) -> None:
        """Refuse an array from its header, before a small file can decode into a huge one."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > self.max_bytes:
            raise FormatError(
                f"its shape {tuple(shape)} takes {size:,} bytes, and the limit is "
                f"{self.max_bytes:,}. Send a smaller array, or raise RECON_MAX_DECODED_BYTES.",
                code="input_too_large",
            )

    def densify(self, dataset: Dataset) -> Dataset:
        """The dataset with a dense array, if that is within the limit."""
        matrix: Any = dataset.array
        if not sparse.issparse(matrix):
            return dataset
        self.admit(matrix.shape, matrix.dtype)
        return Dataset(matrix.toarray(), dataset.meta)


@dataclass(frozen=True)
class Reader:
    """Decodes one format.

    Attributes:
        signatures: A file in this format begins with one of these.
        keyed: A file may hold several arrays, among which a key chooses.
    """

    name: str
    signatures: tuple[bytes, ...]
    read: Callable[[BinaryIO, Selection], Dataset]
    keyed: bool = False


Remarks = Mapping[str, str]
"""What a writer had to do to the values, as response headers."""


@dataclass(frozen=True)
class Writer:
    """Encodes one format."""

    media_type: str
    write: Callable[[BinaryIO, Dataset], Remarks]
    holds_sparse: bool = False
