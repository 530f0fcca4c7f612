"""Joins the pieces of an output with a cross-fade.

Two tiles give a star on their border the same flux, but not quite the same shape, so a hard cut
through it would change its flux by up to a tenth. Each part therefore keeps a rim round its core.
The pieces are stored side by side with their rims, and blended when they are read. That spares a
second pass over the output, and no part ever writes where another does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solvers.compute.crops import Box
from solvers.result import Array, Shape


@dataclass(frozen=True)
class Pieces:
    """An output of this `shape`, in cores that have a `rim` of at most half their side."""

    shape: Shape
    core: Shape
    rim: Shape

    @property
    def block(self) -> Shape:
        """The shape of a stored piece."""
        return tuple(side + 2 * rim for side, rim in zip(self.core, self.rim, strict=True))

    @property
    def stored_shape(self) -> Shape:
        return tuple(n + 2 * rim * -(-n // side) for n, side, rim in self._axes())

    def with_rim(self, core: Box) -> Box:
        return tuple(
            slice(max(own.start - rim, 0), min(own.stop + rim, n))
            for own, (n, _, rim) in zip(core, self._axes(), strict=True)
        )

    def place(self, box: Box) -> Box:
        """Where the piece is stored that covers `box`, which is a core with its rim."""
        shifts = (
            rim * (1 + 2 * ((own.start + rim) // side))
            for own, (_, side, rim) in zip(box, self._axes(), strict=True)
        )
        return tuple(slice(own.start + s, own.stop + s) for own, s in zip(box, shifts, strict=True))

    def read(self, stored: Callable[[Box], Array], box: Box) -> Array:
        """A box of the output, from a function that reads a box of the stored pieces."""
        fades = [_fade(own, *axis) for own, axis in zip(box, self._axes(), strict=True)]
        span = tuple(slice(int(first[0]), int(second[-1]) + 1) for first, second, _ in fades)
        values = np.asarray(stored(span))
        for axis, (first, second, share) in enumerate(fades):
            if self.rim[axis]:
                lines, zone = np.moveaxis(values, axis, 0), np.flatnonzero(share)
                values = values.take(first - first[0], axis)
                own, other = np.moveaxis(values, axis, 0), lines[second[zone] - first[0]]
                # In this form, a value on which both pieces agree stays exactly as it is.
                own[zone] += (other - own[zone]) * share[zone].reshape(-1, *[1] * (own.ndim - 1))
        return values

    def _axes(self) -> list[tuple[int, int, int]]:
        return list(zip(self.shape, self.core, self.rim, strict=True))


def _fade(wanted: slice, n: int, side: int, rim: int) -> tuple[Array, Array, Array]:
    """For each position: where the two pieces that cover it store it, and the second's share."""
    places, last = np.arange(wanted.start, wanted.stop), (n - 1) // side
    first, second = (np.clip((places + shift) // side, 0, last) for shift in (-rim, rim))
    share = (second - first) * (places - second * side + rim + 0.5) / max(2 * rim, 1)
    return places + rim * (1 + 2 * first), places + rim * (1 + 2 * second), share.astype(np.float32)
