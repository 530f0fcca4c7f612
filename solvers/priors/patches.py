"""Cuts a volume of shape (channels, Z, Y, X) into overlapping patches, and rebuilds it."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from solvers.compute.jit import kernel
from solvers.parallel import each
from solvers.result import Array, Shape

_BLOCKS_AT_ONCE = 8  # This affects only speed and memory.
# Set by trial: this many times too many patches are drawn, since flat ones teach nothing.
_SURPLUS = 2


class Patches:
    """The patches of `shape` in `volume`. Each is named by its first sample's flat index."""

    def __init__(self, volume: Array, shape: Shape) -> None:
        self.volume, self.shape = volume, shape
        self.spans = tuple(n - p + 1 for n, p in zip(volume.shape[1:], shape[1:], strict=True))
        places = tuple(np.indices(shape).reshape(4, -1))
        self.offsets = np.asarray(np.ravel_multi_index(places, volume.shape))

    def cut(self, starts: Array) -> Array:
        """The patches, flat, along a last axis."""
        out = np.empty((starts.size, self.offsets.size), self.volume.dtype)
        _gather(self.volume.reshape(-1), starts.reshape(-1), self.offsets, out)
        return out.reshape(*starts.shape, -1)

    def centre(self, patches: Array) -> Array:
        """Take each channel's mean off `patches`, in place, and return those means as patches."""
        parts = patches.reshape(len(patches), self.shape[0], -1)
        means = parts @ np.full((parts.shape[2], 1), 1 / parts.shape[2], parts.dtype)
        parts -= means
        return np.broadcast_to(means, parts.shape).reshape(patches.shape)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` patches without their means: the most detailed of a larger random draw."""
        total = math.prod(self.spans)
        drawn = np.sort(rng.choice(total, min(_SURPLUS * count, total), replace=False))
        places = np.unravel_index(drawn, self.spans)
        patches = self.cut(np.asarray(np.ravel_multi_index(places, self.volume.shape[1:])))
        self.centre(patches)
        return patches[np.sort(np.argsort(np.einsum("sn,sn->s", patches, patches))[-count:])]

    def rebuild(
        self,
        estimate: Callable[[Array], tuple[Array, ...]],
        stride: int,
        block: int,
        interrupt: Callable[[float], bool],
        shift: int = 0,
    ) -> Array:
        """The mean of the patches that `estimate` gives for a grid that covers the volume.

        `estimate` takes starts, and returns starts, their patches and perhaps their weights. The
        grid is moved by `shift`. Only a few blocks exist at a time. Where an interrupted run has
        not reached, the volume stays as it is.
        """
        sums, counts = np.zeros_like(self.volume), np.zeros_like(self.volume)

        def add(estimates: Sequence[tuple[Array, ...]]) -> None:
            for starts, patches, *given in estimates:
                rows, flat = patches.reshape(starts.size, -1), starts.reshape(-1)
                weights = (given[0] if given else np.ones(flat.size)).astype(sums.dtype)
                _scatter(rows, flat, weights, self.offsets, sums.reshape(-1), counts.reshape(-1))

        # Estimates overlap, so one thread adds them up, while the others begin the next batch.
        pending: list[Any] = []
        for done, batch in self._batches(stride, block, shift):
            steps: list[Callable[[], Any]] = [partial(add, pending)]
            steps += [partial(estimate, starts) for starts in batch]
            pending = each(operator.call, steps)[1:]
            if interrupt(done):
                break
        add(pending)
        np.copyto(sums, self.volume, where=counts == 0)
        return np.divide(sums, counts, out=sums, where=counts > 0)

    def _batches(self, stride: int, block: int, shift: int) -> Iterator[tuple[float, list[Array]]]:
        lines = [
            np.unique([0, *range(shift % min(stride, side), span, min(stride, side)), span - 1])
            for span, side in zip(self.spans, self.shape[1:], strict=True)
        ]
        total = math.prod(map(len, lines))
        for first in range(0, total, block * _BLOCKS_AT_ONCE):
            last = min(first + block * _BLOCKS_AT_ONCE, total)
            grid = np.unravel_index(np.arange(first, last), tuple(map(len, lines)))
            places = tuple(line[index] for line, index in zip(lines, grid, strict=True))
            starts = np.asarray(np.ravel_multi_index(places, self.volume.shape[1:]))
            yield last / total, np.array_split(starts, math.ceil(starts.size / block))


@kernel
def _gather(volume: Array, starts: Array, offsets: Array, out: Array) -> None:
    for s in range(starts.size):
        source, patch = volume[starts[s] :], out[s]
        for i in range(offsets.size):
            patch[i] = source[np.uintp(offsets[i])]


@kernel
def _scatter(
    patches: Array, starts: Array, weights: Array, offsets: Array, sums: Array, counts: Array
) -> None:
    for s in range(starts.size):
        patch, total, count = patches[s], sums[starts[s] :], counts[starts[s] :]
        for i in range(offsets.size):
            total[np.uintp(offsets[i])] += weights[s] * patch[i]
            count[np.uintp(offsets[i])] += weights[s]
