"""The two sparse coders. Both work on the Gram matrix and each signal's correlations D'x.

A code is `counts[s]` entries at the start of row s of `indices` and `values`.
"""

import math
from typing import Any

import numpy as np

from solvers.compute.jit import kernel
from solvers.result import Array


@kernel
def _largest(scores: Array) -> int:
    """Where a non-negative float32 array peaks, given as its bits, whose maximum vectorises."""
    top = np.int32(0)
    for k in range(scores.size):
        top = max(top, scores[k])
    for k in range(scores.size):
        if scores[k] == top:
            return k
    return 0


@kernel
def pursue(
    gram: Array,
    correlations: Array,
    excess: Array,
    epsilon: Any,
    code: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array],
) -> None:
    """Orthogonal matching pursuit, until each squared residual has fallen by its `excess`.

    Each step takes the atom that lowers the residual most. `rows` holds every atom's components
    along the orthonormalised chosen ones, and `room` the squared norm that this leaves it.
    """
    indices, values, counts = code
    rows, scores, bits = scratch
    room, own, atoms = rows[-1], rows[-2], len(gram)
    for k in range(atoms):
        own[k] = gram[k, k]
    for s in range(len(correlations)):
        c, chosen, a, left, size = correlations[s], indices[s], values[s], excess[s], 0
        for k in range(atoms):
            room[k] = own[k]
        while left > 0 and size < chosen.size:
            for k in range(atoms):
                scores[k] = c[k] * c[k] / room[k] if room[k] > epsilon * own[k] else 0
            best = _largest(bits)
            if not scores[best] > 0:
                break
            row, source, scale = rows[size], gram[best], gram.dtype.type(1) / np.sqrt(room[best])
            for k in range(atoms):
                row[k] = source[k]
            for t in range(size):
                earlier, overlap = rows[t], rows[t, best]
                for k in range(atoms):
                    row[k] -= overlap * earlier[k]
            along = c[best] * scale
            for k in range(atoms):
                row[k] *= scale
                c[k] -= along * row[k]
                room[k] -= row[k] * row[k]
            room[best], chosen[size], a[size] = 0, best, along
            left, size = left - along * along, size + 1
        for t in range(size - 1, -1, -1):
            for later in range(t + 1, size):
                a[t] -= rows[t, chosen[later]] * a[later]
            a[t] /= rows[t, chosen[t]]
        counts[s] = size


@kernel
def _factorise(gram: Array, chosen: Array, first: int, epsilon: Any, factor: Array) -> None:
    """Extend the Cholesky factor of the chosen atoms from row `first`. Its diagonal is inverted."""
    for i in range(first, chosen.size):
        row, source = factor[i], gram[chosen[i]]
        for j in range(i + 1):
            other, value = factor[j], np.float64(source[chosen[j]])
            for k in range(j):
                value -= row[k] * other[k]
            least = epsilon * source[chosen[i]]
            row[j] = value * other[j] if j < i else 1 / math.sqrt(max(value, least))


@kernel
def _substitute(factor: Array, x: Array) -> None:
    for i in range(x.size):
        row, value = factor[i], x[i]
        for k in range(i):
            value -= row[k] * x[k]
        x[i] = value * row[i]
    for i in range(x.size - 1, -1, -1):
        row = factor[i]
        x[i] = value = x[i] * row[i]
        for k in range(i):
            x[k] -= row[k] * value


@kernel
def lasso(
    gram: Array,
    correlations: Array,
    thresholds: Array,
    base: Any,
    epsilon: Any,
    code: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array, Array],
) -> None:
    """Minimise |x - Da|^2 / 2 + sum t |a| by an active set, starting from `code`.

    t is `thresholds` for the entries of that code, and `base` for the other atoms. The atom that
    most exceeds its t joins; one whose sign would change leaves.
    """
    indices, values, counts = code
    work, scores, bits, factor = scratch
    remaining, limits, step, signs = work[0], work[1], factor[-1], factor[-2]
    for s in range(len(correlations)):
        c, chosen, a, size, ready = correlations[s], indices[s], values[s], counts[s], 0
        limits[:] = base
        for t in range(size):
            limits[chosen[t]], signs[t] = thresholds[s, t], np.sign(a[t])
        for _ in range(10 * chosen.size):
            _factorise(gram, chosen[:size], ready, epsilon, factor)
            for t in range(size):
                step[t] = c[chosen[t]] - limits[chosen[t]] * signs[t]
            _substitute(factor, step[:size])
            length, leaving, ready = 1.0, -1, size
            for t in range(size):
                if step[t] * signs[t] <= 0 and abs(a[t]) <= length * abs(a[t] - step[t]):
                    length, leaving = a[t] / (a[t] - step[t]) if a[t] else 0.0, t
            for t in range(size):
                a[t] += length * (step[t] - a[t])
            if leaving >= 0:
                size, ready = size - 1, leaving
                chosen[leaving], a[leaving], signs[leaving] = chosen[size], a[size], signs[size]
                continue
            for k in range(c.size):
                remaining[k] = c[k]
            for t in range(size):
                source, value = gram[chosen[t]], a[t]
                for k in range(c.size):
                    remaining[k] -= value * source[k]
            for k in range(c.size):
                over = abs(remaining[k]) - limits[k]
                scores[k] = over if over > 0 else 0
            for t in range(size):
                scores[chosen[t]] = 0
            best = _largest(bits)
            if scores[best] <= 10 * epsilon * (base + abs(c[best])) or size == chosen.size:
                break
            chosen[size], a[size], signs[size], size = best, 0, np.sign(remaining[best]), size + 1
        counts[s] = size
