"""The check stage for inputs that cannot be read whole."""

import math
from collections.abc import Mapping
from typing import Any

from solvers.declaration import Method
from solvers.errors import InputError
from solvers.splitting.tiling import Tiling, choose_tiling
from solvers.splitting.whole import Whole, unblurred
from solvers.stages.division import Role

# The samples of a stand-in, and of a slab whose values are checked. They bound time and memory.
_STAND_IN, _SLAB = 1 << 26, 1 << 21
# A slab may well be refused for these reasons, and the job only if every slab is.
_OF_THE_WHOLE = ("all_missing", "nothing_missing")


def check_large(method: Method, arguments: Mapping[str, Any]) -> int:
    """As `Method.check`. The memory is that of a run that is not split."""
    whole = Whole(method, arguments)
    shape = whole.shrunk(_STAND_IN)
    memory = whole.method.check(**whole.stand_in(shape))
    _check_values(whole)
    return int(memory * math.prod(whole.shape) / math.prod(shape))


def estimate_parts(
    method: Method, arguments: Mapping[str, Any], memory: int, side: int | None
) -> int:
    """How many parts of this `memory` a job will probably have. Raises if it can have none."""
    whole = Whole(method, arguments)
    stages = whole.method.stages(**whole.stand_in(whole.shrunk(_SLAB)))
    return choose_tiling(whole, stages.reach(()), memory, side).count


def _check_values(whole: Whole) -> None:
    """Stops early where only the data have values, since one good slab then settles a channel."""
    slab = list(whole.shrunk(_SLAB * math.prod(whole.shape[a] for a in whole.axes(Role.CHANNEL))))
    for axis in whole.axes(Role.CHANNEL):
        slab[axis] = 1
    slabs = Tiling(whole.shape, tuple(slab), (0,) * len(slab))
    may_stop = set(whole.per_sample) <= {"data", "missing"} and not whole.axes(Role.MEASUREMENT)
    verdicts: dict[tuple[int, ...], InputError | None] = {}
    for box in (slabs.boxes(index)[0] for index in range(slabs.count)):
        channel = tuple(box[axis].start for axis in whole.axes(Role.CHANNEL))
        if may_stop and channel in verdicts and verdicts[channel] is None:
            continue
        try:
            whole.method.stages(**unblurred(whole.inside(box)))
            verdicts[channel] = None
        except InputError as error:
            if error.code == "bad_values" or whole.axes(Role.MEASUREMENT):
                raise
            earlier = verdicts.get(channel, error)
            if error.code not in _OF_THE_WHOLE:
                # The stand-in has passed, so this is only about the slab's shape.
                verdicts[channel] = None
            elif earlier is not None:
                verdicts[channel] = (
                    error.with_traceback(None) if earlier.code == error.code else None
                )
    refusals = [error for error in verdicts.values() if error]
    for refusal in refusals:
        if refusal.code == "all_missing" or len(refusals) == len(verdicts):
            raise refusal
