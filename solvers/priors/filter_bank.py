"""Banks of small separable filters, applied one row of a volume at a time.

A row's responses stay in the first-level cache, so a kernel can filter, weigh and spread them back
without ever storing a whole filtered image. Each filter works in two stages: a *line* mixes
neighbouring rows, and the filter's own taps then run along that line. Filters share lines, and all
lines mix the same rows.

Beyond its edges the volume is periodic or mirrored. Mirrored, no difference crosses an edge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from solvers.compute.jit import kernel
from solvers.result import Array, Shape

Taps = Sequence[float]
Filter = tuple[Taps, Taps, Taps]
"""Taps along Z, Y and X. Of n taps, number (n - 1) // 2 multiplies the sample itself."""

HALO = 3
"""How far a filter may reach from its sample."""


class FilterBank(NamedTuple):
    """Filters in the form that kernels read, for flattened volumes of one shape.

    Attributes:
        row_shifts: The (z, y) offset of each row that the lines mix.
        line_taps: For each line, its factor on each of those rows.
        row_taps: The transpose of that.
        line_starts: Where each line begins, past its halo, when all lie end to end.
        lines: The line that each filter runs along.
        sizes: How many taps each filter has.
        taps: The taps.
        starts: Where each tap begins to read a line that has `HALO` samples before it.
        back_starts: Where each tap begins to read a response with 2 `HALO` zeros before it.
    """

    row_shifts: Array
    line_taps: Array
    row_taps: Array
    line_starts: Array
    lines: Array
    sizes: Array
    taps: Array
    starts: Array
    back_starts: Array
    shape: Shape
    periodic: bool


def compile_bank(filters: Sequence[Filter], shape: Shape, periodic: bool, dtype: str) -> FilterBank:
    """Lay out `filters` for the kernels."""
    mixes = list(dict.fromkeys((tuple(z), tuple(y)) for z, y, _ in filters))
    z, y = mixes[0] if mixes else ((), ())
    row_shifts = np.array([(a, b) for a in _shifts(z) for b in _shifts(y)], np.intp).reshape(-1, 2)
    line_taps = np.array([np.outer(z, y) for z, y in mixes], dtype).reshape(
        len(mixes), len(row_shifts)
    )
    line_starts = HALO + (shape[2] + 2 * HALO) * np.arange(len(mixes))

    lines = np.array([mixes.index((tuple(z), tuple(y))) for z, y, _ in filters], np.intp)
    sizes = np.array([len(x) for _, _, x in filters], np.intp)
    taps = np.zeros((len(filters), 2 * HALO + 1), dtype)
    shifts = np.zeros(taps.shape, np.intp)
    for index, (_, _, x) in enumerate(filters):
        taps[index, : len(x)], shifts[index, : len(x)] = x, _shifts(x)
    along_x = lines, sizes, taps, HALO + shifts, HALO - shifts
    return FilterBank(
        row_shifts, line_taps, line_taps.T.copy(), line_starts, *along_x, shape, periodic
    )


def _shifts(taps: Taps) -> range:
    return range(-((len(taps) - 1) // 2), len(taps) // 2 + 1)


@kernel
def read_lines(bank: FilterBank, volume: Array, z: int, y: int, rows: Array, lines: Array) -> None:
    """Fill `lines` for row (z, y), with `HALO` samples on each side. `rows` is scratch."""
    width = bank.shape[2]
    _locate_rows(bank, z, y, rows)
    for index in range(bank.line_starts.size):
        line = lines[index]
        _mix(line[HALO : HALO + width], False, volume, rows, bank.line_taps[index], rows.size)
        for side in range(HALO):
            for x in (-1 - side, width + side):
                line[HALO + x] = line[HALO + inside(x, width, bank.periodic)]


@kernel
def respond(bank: FilterBank, index: int, lines: Array, out: Array) -> None:
    """Write the response of filter `index` to `out`."""
    line = lines[bank.lines[index]]
    _mix(out, False, line, bank.starts[index], bank.taps[index], bank.sizes[index])


@kernel
def spread(bank: FilterBank, index: int, padded: Array, lines: Array) -> None:
    """Add the adjoint of `respond` to `lines`. The response has 2 `HALO` zeros on each side."""
    line = lines[bank.lines[index]]
    _mix(line, True, padded, bank.back_starts[index], bank.taps[index], bank.sizes[index])


@kernel
def write_lines(bank: FilterBank, lines: Array, z: int, y: int, rows: Array, volume: Array) -> None:
    """Add the adjoint of `read_lines` to `volume`, and clear `lines`, which lie end to end."""
    width, starts = bank.shape[2], bank.line_starts
    for start in starts:
        for side in range(HALO):
            for x in (-1 - side, width + side):
                lines[start + inside(x, width, bank.periodic)] += lines[start + x]
    _locate_rows(bank, z, y, rows)
    for t in range(rows.size):
        _mix(volume[rows[t] : rows[t] + width], True, lines, starts, bank.row_taps[t], starts.size)
    for x in range(lines.size):
        lines[x] = 0


@kernel
def _locate_rows(bank: FilterBank, z: int, y: int, rows: Array) -> None:
    depth, height, width = bank.shape
    for t in range(rows.size):
        plane = inside(z + bank.row_shifts[t, 0], depth, bank.periodic)
        row = inside(y + bank.row_shifts[t, 1], height, bank.periodic)
        rows[t] = (plane * height + row) * width


@kernel
def inside(index: int, length: int, periodic: bool) -> int:
    """The sample that `index` stands for, on a periodic or mirrored axis."""
    while index < 0:
        index = index + length if periodic else min(-1 - index, 2 * length + index)
    while index >= length:
        index = index - length if periodic else max(2 * length - 1 - index, index - 2 * length)
    return index


@kernel
def _mix(out: Array, add: bool, source: Array, starts: Array, taps: Array, count: int) -> None:
    """Set `out[x]` to the sum of `taps[t] * source[starts[t] + x]`, or add that to it.

    Taps go several to a pass, since the stores are what takes the time.
    """
    keep = out.dtype.type(add)
    t = 0
    while t < count:
        a, ka = source[starts[t] :], taps[t]
        if count - t == 1:
            for x in range(out.size):
                out[x] = keep * out[x] + ka * a[x]
            return
        b, kb = source[starts[t + 1] :], taps[t + 1]
        if count - t in (2, 4):
            for x in range(out.size):
                out[x] = keep * out[x] + ka * a[x] + kb * b[x]
            t += 2
        elif count - t == 5:
            c, d, e = source[starts[t + 2] :], source[starts[t + 3] :], source[starts[t + 4] :]
            kc, kd, ke = taps[t + 2], taps[t + 3], taps[t + 4]
            for x in range(out.size):
                out[x] = keep * out[x] + ka * a[x] + kb * b[x] + kc * c[x] + kd * d[x] + ke * e[x]
            t += 5
        else:
            c, kc = source[starts[t + 2] :], taps[t + 2]
            for x in range(out.size):
                out[x] = keep * out[x] + ka * a[x] + kb * b[x] + kc * c[x]
            t += 3
        keep = out.dtype.type(1)
