"""A frame from a colour sensor, whose colours alternate. A solver sees them as four channels.

The channels are the places in a cell of two by two pixels, row by row.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from solvers.declaration import Method
from worker.dataset import Array, Dataset
from worker.lazy import Box, Lazy, Shape

_PLACES = ("first", "second", "third", "fourth")


def is_mosaic(method: Method, inputs: Mapping[str, Dataset]) -> bool:
    """Whether the job restores a FITS frame whose header has `BAYERPAT`."""
    data, is_restored = inputs.get("data"), method.outputs["result"].kind == "image"
    if data is None or not is_restored or "operator" in inputs or data.meta.axes != "YX":
        return False
    cards = re.findall(".{80}", data.meta.fits_header or "")
    return min(data.array.shape) > 1 and any(card.startswith("BAYERPAT=") for card in cards)


def in_colours(method: Method, inputs: Mapping[str, Dataset]) -> Mapping[str, Dataset]:
    """The inputs, of which a mosaic and the others on its grid are taken apart."""
    if not is_mosaic(method, inputs):
        return inputs
    shape = inputs["data"].array.shape
    return {
        name: _apart(own) if own.array.shape == shape and name != "psf" else own
        for name, own in inputs.items()
    }


def as_mosaic(outputs: Mapping[str, Dataset], method: Method, data: Dataset) -> dict[str, Dataset]:
    """The outputs of a job that ran `in_colours`, on the grid of its `data` again."""
    (rows, columns), woven = data.array.shape, dict(outputs)
    for name, output in outputs.items():
        is_alike = output.array.shape == (4, (rows + 1) // 2, (columns + 1) // 2)
        if method.outputs[name].kind == "image" and is_alike:
            woven[name] = Dataset(_woven(output.array, data.array.shape), data.meta)
        elif output.meta.is_catalogue:
            table = output.array.copy()
            table[:, 1:3] = 2 * table[:, 1:3] + np.transpose(np.divmod(table[:, 0], 2))
            woven[name] = Dataset(table, output.meta)
    return woven


def _apart(frame: Dataset) -> Dataset:
    array, meta = frame.array, frame.meta

    def read(box: Box) -> Array:
        # An odd side lacks half of its last cell, which is then that of the cell before.
        rows, columns = (
            n - 1 - np.abs(n - 1 - np.arange(2 * side.start, 2 * side.stop))
            for side, n in zip(box[1:], array.shape, strict=True)
        )
        part = np.asarray(array[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1])
        part = part[np.ix_(rows - rows.min(), columns - columns.min())]
        return np.stack([part[c // 2 :: 2, c % 2 :: 2] for c in range(4)[box[0]]])

    planes = Lazy((4, *((n + 1) // 2 for n in array.shape)), array.dtype, read)
    return Dataset(_as_lazy_as(array, planes), meta).described(
        axes="CYX",
        voxel_size={axis: 2 * step for axis, step in meta.voxel_size.items()},
        channel_names=tuple(f"the {place} colour of the mosaic" for place in _PLACES),
        fits_header=None,
    )


def _woven(planes: Array, shape: Shape) -> Any:
    def read(box: Box) -> Array:
        cells = np.asarray(planes[:, *(slice(s.start // 2, (s.stop + 1) // 2) for s in box)])
        _, rows, columns = cells.shape
        part = cells.reshape(2, 2, rows, columns).transpose(2, 0, 3, 1).reshape(2 * rows, -1)
        return part[*(slice(s.start % 2, s.start % 2 + s.stop - s.start) for s in box)]

    return _as_lazy_as(planes, Lazy(shape, planes.dtype, read))


def _as_lazy_as(source: Array, view: Lazy) -> Any:
    return view if isinstance(source, Lazy) else np.asarray(view)
