"""Cuts a job that is too large for one process into parts, and puts their results together.

`make_plan` decides everything once, from a sample of the whole input. `solve_part` then gives one
piece of the result, in any process, and `gather` the report. An input may be any object that has a
`shape` and a `dtype`, takes slices, and is read by `numpy.asarray`; none is read whole.
"""

from solvers.splitting.blending import Pieces
from solvers.splitting.checking import check_large, estimate_parts
from solvers.splitting.gathering import gather
from solvers.splitting.in_turn import PLANNING_SHARE, run_in_parts
from solvers.splitting.parts import Summary, solve_part
from solvers.splitting.planning import SplitPlan, make_plan
from solvers.splitting.whole import PER_SAMPLE

__all__ = [
    "PER_SAMPLE",
    "PLANNING_SHARE",
    "Pieces",
    "SplitPlan",
    "Summary",
    "check_large",
    "estimate_parts",
    "gather",
    "make_plan",
    "run_in_parts",
    "solve_part",
]
