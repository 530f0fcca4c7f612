"""From an array of a job to a file."""

import contextlib
import math
from typing import BinaryIO

import numpy as np
from scipy import sparse

from app.documents.problems import Problem
from app.documents.provenance import provenance
from app.formats import WRITERS, FormatError, Selection
from app.formats.format import Remarks, Writer
from app.formats.losses import not_kept
from app.outputs.mosaic import mosaic
from recon.client.job import NOT_KEPT
from solvers.arrays import size_in_bytes
from solvers.compute import allowance
from worker.catalog import offered
from worker.dataset import Dataset
from worker.job import Job
from worker.lazy import SLAB, Lazy

_MOST_DENSIFIED_BYTES = 1 << 28
_PROBE = 1 << 20
_SCRATCH, _CELL_BYTES = 16e6, 400


def find_writer(extension: str) -> Writer:
    if extension not in WRITERS:
        detail = f"There is no format {extension!r:.40}. Choose from: {', '.join(WRITERS)}."
        raise Problem("unknown_format", detail, 404)
    return WRITERS[extension]


def export_output(file: BinaryIO, job: Job, name: str, dataset: Dataset, extension: str) -> Remarks:
    """As `export`, with a record of the run. As a picture, a dictionary is a mosaic."""
    drawn = extension == "png" and offered()[job.solver].outputs[name].kind == "dictionary"
    dataset = (mosaic(dataset) if drawn else dataset).described(provenance=provenance(job, name))
    return export(file, name, dataset, extension)


def export(file: BinaryIO, name: str, dataset: Dataset, extension: str) -> Remarks:
    writer = find_writer(extension)
    try:
        if isinstance(dataset.array, Lazy) and not writer.streams:
            dataset = _in_memory(dataset, writer)
        allowance.borrow(memory_to_write(dataset, writer))
        remarks = writer.write(file, dataset if writer.holds_sparse else _densify(dataset))
    except FormatError as error:
        raise Problem(
            "unsuitable_format", f"{name!r} cannot be sent as {extension}. {error}"
        ) from None
    except (Problem, MemoryError):
        raise
    except Exception:
        # NumPy, and the libraries above it, hide that a disk is full. This asks the system again.
        with contextlib.suppress(ValueError):
            file.write(bytes(_PROBE))
            file.flush()
        raise
    lost = ", ".join(not_kept(dataset.meta, extension))
    return {**remarks, NOT_KEPT: lost} if lost else remarks


def memory_to_write(dataset: Dataset, writer: Writer) -> float:
    array, meta = dataset.array, dataset.meta
    if isinstance(array, Lazy):
        return _SCRATCH + 6 * SLAB
    if sparse.issparse(array) and writer.holds_sparse:
        return _SCRATCH + 4 * size_in_bytes(array)
    size = math.prod(array.shape)
    if sparse.issparse(array):
        # What is larger than this is refused.
        size = 2 * min(size, _MOST_DENSIFIED_BYTES // array.dtype.itemsize)
    # A table is turned into text a row at a time, or whole beside its column of positions.
    cells = size if meta.table_axis else size // max(array.shape[0], 1)
    text = _CELL_BYTES * cells * (writer is WRITERS["csv"] and array.ndim <= 2)
    return (
        _SCRATCH + size * (array.dtype.itemsize + writer.sample_bytes + 2 * meta.is_rounded) + text
    )


def _in_memory(dataset: Dataset, writer: Writer) -> Dataset:
    array = dataset.array
    if (2 * array.itemsize + writer.sample_bytes) * array.size + 4 * SLAB > allowance.most():
        streaming = ", ".join(name for name, other in WRITERS.items() if other.streams)
        raise FormatError(
            f"That format needs it all in memory at once. Ask for one of: {streaming}."
        )
    allowance.keep(array.nbytes + 3 * SLAB)
    return Dataset(np.asarray(array), dataset.meta)


def _densify(dataset: Dataset) -> Dataset:
    try:
        return Selection(_MOST_DENSIFIED_BYTES).densify(dataset)
    except FormatError:
        raise FormatError("It is sparse, and too large to make dense. Ask for npz.") from None
