"""Decides whether a job runs whole or in parts, and refuses one that can do neither."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from app.documents.problems import Problem, amount
from solvers.compute import allowance
from solvers.declaration import Method
from solvers.errors import InputError
from solvers.splitting import PER_SAMPLE, check_large, estimate_parts
from worker.calling import arguments_for
from worker.dataset import Dataset
from worker.job import Split
from worker.lazy import SLAB, Lazy

# No step of a split job is given more, since larger parts would only keep other jobs waiting.
_MOST_FOR_A_PART = 2_000_000_000
# For the slabs that the checks look at, and the pieces in which an array is written.
_SCRATCH = 24e6


class Room(NamedTuple):
    """The memory of the smallest worker and of the largest, and the tile that was asked for."""

    least: int
    most: int
    tile: int | None = None


def size_up(
    method: Method, inputs: dict[str, Dataset], params: Mapping[str, Any], room: Room
) -> tuple[int, Split | None]:
    """Run the method's checks, and return the memory of a step and how the job is split.

    Each of the `inputs` that cannot be read piece by piece is replaced by its whole array.
    """
    _load(inputs, [name for name in inputs if name not in PER_SAMPLE], room, "")
    arguments, need = arguments_for(method, inputs, params), None
    if any(isinstance(dataset.array, Lazy) for dataset in inputs.values()):
        allowance.borrow(_SCRATCH + 5 * SLAB)
        try:
            need = check_large(method, arguments)
        except InputError as error:
            if error.code != "cannot_split":
                raise
            _load(inputs, list(inputs), room, error.message)
            arguments = arguments_for(method, inputs, params)
    if need is None:
        # The checks make masks of the inputs.
        allowance.borrow(_SCRATCH + max(dataset.array.size for dataset in inputs.values()))
        need = method.check(**arguments)
    if need <= room.most and room.tile is None:
        return need, None
    for limit in (room.least, room.most):
        memory = min(limit, _MOST_FOR_A_PART, 2 * need)
        try:
            return memory, Split(
                tile=room.tile, parts=estimate_parts(method, arguments, memory, room.tile)
            )
        except InputError as error:
            if error.code != "cannot_split":
                raise
            reason = error.message
    if need > room.most:
        raise _too_large(f"about {amount(need)}", room, reason)
    raise Problem("cannot_split", f"This job asks for tiles. {reason}")


def _load(inputs: dict[str, Dataset], names: list[str], room: Room, reason: str) -> None:
    lazy = [name for name in names if isinstance(inputs[name].array, Lazy)]
    if (size := sum(inputs[name].array.nbytes for name in lazy)) > room.most:
        raise _too_large(
            f"over {amount(size)}", room, reason or f"Each part would need all of {lazy[0]!r}."
        )
    for name in lazy:
        inputs[name] = in_memory(inputs[name])


def in_memory(dataset: Dataset) -> Dataset:
    if not isinstance(dataset.array, Lazy):
        return dataset
    allowance.keep(dataset.array.nbytes)
    allowance.borrow(3 * SLAB)
    return Dataset(np.asarray(dataset.array), dataset.meta)


def _too_large(need: str, room: Room, reason: str) -> Problem:
    detail = (
        f"This job needs {need} of memory, and the limit is {amount(room.most)}. {reason} Send a "
        "smaller part, or run a worker with more (RECON_MEMORY_BYTES)."
    )
    return Problem("job_too_large", detail)
