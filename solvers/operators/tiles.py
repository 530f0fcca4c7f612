"""Cuts a circular convolution into overlapping tiles, which fit the cache and share out well."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from solvers.compute.jit import kernel
from solvers.result import Array

# Both affect only speed. Per sample, an FFT of this many takes half the time of one of four
# million. Smaller ones are no faster, and make threads queue for the GIL.
_SAMPLES = 340**2
# A tile is at least this many times as long as its overlap with the next.
_OVERLAPS = 8


class Span(NamedTuple):
    """One axis of a tile.

    Attributes:
        source: The index in the volume that each of the tile's samples holds, -1 for none.
        run: The longest part of the tile that holds consecutive samples.
        valid: The part of the filtered tile that is right.
        target: Where that belongs in the output.
    """

    source: Array
    run: slice
    valid: slice
    target: slice


def tile_shape(canvas: Sequence[int], reaches: Sequence[int]) -> tuple[int, ...]:
    """The shape of every tile. An axis that is not worth cutting keeps the canvas's length."""
    depth, height, width = canvas
    side = _SAMPLES // min(height, width, math.isqrt(_SAMPLES))
    rows, columns = (_length(n, r, side) for n, r in zip(canvas[1:], reaches[1:], strict=True))
    planes = depth if reaches[0] else min(max(_SAMPLES // (rows * columns), 1), depth)
    return planes, rows, columns


def _length(length: int, reach: int, side: int) -> int:
    count = round(length / max(side, _OVERLAPS * reach))
    if count < 2:
        return length
    return int(fft.next_fast_len(math.ceil((length - reach) / count) + reach, real=True))


def cut(
    sources: Sequence[Array],
    wanted: Sequence[slice],
    reaches: Sequence[Sequence[int]],
    shape: Sequence[int],
) -> list[tuple[Span, ...]]:
    """The tiles that give the `wanted` part of a canvas that holds `sources`.

    On each axis, the filter reaches so far before and after a sample.
    """
    return list(itertools.product(*map(_spans, sources, wanted, reaches, shape)))


def _spans(source: Array, wanted: slice, reach: Sequence[int], length: int) -> list[Span]:
    if length == source.size:
        return [Span(source, _longest_run(source), wanted, slice(None))]
    spans, before, step = [], reach[0], length - sum(reach)
    for first in range(wanted.start, wanted.stop, step):
        held = source.take(np.arange(length) + first - before, mode="wrap")
        count, start = min(step, wanted.stop - first), first - wanted.start
        valid, target = slice(before, before + count), slice(start, start + count)
        spans.append(Span(held, _longest_run(held), valid, target))
    return spans


def _longest_run(source: Array) -> slice:
    breaks = np.flatnonzero((np.diff(source) != 1) | (source[:-1] < 0)) + 1
    edges = np.concatenate([[0], breaks, [source.size]])
    longest = np.argmax(np.diff(edges) * (source[edges[:-1]] >= 0))
    start, stop = edges[longest : longest + 2].tolist()
    return slice(start, stop if source[start] >= 0 else start)


def gather(volume: Array, tile: Sequence[Span], rows: slice, out: Array) -> None:
    """Fill those `rows` of `out` with what the tile holds."""
    z, y, x = tile
    _gather(volume, (z.source, y.source, x.source), x.run, rows, out)


@kernel
def _gather(volume: Array, sources: tuple[Array, ...], run: slice, part: slice, out: Array) -> None:
    planes, rows, columns = sources
    start, stop = run.start, run.stop
    for z in range(planes.size):
        for y in range(part.start, part.stop):
            line = out[z, y]
            if planes[z] < 0 or rows[y] < 0:
                line[:] = 0
                continue
            row = volume[planes[z], rows[y]]
            source, middle = row[columns[start] :], line[start:]
            for x in range(stop - start):
                middle[x] = source[x]
            for side in (range(start), range(stop, columns.size)):
                for x in side:
                    line[x] = row[columns[x]] if columns[x] >= 0 else 0
