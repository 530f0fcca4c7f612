"""HDF5. Only what lies in the file itself is read: no link, external or virtual storage."""

from pathlib import PurePosixPath
from typing import Any, BinaryIO, cast

import h5py
import numpy as np

from app.formats.extras import library
from app.formats.format import (
    FormatError,
    Reader,
    Remarks,
    Selection,
    Writer,
    calibrated,
    describe,
    is_plausible,
    recall,
    spooled,
)
from worker.dataset import AXES, SPATIAL_AXES, Array, Dataset
from worker.lazy import Lazy, mapped, slabs

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A user block of one of these sizes may come first.
_OFFSETS = (0, 512, 1024, 2048)
# Soft links can form a loop.
_MOST_STEPS = 64
# The attributes by which a sample can become NaN.
_MARKING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_ELSEWHERE = "its data are kept in other files, which are never opened. Copy them into one file."


def matches(head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, offset) for offset in _OFFSETS)


def children(group: Any) -> dict[str, Any]:
    """The members of `group`, without following links, which can lead to other files."""
    hard = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {str(name): group[name] for name in hard}


def load(node: Any, selection: Selection, can_stream: bool = False) -> Array:
    """The values of a dataset, with MATLAB's pairs as complex numbers."""
    if node.is_virtual or node.external:
        raise FormatError(_ELSEWHERE)
    streams = selection.admit(
        node.shape, node.dtype, can_stream=can_stream and not node.dtype.names
    )
    filters = node.id.get_create_plist()
    codes = [filters.get_filter(index)[0] for index in range(filters.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, codes)):
        library("hdf5plugin", "its compression")
        if not all(map(h5py.h5z.filter_avail, codes)):
            raise NotImplementedError(f"the HDF5 filter {max(codes)}")
    if streams:
        return cast(Array, Lazy(node.shape, node.dtype, node.__getitem__, node.chunks))
    array = np.asarray(node[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def is_numeric(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return False
    return node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with h5py.File(file, "r") as root:
        nodes: dict[str, Any] = {}
        links: list[str] = []
        # This visits hard links alone.
        root.visititems(
            lambda name, node: nodes.update({str(name): node} if is_numeric(node) else {})
        )
        root.visititems_links(
            lambda name, link: links.append(name) if isinstance(link, h5py.ExternalLink) else None
        )
        if (alias := _followed(root, str(selection.key))) in nodes:
            nodes[str(selection.key).lstrip("/")] = nodes[alias]
        if links and (not nodes or str(selection.key).lstrip("/") in links):
            raise FormatError(_ELSEWHERE)
        node = nodes[selection.choose({name: node.shape for name, node in nodes.items()})]
        stored, attributes = load(node, selection, can_stream=True), node.attrs
        dtype = _unpacked(np.zeros(1, stored.dtype), attributes).dtype
        if any(name in attributes for name in _MARKING):
            dtype = np.result_type(dtype, np.float32)
        array = spooled(mapped(lambda slab: _unpacked(slab, attributes), dtype, stored))
        if "recon" in node.attrs:
            return Dataset(array, recall(_text(node.attrs["recon"]), array.shape, "h5"))
        return Dataset(array, recall(None, array.shape, "h5")).described(**_conventions(node))


def _followed(root: Any, key: str) -> str:
    """The path that `key` stands for after its soft links. Only names are looked at on the way."""
    done, left = PurePosixPath("/"), list(PurePosixPath(key).parts)
    for _ in range(_MOST_STEPS):
        if not left or not isinstance(group := root[str(done)], h5py.Group):
            break
        name = left.pop(0)
        link = h5py.HardLink() if name == "/" else group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            left[:0] = PurePosixPath(link.path).parts
        elif isinstance(link, h5py.HardLink):
            done /= name
        else:
            return ""
    return "" if left else str(done).lstrip("/")


def _unpacked(stored: Array, attributes: Any) -> Array:
    """Apply the attributes of netCDF's CF conventions."""
    signed = stored.dtype
    if signed.kind == "i" and _text(attributes.get("_Unsigned", "")).lower() == "true":
        stored = stored.view(signed.str.replace("i", "u"))

    def numbers(name: str, are_stored: bool = True) -> list[Any]:
        values = np.ravel(attributes.get(name, []))
        if are_stored and values.dtype.kind == "i" and stored.dtype != signed:
            values = values.astype(signed).view(stored.dtype)
        return list(values.tolist()) if values.dtype.kind in "iuf" else []

    scale, offset = [*numbers("scale_factor", False), 1][0], [*numbers("add_offset", False), 0][0]
    values = calibrated(stored, numbers("_FillValue") + numbers("missing_value"), scale, offset)
    limits = numbers("valid_range")
    low, high = (
        limits
        if len(limits) == 2
        else (max(numbers("valid_min"), default=-np.inf), min(numbers("valid_max"), default=np.inf))
    )
    # Limits in floating point beside packed integers are those of the unpacked values.
    is_unpacked = stored.dtype.kind in "iu" and any(
        isinstance(n, float) and np.isfinite(n) for n in (low, high)
    )
    compared = values if is_unpacked else stored
    if stored.dtype.kind == "c" or (low, high) == (-np.inf, np.inf):
        return values
    outside = (compared < low) | (compared > high)
    return np.where(outside, np.nan, values) if outside.any() else values


def _conventions(node: Any) -> dict[str, Any]:
    """Axes from dimension labels or `axes`; the voxel size as Fiji and ilastik write it."""
    labels = np.ravel(node.attrs.get("DIMENSION_LABELS", node.attrs.get("axes", "")))
    axes = "".join(map(_text, labels)).upper()
    known = node.ndim == len(axes) == len(set(axes) & set(AXES))
    found: dict[str, Any] = {"axes": axes} if known else {}
    sizes = np.ravel(node.attrs.get("element_size_um", []))
    if sizes.dtype.kind in "iuf" and 0 < sizes.size <= 3 and all(map(is_plausible, sizes)):
        steps = zip(SPATIAL_AXES[-sizes.size :], sizes.tolist(), strict=True)
        found |= {"voxel_size": dict(steps), "unit": "µm"}
        if not known and node.ndim == sizes.size:
            found["axes"] = SPATIAL_AXES[-sizes.size :]
    return found


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    meta = dataset.meta
    with h5py.File(file, "w") as root:
        node = root.create_dataset("data", dataset.array.shape, dataset.array.dtype)
        for box in slabs(dataset.array):
            node[box] = np.asarray(dataset.array[box])
        node.attrs["recon"] = describe(meta)
        for dimension, axis in zip(node.dims, meta.axes or "", strict=False):
            dimension.label = axis.lower()
        if meta.voxel_size and (steps := meta.micrometres()):
            node.attrs["element_size_um"] = [steps.get(axis, 1.0) for axis in SPATIAL_AXES]
    return {}


READER = Reader("HDF5", matches, read, keyed=True)
WRITER = Writer("application/x-hdf5", write, streams=True)
