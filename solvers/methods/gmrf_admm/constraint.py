"""The term g, and the steps of Algorithm 2 that concern it: those on U and G."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.compute.jit import kernel
from solvers.parallel import blocks, each
from solvers.result import Array

# Pixels in a vectorised run and in the work of one thread. Both affect only speed.
_RUN = 512
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Constraint:
    """g is `l1` times the l1 norm, on abundances in [low, high] with the sum `total`, if set."""

    low: float
    high: float
    total: float | None
    l1: float

    @property
    def absent(self) -> bool:
        return self.low == -np.inf and self.high == np.inf and not self.l1

    def update(
        self,
        maps: Array,
        split: Array,
        dual: Array,
        downhill: Array,
        seen: Array,
        gamma: Array,
        relaxation: float,
    ) -> Array:
        """Move U (`split`) and G (`dual`) in place, and add gamma times their move to `downhill`.

        Returns the squared norms of H - U, of U's move, of U and of G, for each component. They
        count the pixels where `seen` is 1, and not those where it is 0.
        """
        arrays = [array.reshape(len(gamma), -1) for array in (maps, split, dual, downhill)]
        number = maps.dtype.type
        with np.errstate(over="ignore"):
            limits = number(self.low), number(self.high), number(self.total or 0), number(self.l1)

        def run(pixels: slice) -> Array:
            sums, scratch = np.zeros((4, len(gamma))), np.zeros((len(gamma) + 3, _RUN), maps.dtype)
            steps = gamma.astype(maps.dtype), number(relaxation)
            _update(tuple(arrays), seen, *steps, limits, pixels.start, pixels.stop, scratch, sums)
            return sums

        return np.sum(each(run, blocks(arrays[0].shape[1], _BLOCK)), axis=0)


@kernel
def _update(
    arrays: tuple[Array, ...],
    seen: Array,
    gamma: Array,
    relaxation: Any,
    limits: tuple[Any, ...],
    first: int,
    last: int,
    scratch: Array,
    sums: Array,
) -> None:
    maps, split, dual, downhill = arrays
    low, high, total, l1 = limits
    count, zero = len(gamma), maps.dtype.type(0)
    shifts = scratch[count]
    for start in range(first, last, _RUN):
        span = slice(start, min(start + _RUN, last))
        for i in range(count):
            h, u, g, v = maps[i, span], split[i, span], dual[i, span], scratch[i]
            for n in range(h.size):
                v[n] = u[n] + relaxation * (h[n] - u[n]) - g[n]
        if total > 0:
            _simplex_shifts(scratch, gamma, total)
        for i in range(count):
            h, u, g, v = maps[i, span], split[i, span], dual[i, span], scratch[i]
            r, counted, stiffness = downhill[i, span], seen[span], gamma[i]
            shrink, apart, moved, size, dual_size = l1 / stiffness, zero, zero, zero, zero
            for n in range(h.size):
                new = v[n] - shifts[n] / stiffness
                new = min(max(new - min(max(new, -shrink), shrink), low), high)
                move, multiplier = new - u[n], new - v[n]
                r[n] += stiffness * (move + (multiplier - g[n]))
                u[n], g[n] = new, multiplier
                apart += counted[n] * (h[n] - new) * (h[n] - new)
                moved += counted[n] * move * move
                size += counted[n] * new * new
                dual_size += counted[n] * multiplier * multiplier
            for k, value in enumerate((apart, moved, size, dual_size)):
                sums[k, i] += value


@kernel
def _simplex_shifts(scratch: Array, gamma: Array, total: Any) -> None:
    """For each column v, find the t at which max(v_i - t / gamma_i, 0) adds up to `total`.

    This is Michelot's method: solve for the entries still positive, until none drops out.
    """
    count, zero = len(gamma), scratch.dtype.type(0)
    shifts, excess, rate = scratch[count], scratch[count + 1], scratch[count + 2]
    shifts[:] = -np.inf
    for _ in range(count):
        excess[:], rate[:] = -total, zero
        for i in range(count):
            v, inverse = scratch[i], scratch.dtype.type(1) / gamma[i]
            for n in range(_RUN):
                positive = v[n] > shifts[n] * inverse
                excess[n] += v[n] if positive else zero
                rate[n] += inverse if positive else zero
        changed = 0
        for n in range(_RUN):
            new = excess[n] / rate[n]
            changed += new > shifts[n]
            shifts[n] = new if new > shifts[n] else shifts[n]
        if not changed:
            break
