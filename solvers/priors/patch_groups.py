"""Codes groups of similar patches together, over atoms that the group shares.

A group's atoms are its own patches in a first estimate of the image, less their mean. Ridge coding
over them is the Wiener filter for the covariance that they show.
"""

import numpy as np

from solvers.compute.jit import kernel
from solvers.priors.patches import Patches
from solvers.result import Array, Shape

# Both were set by trial: the patches in a group, and the places that a search covers along each
# axis, by the number of axes that the image has.
_SIZE = 32
_WINDOWS = {0: 1, 1: 256, 2: 32, 3: 8}
_IN_FRAMES = (3, 20, 20)


def match(patches: Patches, starts: Array, size: int, window: Shape) -> Array:
    """For each of `starts`: itself, and then the patches most like it within `window`."""
    extent, volume = np.minimum(patches.spans, window), patches.volume
    members = np.empty((starts.size, min(size, extent.prod())), np.intp)
    scratch = np.empty(extent[2], volume.dtype), np.empty(members.shape[1])
    image, spans = volume.reshape(-1), patches.spans
    _match(image, volume.shape, spans, extent, patches.offsets, starts, scratch, members)
    return members


def code_groups(noisy: Patches, pilot: Patches, sigma: float, starts: Array) -> tuple[Array, Array]:
    """The patches most like each of `starts`, and their estimates."""
    window = _WINDOWS[sum(span > 1 for span in pilot.spans)]
    members = match(
        pilot,
        starts,
        _SIZE,
        (window,) * 3 if pilot.shape[1] > 1 or window != _WINDOWS[3] else _IN_FRAMES,
    )
    atoms, signals = pilot.cut(members), noisy.cut(members)
    size = members.shape[1]
    average = np.full((1, size), 1 / size, atoms.dtype)
    mean = average @ signals
    atoms -= average @ atoms
    signals -= mean
    columns = np.ascontiguousarray(atoms.swapaxes(1, 2))
    gram, codes = atoms @ columns, atoms @ np.ascontiguousarray(signals.swapaxes(1, 2))
    _solve(gram, gram.dtype.type(size * sigma**2), codes)
    return members, np.ascontiguousarray(codes.swapaxes(1, 2)) @ atoms + mean


@kernel
def _match(
    image: Array,
    shape: tuple[int, ...],
    spans: tuple[int, ...],
    extent: Array,
    offsets: Array,
    starts: Array,
    scratch: tuple[Array, Array],
    members: Array,
) -> None:
    """List each patch, then its nearest neighbours in a window of `extent` round it."""
    distances, best = scratch
    height, width = shape[2], shape[3]
    for s in range(starts.size):
        start, found = starts[s], members[s]
        z0 = min(max(start // (height * width) - extent[0] // 2, 0), spans[0] - extent[0])
        y0 = min(max(start // width % height - extent[1] // 2, 0), spans[1] - extent[1])
        x0 = min(max(start % width - extent[2] // 2, 0), spans[2] - extent[2])
        best[:], found[:] = np.inf, start
        best[0] = -1
        for line in range(extent[0] * extent[1]):
            # Rows near the middle come first, so that few later patches displace any.
            row = line % extent[1]
            y = y0 + extent[1] // 2 + (-(row + 1) // 2 if row % 2 else row // 2)
            first = ((z0 + line // extent[1]) * height + y) * width + x0
            distances[:] = 0
            for offset in offsets:
                value, others = image[start + offset], image[first + offset :]
                for x in range(distances.size):
                    distances[x] += (others[x] - value) * (others[x] - value)
            for x in range(distances.size):
                place = best.size - 1
                if distances[x] < best[place] and first + x != start:
                    while distances[x] < best[place - 1]:
                        best[place], found[place] = best[place - 1], found[place - 1]
                        place -= 1
                    best[place], found[place] = distances[x], first + x


@kernel
def _solve(systems: Array, ridge: float, rights: Array) -> None:
    """Solve each (system + ridge I) x = right in place, by elimination, which needs no pivots."""
    size = systems.shape[1]
    for s in range(len(systems)):
        system, right, largest = systems[s], rights[s], 0.0
        for i in range(size):
            largest = max(largest, system[i, i])
        for i in range(size):
            system[i, i] += ridge + 1e-5 * largest
        for i in range(size):
            for j in range(size):
                if j != i:
                    factor = system[j, i] / system[i, i]
                    for k in range(size):
                        system[j, k] -= factor * system[i, k]
                    for k in range(size):
                        right[j, k] -= factor * right[i, k]
        for i in range(size):
            for k in range(size):
                right[i, k] /= system[i, i]
