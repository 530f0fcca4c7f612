"""What the user asked for one channel, in their units. None leaves a value to be chosen."""

from dataclasses import dataclass
from typing import NamedTuple

from solvers.methods.mm_mg.penalty import Transform
from solvers.methods.mm_mg.potentials import Potential
from solvers.operators.interface import Boundary
from solvers.result import Array


class Wish(NamedTuple):
    """What the user said of the prior."""

    potential: Potential | None
    transform: Transform | None
    weight: float | None
    delta: float | None


@dataclass(frozen=True)
class Request:
    wish: Wish
    strength: float
    huber: bool
    huber_delta: float | None
    ridge: float
    bounds: tuple[float, float] | None
    steps: tuple[float, ...]
    boundary: Boundary
    start: Array | None
    inner_iter: int
    max_iter: int
    tol: float | None
