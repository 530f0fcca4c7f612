"""How a run reports progress, and how it is told to stop."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

# So many steps of a search fill half of the progress bar. Planning a photograph has about as many.
_STEPS_TO_HALF = 300


@dataclass(frozen=True)
class Progress:
    """Where a run stands. `fraction` is an estimate from 0 to 1 that never falls."""

    fraction: float
    stage: str
    iteration: int


Callback = Callable[[Progress], object]
"""Sees each step of a run. A true return value ends the run, which returns what it has."""


class Monitor:
    """Passes progress to a callback, and remembers its request to stop.

    A solver creates its monitor once it has checked all its arguments. The monitor reports at
    once, so whatever can be refused has been refused before the callback first runs.
    """

    def __init__(self, callback: Callback | None) -> None:
        self._callback = callback
        self._begin, self._width, self._steps = 0.0, 1.0, 0
        self._fraction = 0.0
        self.stopped, self._thread = False, threading.get_ident()
        self.report("preparing", 0)

    def enter_part(self, index: int, count: int) -> None:
        """Read later fractions as those of part `index` among `count` equal parts."""
        self._begin, self._width, self._steps = index / count, 1 / count, 0

    def report(self, stage: str, iteration: int, fraction: float = 0.0) -> bool:
        """Tell the callback, and return whether the run must stop. Other threads only ask.

        A search leaves `fraction` at 0. Each of its steps takes a shrinking share of the rest.
        """
        if self._callback and not self.stopped and threading.get_ident() == self._thread:
            overall = self._begin + self._width * min(fraction, 1.0)
            self._fraction = max(self._fraction, min(float(overall), 1.0))
            self.stopped = bool(self._callback(Progress(self._fraction, stage, iteration)))
            if not fraction:
                self._steps += 1
                share = self._width / (_STEPS_TO_HALF + self._steps)
                self._begin, self._width = self._begin + share, self._width - share
        return self.stopped


def fraction_of_decay(first: float, current: float, target: float) -> float:
    """How far a quantity that decays geometrically has come from `first` towards `target`."""
    if not first > current > target > 0:
        return float(current <= target)
    return math.log(first / current) / math.log(first / target)
