"""Whether a wrong answer to a matrix problem can come without a warning."""

from functools import partial

import numpy as np

from benchmarks import matrices
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, on_all_cores

# The methods were developed on seeds below 1,200.
_SEEDS = range(2000, 2025)


def trial(_: Datasets) -> Table:
    table = Table(
        "Drawn matrix problems",
        f"{len(_SEEDS)} draws of each kind in `benchmarks/matrices.py`, which says what counts as "
        "right. The kinds were in view while the methods were developed, but these draws were not. "
        "A warning that only says what was done, such as `offset_ignored`, does not count.",
        ["Kind", "Right", "Right, but warned of", "Wrong, and warned of", "Wrong in silence"],
    )
    for kind in matrices.KINDS:
        right, warned = np.transpose(on_all_cores(partial(matrices.outcome, kind), _SEEDS))
        cases = right & ~warned, right & warned, ~right & warned, ~right & ~warned
        table.add(kind, *map(np.count_nonzero, cases))
    return table


TABLES = [trial]
