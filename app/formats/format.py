"""What a file format offers, and what its reader and writer are given."""

import contextlib
import io
import json
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Literal, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pydantic import ValidationError
from scipy import sparse

from worker.dataset import AXES, Array, Dataset, Metadata
from worker.job import Message
from worker.lazy import SLAB, Lazy, mapped, slabs
from worker.raw import Spool

Shape = tuple[int, ...]

_MOST_LISTED = 20
_EXTREME = 1e30
# Most decoders hold the array, and one copy of it as it was stored.
_COPIES = 2
# One array is plainly meant if the others are lists of numbers, each at most this share of it.
_NEGLIGIBLE = 0.1
_PORTABLE = {
    "axes",
    "colour",
    "alpha",
    "voxel_size",
    "unit",
    "columns",
    "channel_names",
    "channel_colours",
    "wavelengths",
    "band_widths",
    "time_step",
    "origin",
}


class FormatError(Exception):
    """A file cannot be read, or a format cannot hold an array. The message says why."""

    def __init__(self, message: str, code: str = "unreadable_file") -> None:
        super().__init__(message, code)
        self.message, self.code = message, code

    def __str__(self) -> str:
        return self.message


class Shortage(FormatError):
    """A decoder needs more memory than it was given: `need` bytes, or 0 if that is not known."""

    def __init__(self, need: float = 0) -> None:
        message = "decoding it needs more memory than it may have. Send a smaller file."
        super().__init__(message, "input_too_large")
        self.args, self.need = (need,), need


class Damage(FormatError):
    """A decoder failed in a way that it does not explain."""


@dataclass(frozen=True)
class TableHints:
    """What the user says of a text table. None leaves it to be found out."""

    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    skip_rows: int | None = None
    skip_columns: int | None = None


@dataclass(frozen=True)
class Selection:
    """Which of a file's arrays to read, and how large it may be.

    Attributes:
        role: The name of the input that the array is for.
        is_image: The array is to be restored as an image or a signal, and is no cube or matrix.
        stack: The axis along which the files of a folder are to be stacked.
        companions: Collects further inputs that the file holds, by role, each with its name there.
        notes: Collects what the user should know of how the file was read.
        arrays: Collects the shape of each array, by its key, if the file may hold several.
        memory: The bytes that the decoder may take.
        largest: An array of more bytes may come back as a `Lazy`.
    """

    max_bytes: int
    key: str | int | None = None
    role: str = "data"
    table: TableHints = field(default_factory=TableHints)
    max_json_depth: int = 32
    notes: list[Message] = field(default_factory=list)
    is_image: bool = False
    stack: str | None = None
    companions: dict[str, tuple[str, Dataset]] = field(default_factory=dict)
    arrays: dict[str, Shape] = field(default_factory=dict)
    memory: float = math.inf
    largest: float = math.inf

    @property
    def is_signal(self) -> bool:
        """Whether a table may have a column of positions beside the values."""
        return self.is_image or self.role in ("psf", "sigma_map", "missing")

    def note(self, code: str, message: str) -> None:
        self.notes.append(Message(code=code, message=f"In input {self.role!r}, {message}"))

    def admit(self, shape: Sequence[int], dtype: DTypeLike, *, can_stream: bool = False) -> bool:
        """Refuse an array from its header, before a small file can decode into a huge one.

        Tells a reader that `can_stream` whether to do so.
        """
        size = self._limited(shape, dtype)
        streams = can_stream and size > self.largest
        self.require(_COPIES * (3 * SLAB if streams else size))
        return streams

    def within_limit(self, dataset: Dataset) -> Dataset:
        """Calibration widens whole numbers to floats, after the header has been admitted."""
        if not sparse.issparse(dataset.array):
            self._limited(dataset.array.shape, dataset.array.dtype)
        return dataset

    def _limited(self, shape: Sequence[int], dtype: DTypeLike) -> int:
        size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
        if size > self.max_bytes:
            raise FormatError(
                f"its shape {tuple(map(int, shape))} takes {size:,} bytes, and the limit is "
                f"{self.max_bytes:,}. Send a smaller array, or raise RECON_MAX_DECODED_BYTES.",
                code="input_too_large",
            )
        return size

    def require(self, memory: float) -> None:
        """Ask for more memory now, which saves running out of it half way."""
        if memory > self.memory:
            raise Shortage(memory)

    def choose(self, shapes: Mapping[str, Shape]) -> str:
        """The array that the key names, or else the one that is plainly meant."""
        names, key = list(shapes), self.key
        self.arrays.update(shapes)
        if not names:
            raise FormatError("it holds no array of numbers.")
        if key is None:
            return self._plainly_meant(shapes)
        if str(key) in shapes or str(key).lstrip("/") in shapes:
            return str(key) if str(key) in shapes else str(key).lstrip("/")
        if isinstance(key, int) and 0 <= key < len(names):
            return names[key]
        raise self.ask_for_key(shapes)

    def ask_for_key(self, shapes: Mapping[str, Shape]) -> FormatError:
        self.arrays.update(shapes)
        listing = [f"{name!r:.60} {shape}" for name, shape in list(shapes.items())[:_MOST_LISTED]]
        more = f", and {len(shapes) - _MOST_LISTED} more" if len(shapes) > _MOST_LISTED else ""
        cause = "several arrays" if self.key is None else f"no array of numbers {self.key!r:.60}"
        message = (
            f"it holds {cause}. Choose with the read option 'key': {', '.join(listing)}{more}."
        )
        return FormatError(message, code="invalid_read_option")

    def densify(self, dataset: Dataset) -> Dataset:
        """The dataset with a dense array, if that is within the limit."""
        matrix: Any = dataset.array
        if not sparse.issparse(matrix):
            return dataset
        self.admit(matrix.shape, matrix.dtype)
        return Dataset(matrix.toarray(), dataset.meta)

    def checked_sparse(self, matrix: Any) -> Array:
        """`matrix` as a CSR array that is safe to use."""
        # Solvers keep dense vectors as long as either side.
        self.admit([sum(matrix.shape)], np.float64)
        if hasattr(matrix, "check_format"):
            # SciPy's compiled code trusts the indices, and crashes on one out of range.
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():
                raise FormatError("its sparse matrix has pointers that run backwards.")
        return sparse.csr_array(matrix)

    def _plainly_meant(self, shapes: Mapping[str, Shape]) -> str:
        sizes = {name: math.prod(shape) for name, shape in shapes.items()}
        largest = max(sizes, key=sizes.__getitem__)
        rivals = [name for name in shapes if name != largest and sizes[name] > 1]
        if not rivals:
            return largest
        namesakes = [name for name in shapes if name.rpartition("/")[2].lower() == self.role]
        lists = all(max(shapes[n]) == sizes[n] <= _NEGLIGIBLE * sizes[largest] for n in rivals)
        if len(namesakes) != 1 and not (lists and max(shapes[largest]) < sizes[largest]):
            raise self.ask_for_key(shapes)
        name = namesakes[0] if len(namesakes) == 1 else largest
        self.note("array_chosen", f"{name!r:.60} {shapes[name]} was read. Name another with 'key'.")
        return name


@dataclass(frozen=True)
class Reader:
    """Decodes one format.

    Attributes:
        matches: Says from a file's first bytes whether it is in this format.
        keyed: A file may hold several arrays, among which a key chooses.
    """

    name: str
    matches: Callable[[bytes], object]
    read: Callable[[BinaryIO, Selection], Dataset]
    keyed: bool = False


def head_of(file: BinaryIO) -> bytes:
    """Enough of a file to tell its format. The file is left at its start."""
    file.seek(0)
    head = file.read(4096)
    file.seek(0)
    return head


@contextlib.contextmanager
def on_disk(file: BinaryIO) -> Iterator[BinaryIO]:
    """The content under a descriptor of its own, for a library that maps or closes its file."""
    with contextlib.ExitStack() as opened:
        if isinstance(file, io.BytesIO):
            content, file = file, cast(BinaryIO, opened.enter_context(tempfile.TemporaryFile()))
            file.write(content.getbuffer())
        file.flush()
        own = opened.enter_context(os.fdopen(os.dup(file.fileno()), "rb"))
        own.seek(0)
        # Libraries take a file's name for a path, and that of a descriptor is a number.
        own.raw.name = os.devnull  # type: ignore[attr-defined]
        yield own


def begins(*signatures: bytes) -> Callable[[bytes], bool]:
    return lambda head: head.startswith(signatures)


Remarks = Mapping[str, str]
"""What a writer had to do to the values, as response headers."""


@dataclass(frozen=True)
class Writer:
    """Encodes one format.

    Attributes:
        sample_bytes: The memory that it takes for each sample, besides one copy of the array.
        streams: It takes a lazy array, and then needs only a few slabs.
    """

    media_type: str
    write: Callable[[BinaryIO, Dataset], Remarks]
    holds_sparse: bool = False
    sample_bytes: int = 0
    streams: bool = False


def describe(meta: Metadata, most: float = math.inf) -> str:
    """Metadata and provenance as ASCII JSON, for formats that have no fields of their own.

    Where a format has room for at `most` so many bytes, the longest members are left out.
    """
    members = meta.model_dump(include=_PORTABLE, exclude_defaults=True) | meta.provenance
    while len(text := json.dumps(members)) > most:
        del members[max(members, key=lambda name: len(json.dumps(members[name])))]
    return text


def recall(text: object, shape: Shape, source_format: str) -> Metadata:
    """The inverse of `describe`. A text that does not fit the array counts for nothing."""
    bare = Metadata(source_format=source_format)
    try:
        fields = {k: v for k, v in json.loads(str(text)).items() if k in _PORTABLE}
        meta = Metadata(**fields, source_format=source_format)
    except (ValueError, AttributeError, RecursionError, ValidationError):
        return bare
    axes = meta.axes or ""
    fits = not axes or len(shape) == len(axes) == len(set(axes) & set(AXES))
    fits &= "C" in axes or not (meta.colour or meta.alpha)
    fits &= all(axis in axes and is_plausible(step) for axis, step in meta.voxel_size.items())
    return meta if fits else bare


def calibrated(
    stored: Array, nodata: ArrayLike | None, scale: ArrayLike = 1.0, offset: ArrayLike = 0.0
) -> Array:
    """The values that stored numbers stand for, with NaN for each of the `nodata` values."""
    if isinstance(stored, Lazy):
        if not (
            np.any(np.not_equal(scale, 1))
            or np.any(offset)
            or np.size(nodata) * (nodata is not None)
        ):
            return stored
        dtype = np.result_type(stored.dtype, np.float32)
        return mapped(lambda s, *line: calibrated(s, nodata, *line), dtype, stored, scale, offset)
    with np.errstate(over="ignore", invalid="ignore"):
        absent = np.False_
        for mark in [] if nodata is None else np.ravel(nodata).tolist():
            # The most negative float is often written with too few digits to match it exactly.
            is_extreme = stored.dtype.kind == "f" and _EXTREME < abs(mark) < math.inf
            absent = absent | (np.abs(stored / mark - 1) < 1e-5 if is_extreme else stored == mark)
        if not (np.any(np.not_equal(scale, 1)) or np.any(offset) or absent.any()):
            return stored
        values = stored.astype(np.result_type(stored.dtype, np.float32))
        values *= scale
        values += offset
    values[absent] = np.nan
    return values


def spooled(array: Any) -> Any:
    """A lazy array as one that outlives its reader, in a temporary file. Any other as it is."""
    if not isinstance(array, Lazy) or isinstance(array, Spool):
        return array
    spool = Spool(array.shape, array.dtype.newbyteorder("="))
    for box in slabs(array):
        spool[box] = np.asarray(array[box])
    return spool


def is_plausible(step: float) -> bool:
    """Whether every format can hold this voxel size. TIFF has a ratio of two 32-bit integers."""
    return 1e-9 <= step <= 1e9
