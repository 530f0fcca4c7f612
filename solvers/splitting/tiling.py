"""The boxes that a job's data are cut into."""

import math
from dataclasses import dataclass, replace

import numpy as np

from solvers.compute.crops import Box
from solvers.result import Shape
from solvers.splitting.whole import Whole
from solvers.stages.division import Reach, Role, cannot_split

# A tile's data begin at a multiple of this, so that its patches are those of the whole image.
_ALIGNMENT = 4
# Unless its margins call for more, a part has about this many samples: some seconds of work.
_USUAL_SAMPLES = 1 << 22
# With a side of this many margins, they add a sixth to the work in two dimensions.
_SIDE_IN_MARGINS = 25
# Gathering holds a summary of each part.
MOST_PARTS = 200_000
_MEASUREMENTS_AT_ONCE = 256
_HELD_BYTES = 6


@dataclass(frozen=True)
class Tiling:
    """Cores that cover `shape` without overlap. Each is solved together with its margins."""

    shape: Shape
    core: Shape
    margin: Shape

    @property
    def grid(self) -> Shape:
        return tuple(-(-n // side) for n, side in zip(self.shape, self.core, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    @property
    def largest(self) -> Shape:
        """The shape of the largest tile, with its margins."""
        return tuple(
            min(n, side + (min(count, 3) - 1) * margin + _ALIGNMENT * bool(margin))
            for n, side, margin, count in zip(*self._by_axis, self.grid, strict=True)
        )

    def boxes(self, index: int) -> tuple[Box, Box]:
        """The core of a part, and the tile that is solved for it."""
        cores, tiles = [], []
        for n, side, margin, place in zip(
            *self._by_axis, map(int, np.unravel_index(index, self.grid)), strict=True
        ):
            cores.append(core := slice(place * side, min((place + 1) * side, n)))
            # A last core that is narrow gets more context, so that no tile is a sliver.
            start = max(min(core.start - margin, n - 2 * margin), 0)
            start -= start % _ALIGNMENT if margin else 0
            tiles.append(slice(start, min(core.stop + margin, n)))
        return tuple(cores), tuple(tiles)

    @property
    def _by_axis(self) -> tuple[Shape, Shape, Shape]:
        return self.shape, self.core, self.margin


def within(inner: Box, outer: Box) -> Box:
    """`inner`, counted from the corner of `outer`."""
    return tuple(
        slice(i.start - o.start, i.stop - o.start) for i, o in zip(inner, outer, strict=True)
    )


def choose_tiling(whole: Whole, reach: Reach, memory: int, side: int | None) -> Tiling:
    """Cut by time and channel first, and then in space, until each tile fits into `memory`.

    `side` is the size that the user asked for. Where memory leaves no room for a core of twice the
    margin, the margin gives way, down to a quarter.
    """
    margins = [0] * len(whole.shape)
    for axis, width in zip(reversed(whole.axes(Role.SPACE)), reversed(reach.margin), strict=False):
        margins[axis] = width
    for axis in whole.axes(Role.TIME):
        # Runs of shared frames have no overlap in a whole job either.
        margins[axis] = 0 if reach.shared and reach.shared[0] == axis else reach.frames
    margin = tuple(margins)

    tiling = Tiling(whole.shape, _usual_core(whole, margin, side, reach.shared), margin)
    while memory_of(whole, reach, tiling.largest, memory) > memory:
        tiling = _smaller(whole, tiling, margin, reach.shared)
    if tiling.count > MOST_PARTS:
        raise cannot_split(f"it would have over {MOST_PARTS:,} parts. Ask for larger tiles")
    # The same number of cores, as equal as they can be.
    even = (-(-n // count) for n, count in zip(whole.shape, tiling.grid, strict=True))
    return replace(tiling, core=tuple(even))


def memory_of(whole: Whole, reach: Reach, shape: Shape, most: int) -> int:
    """The bytes for a tile of this shape; or just more than `most`, if it plainly needs that."""
    # Beside the method's own work, a part holds its masks, and its pieces as they are stored.
    held = _HELD_BYTES * math.prod(shape)
    if held > most:
        return held
    return held + whole.method.memory(**whole.for_tile(whole.stand_in(shape), reach.psf))


def _usual_core(
    whole: Whole, margin: Shape, side: int | None, shared: tuple[int, int] | None
) -> Shape:
    core, space = list(whole.shape), [a for a in whole.axes(Role.SPACE) if whole.shape[a] > 1]
    room = float(_USUAL_SAMPLES)
    if shared:
        axis, longest = shared
        core[axis] = -(-whole.shape[axis] // -(-whole.shape[axis] // longest))
        room = max(room / core[axis] * 4, 1)
    for done, axis in enumerate(sorted(space, key=whole.shape.__getitem__)):
        usual = max(round(room ** (1 / (len(space) - done))), _SIDE_IN_MARGINS * margin[axis])
        count = max(round(whole.shape[axis] / (side or usual)), 1)
        core[axis] = -(-whole.shape[axis] // count)
        room /= core[axis]
    for axis in reversed(whole.axes(Role.TIME, Role.CHANNEL)):
        if shared and axis == shared[0]:
            continue
        several = max(int(room) // 4 if side is None else 1, 8 * margin[axis], 1)
        core[axis] = min(several, whole.shape[axis])
        room /= core[axis]
    for axis in whole.axes(Role.MEASUREMENT):
        core[axis] = min(side or _MEASUREMENTS_AT_ONCE, whole.shape[axis])
    return tuple(core)


def _smaller(whole: Whole, tiling: Tiling, wanted: Shape, shared: tuple[int, int] | None) -> Tiling:
    core, margin = list(tiling.core), list(tiling.margin)
    apart = [a for a in whole.axes(Role.TIME, Role.CHANNEL, Role.MEASUREMENT) if core[a] > 1]
    roomy = [
        a for a in whole.axes(Role.SPACE, Role.TIME) if tiling.largest[a] > 4 * max(margin[a], 4)
    ]
    # Planes that help each other are parted only once space has no room left.
    if shared and set(roomy) - {shared[0]}:
        apart, roomy = ([axis for axis in axes if axis != shared[0]] for axes in (apart, roomy))
    if loose := [axis for axis in apart if not margin[axis]]:
        core[loose[0]] = -(-core[loose[0]] // 2)
    elif roomy:
        axis = max(roomy, key=lambda axis: core[axis] / max(margin[axis], 1))
        core[axis] = int(0.8 * core[axis])
    elif any(m > max(w // 4, 1) for m, w in zip(margin, wanted, strict=True)):
        margin = [max(int(0.8 * m), w // 4, min(w, 1)) for m, w in zip(margin, wanted, strict=True)]
    else:
        raise cannot_split("even its smallest part would need more memory than there is")
    return replace(tiling, core=tuple(core), margin=tuple(margin))
