"""How a worker's processes share its cores and memory."""

import contextlib
import fcntl
import mmap
import os
import signal
import tempfile
import time
from collections.abc import Iterator
from typing import Any, BinaryIO

from billiard.reduction import DupFd

_MOST = 1024
_SIZE = 8 * (2 + 2 * _MOST)


class Slots:
    """A table that the parent makes for its children: who runs a job, with how much memory.

    Any process may be killed at any time. So the lock is the system's, which a death releases, and
    the entry of a process that has gone does not count.
    """

    def __init__(self, cores: int, memory: int, inherited: Any = None) -> None:
        self.cores, self.memory = cores, memory
        if inherited is None:
            self._file: BinaryIO = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (see `close`)
            self._file.write(bytes(_SIZE))
        else:
            self._file = os.fdopen(inherited.detach(), "r+b", buffering=0)
        # The time to stop by, in milliseconds; then a process id and its bytes for each entry;
        # and last the status that a child has asked the worker to end with.
        self._cells = memoryview(mmap.mmap(self._file.fileno(), _SIZE)).cast("q")

    def __reduce__(self) -> tuple[Any, ...]:
        """A child that is spawned, and not forked, gets the same file through a descriptor."""
        return Slots, (self.cores, self.memory, DupFd(self._file.fileno()))

    def close(self) -> None:
        self._file.close()

    def take(self, need: int) -> bool:
        """Reserve `need` bytes for this process, if the running jobs leave that much."""
        with self._locked():
            others = self._running()
            if others and need + sum(others.values()) > self.memory:
                return False
            self._store(others | {os.getpid(): need})
            return True

    def free(self) -> None:
        with self._locked():
            self._store(self._running())

    def threads(self) -> int:
        """This process's share of the cores: all of them for a lone job."""
        others = self._running()
        count = len(others) + 1
        share, spare = divmod(self.cores, count)
        return max(share + (sum(pid < os.getpid() for pid in others) < spare), 1)

    def stop_in(self, seconds: float) -> None:
        self._cells[0] = int(1000 * (time.monotonic() + seconds))

    def fail(self, status: int) -> None:
        """From a child: take no job, and end the whole worker with this status."""
        self.stop_in(0)
        self._cells[-1] = status
        os.kill(os.getppid(), signal.SIGTERM)

    @property
    def failure(self) -> int:
        return self._cells[-1]

    @property
    def stopping(self) -> bool:
        return bool(self._cells[0])

    @property
    def out_of_time(self) -> bool:
        """Whether a stopping worker has waited long enough for its jobs."""
        return 0 < self._cells[0] <= 1000 * time.monotonic()

    def _running(self) -> dict[int, int]:
        """The other processes that have a job."""
        others = {}
        for index in range(1, 2 * _MOST, 2):
            if not (pid := self._cells[index]):
                break
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(pid, 0)
                others[pid] = self._cells[index + 1]
        others.pop(os.getpid(), None)
        return others

    def _store(self, entries: dict[int, int]) -> None:
        for index, value in enumerate([*(n for entry in entries.items() for n in entry), 0], 1):
            self._cells[index] = value

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        fcntl.lockf(self._file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.lockf(self._file, fcntl.LOCK_UN)
