"""MATLAB's MAT files: versions 4 to 7 through SciPy, and 7.3, which is HDF5 with axes reversed.

Arrays inside structs and cells have keys as MATLAB spells them: `scan.image`, `kernels{2}`.
"""

import contextlib
import io
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from app.formats import hdf5
from app.formats.format import (
    FormatError,
    Reader,
    Remarks,
    Selection,
    Shape,
    Writer,
    describe,
    head_of,
    recall,
)
from worker.dataset import Array, Dataset, Metadata

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {n: n for n in _INTEGERS}
_DEEPEST, _MOST_MEMBERS = 4, 1000
_ENOUGH_TO_DESCRIBE = 1 << 14
_COMPRESSED = 15
_CONTAINERS, _LARGE_CONTAINER = ("struct", "cell"), 100e6
# The variable in which we keep an array's metadata.
_NOTES = "recon"
# Hyperspectral data sets store a cube as bands by pixels, beside these variables.
_SIDES = {
    **dict.fromkeys(["nrow", "nrows", "rows", "lines"], "rows"),
    **dict.fromkeys(["ncol", "ncols", "cols", "columns", "samples"], "columns"),
}


class _Entry(NamedTuple):
    """A variable of a file before version 7.3, with its class and its bytes when unpacked."""

    name: str
    shape: Shape
    kind: str
    size: int


class _Variable(NamedTuple):
    name: str
    shape: Shape
    load: Callable[[], Array]


def _matches(head: bytes) -> bool:
    if head.startswith(b"MATLAB ") and head[124:128] in (
        b"\0\1IM",
        b"\1\0MI",
        b"\0\2IM",
        b"\2\0MI",
    ):
        return True
    # Version 4 has no signature, only a header of five small numbers and a name.
    for order, machine in (("<", 0), (">", 1000)):
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", head.ljust(20))
        if 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1):
            name = head[20 : 20 + max(length, 0)]
            if name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier():
                return True
    return False


def read(file: BinaryIO, selection: Selection) -> Dataset:
    def pick(variables: Iterator[_Variable]) -> Array:
        found = {variable.name: variable for variable in variables}
        array = found[selection.choose({name: v.shape for name, v in found.items()})].load()
        return selection.checked_sparse(array) if sparse.issparse(array) else array

    if hdf5.matches(head_of(file)):
        with h5py.File(file, "r") as root:
            members = {n: node for n, node in hdf5.children(root).items() if not n.startswith("#")}
            array = pick(v for n, node in members.items() for v in _modern(n, node, selection, 0))
        return Dataset(array, Metadata(source_format="mat"))

    listing = _listing(file)
    opened = list(_worth_opening(listing, selection))
    array = pick(v for entry in opened for v in _classic(file, *entry[:3], selection))
    notes = _load(file, _NOTES)[0] if any(e[::2] == (_NOTES, "char") for e in listing) else None
    # MATLAB has no vectors, only matrices.
    if array.ndim == 2 and array.shape[1] == 1 and recall(notes, array.shape[:1], "mat").axes:
        array = array[:, 0]
    dataset = Dataset(array, recall(notes, array.shape, "mat"))
    return (
        dataset.described(**_companions(file, opened, array.shape)) if array.ndim == 2 else dataset
    )


def _companions(file: BinaryIO, listing: list[_Entry], shape: Shape) -> dict[str, Any]:
    """What other variables say of a matrix: the names of its columns, and its pixels' grid."""
    found: dict[str, Any] = {}
    sides = {
        _SIDES[name.lower()]: int(np.nan_to_num(_load(file, name).real).item())
        for name, size, kind, _ in listing
        if name.lower() in _SIDES and kind in _TYPES and tuple(size) == (1, 1)
    }
    if len(sides) == 2 and min(sides.values()) > 1 and sides["rows"] * sides["columns"] in shape:
        found["grid"] = sides["rows"], sides["columns"]
    lists = [
        n for n, size, kind, _ in listing if kind == "cell" and np.prod(size) == min(shape) < 1000
    ]
    if len(lists) == 1:
        cells = [np.asarray(cell) for cell in _load(file, lists[0]).ravel()]
        if all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells):
            found["channel_names"] = tuple(cell.item()[:200] for cell in cells)
    return found


def _listing(file: BinaryIO) -> list[_Entry]:
    """Each variable that SciPy can describe.

    It fails on an object such as a `string` or a `table`, so it is shown one variable at a time.
    """
    head, listing = head_of(file)[:128], list[_Entry]()
    if not head.startswith(b"MATLAB "):
        return [_Entry._make((*entry, 0)) for entry in scipy_io.whosmat(file)]
    layout = "<II" if head.endswith(b"IM") else ">II"
    file.seek(len(head))
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(layout, tag)
        beginning = file.read(min(size, _ENOUGH_TO_DESCRIBE))
        file.seek(size - len(beginning), io.SEEK_CUR)
        if kind == _COMPRESSED:
            # SciPy would unpack far more than it needs to describe a variable.
            unpacked = zlib.decompressobj().decompress(beginning, _ENOUGH_TO_DESCRIBE)
            tag, beginning, size = (
                unpacked[:8],
                unpacked[8:],
                struct.unpack_from(layout, unpacked)[1],
            )
        with contextlib.suppress(TypeError):
            entries = scipy_io.whosmat(io.BytesIO(head + tag + beginning))
            listing += [_Entry._make((*entry, size)) for entry in entries]
    return [entry for entry in listing if entry.name != "__function_workspace__"]


def _worth_opening(listing: list[_Entry], selection: Selection) -> Iterator[_Entry]:
    """A struct or a cell can only be loaded whole, so one that is large has to be asked for."""
    wanted = re.split(r"[.{(]", str(selection.key).lstrip("/"))[0]
    has_arrays = any(entry.kind in _TYPES and max(entry.shape) > 1 for entry in listing)
    for entry in listing:
        is_large = entry.kind in _CONTAINERS and entry.size > min(
            _LARGE_CONTAINER, selection.max_bytes
        )
        may_skip = has_arrays if selection.key is None else isinstance(selection.key, str)
        if is_large and may_skip and entry.name != wanted:
            if selection.key is None:
                message = (
                    f"the {entry.kind} {entry.name!r:.60} of {entry.size:,} bytes was not opened. "
                    "To read an array in it, name that with 'key'."
                )
                selection.note("array_chosen", message)
            continue
        if entry.kind in _CONTAINERS:
            selection.admit([entry.size], np.uint8)
        yield entry


def _load(file: BinaryIO, name: str) -> Any:
    file.seek(0)
    return scipy_io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _classic(
    file: BinaryIO, name: str, shape: Shape, kind: str, selection: Selection
) -> Iterator[_Variable]:
    def load() -> Array:
        if kind not in ("sparse", "logical"):
            selection.admit(shape, _TYPES[kind])
        # MATLAB stores doubles in the smallest type that holds them.
        array = _load(file, name)
        return (
            array
            if array.dtype.kind == "c"
            else array.astype(_TYPES.get(kind, "float64"), copy=False)
        )

    if kind in _TYPES or kind == "sparse":
        yield _Variable(name, tuple(map(int, shape)), load)
    elif kind in _CONTAINERS and np.prod(shape) <= _MOST_MEMBERS:
        yield from _members(name, _load(file, name), 0)


def _members(name: str, value: Any, depth: int) -> Iterator[_Variable]:
    if not hasattr(value, "dtype") or depth > _DEEPEST:
        return
    if value.dtype.kind in "biufc":
        yield _Variable(name, value.shape, lambda: value)
    elif value.dtype.kind in "OV":
        for index, item in enumerate(value.ravel(order="F")[:_MOST_MEMBERS], 1):
            if not value.dtype.names:
                yield from _members(f"{name}{{{index}}}", item, depth + 1)
            for field in value.dtype.names or ():
                stem = name if value.size == 1 else f"{name}({index})"
                yield from _members(f"{stem}.{field}", item[field], depth + 1)


def _modern(name: str, node: Any, selection: Selection, depth: int) -> Iterator[_Variable]:
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if depth > _DEEPEST or "MATLAB_empty" in node.attrs:
        return
    if "MATLAB_sparse" in node.attrs:
        parts = hdf5.children(node)
        shape = int(node.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
        yield _Variable(name, shape, partial(_modern_sparse, parts, shape, selection))
    elif kind in _TYPES and hdf5.is_numeric(node):
        yield _Variable(name, node.shape[::-1], lambda: hdf5.load(node, selection).T)
    elif kind == "struct":
        for field, member in hdf5.children(node).items():
            if "MATLAB_class" in member.attrs:
                yield from _modern(f"{name}.{field}", member, selection, depth + 1)
            elif isinstance(member, h5py.Dataset) and member.size <= _MOST_MEMBERS:
                # In an array of structs, each field is a list of references.
                for index, reference in enumerate(hdf5.load(member, selection).ravel(), 1):
                    own = f"{name}({index}).{field}"
                    yield from _modern(own, node.file[reference], selection, depth + 1)
    elif kind == "cell" and node.size <= _MOST_MEMBERS:
        for index, reference in enumerate(hdf5.load(node, selection).ravel(), 1):
            yield from _modern(f"{name}{{{index}}}", node.file[reference], selection, depth + 1)


def _modern_sparse(parts: dict[str, Any], shape: Shape, selection: Selection) -> Array:
    values, rows, starts = (
        hdf5.load(parts[name], selection) if name in parts else np.zeros(0)
        for name in ("data", "ir", "jc")
    )
    return sparse.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    array = dataset.array
    if not sparse.issparse(array) and array.nbytes >= 2**31:
        raise FormatError("A MAT file of version 5 holds at most 2 GiB. Ask for h5.")
    name = dataset.meta.provenance.get("array", "data").replace("-", "_")
    scipy_io.savemat(file, {name: array, _NOTES: describe(dataset.meta)}, oned_as="column")
    return {}


READER = Reader("MAT", _matches, read, keyed=True)
WRITER = Writer("application/x-matlab-data", write, holds_sparse=True)
