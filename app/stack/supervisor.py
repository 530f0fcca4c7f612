"""Keeps child processes running, and leaves none behind."""

import contextlib
import ctypes
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence

from worker.settings import Mismatch, SetupError

log = logging.getLogger(__name__)

_GRACE_SECONDS = 4.0
_RESTART_SECONDS = 1.0
_STARTING_SECONDS = 15.0
_MAX_FAILED_STARTS = 5
_PR_SET_PDEATHSIG = 1


class Child:
    """A command in a process group of its own, with whatever it forks.

    Ctrl-C therefore reaches only the supervisor, which can stop its children in order.

    Attributes:
        can_start: The command is known to be sound, so it is started again however often it ends.
    """

    def __init__(self, name: str, command: Sequence[str], environment: Mapping[str, str]) -> None:
        self._name, self._command, self._environment = name, command, environment
        self._failed_starts, self.can_start = 0, False
        self._start()

    def revive(self) -> None:
        """Start the command again if it has ended, though not in a tight loop."""
        status, age = self._process.poll(), time.monotonic() - self._started
        if status is None or age < _RESTART_SECONDS:
            return
        if status == Mismatch.STATUS:
            raise Mismatch(f"The {self._name} refuses to start. Its message above has the remedy.")
        # A process that is killed may do better next time. One that keeps refusing to start won't.
        self.can_start |= age > _STARTING_SECONDS
        failed_to_start = status > 0 and not self.can_start
        self._failed_starts = self._failed_starts + 1 if failed_to_start else 0
        if self._failed_starts == _MAX_FAILED_STARTS:
            raise SetupError(f"The {self._name} cannot start. Its own messages give the cause.")
        log.warning("The %s ended with status %d; starting it again", self._name, status)
        self._kill_group()
        self._start()

    def ask_to_stop(self) -> None:
        self._process.terminate()

    def stop(self, patience: float) -> None:
        """Give the process a little over `patience` seconds to end, then end its whole group."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(patience + _GRACE_SECONDS)
        self._kill_group()

    def _start(self) -> None:
        self._started = time.monotonic()
        self._process = subprocess.Popen(
            self._command,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=_die_with_parent,
        )

    def _kill_group(self) -> None:
        # macOS refuses, rather than ignores, a signal to a group that has only zombies left.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            # Its own children are not ours to wait for, but the group lasts as long as they do.
            for _ in range(50):
                os.killpg(self._process.pid, 0)
                time.sleep(0.02)


class StopSignal:
    """Notes SIGINT, SIGTERM and SIGHUP from the moment it is created."""

    def __init__(self) -> None:
        self.received = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)
        # Under nohup, a closed terminal is no reason to stop.
        if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
            signal.signal(signal.SIGHUP, self._note)

    def _note(self, *_: object) -> None:
        self.received = True


def supervise(children: Sequence[Child], stop: StopSignal) -> None:
    """Restart each child that dies, until the signal to stop."""
    while not stop.received:
        for child in children:
            child.revive()
        time.sleep(0.05)


def stop_together(children: Sequence[Child], patience: float = 0.0) -> None:
    for child in children:
        child.ask_to_stop()
    for child in children:
        child.stop(patience)


def _die_with_parent() -> None:
    """Where the system can, cover the one case that a supervisor cannot: its own SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
