"""Follows the memory of processes that are running. It needs Linux."""

import contextlib
import threading
from typing import Self

import psutil

_PERIOD = 0.02


class MemoryWatch:
    """While entered, samples the resident memory of a process and all its descendants.

    Attributes:
        together: The most that they took at one time.
        largest: The most that any one of them took.
    """

    def __init__(self, pid: int) -> None:
        self._parent, self._done = psutil.Process(pid), threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self.together = self.largest = 0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _watch(self) -> None:
        while True:
            with contextlib.suppress(psutil.Error):
                family = [self._parent, *self._parent.children(recursive=True)]
                sizes = [process.memory_info() for process in family]
                # Between its fork and its exec, a child shows its parent's memory as its own.
                resident = [size.rss for size in dict.fromkeys(sizes)]
                self.together = max(self.together, sum(resident))
                self.largest = max(self.largest, *resident)
            if self._done.wait(_PERIOD):
                return
