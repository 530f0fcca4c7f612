"""A worker's hold on the job that it is running."""

import os
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Self, TypeVar

from redis import RedisError

from solvers.parallel import set_thread_count
from solvers.progress import Progress as SolverProgress
from worker.job import Job, Outcome, Progress
from worker.logs import JobLog
from worker.slots import Slots
from worker.store import JobStore

T = TypeVar("T")

# Far shorter than any lease needs: this is also how soon progress shows and a cancel is noticed.
_RENEWAL_PERIOD = 0.1
# A solver that has not come back this long after it was told to stop is stopped with its process.
_PATIENCE = 10.0


class Lost(Exception):
    """Leaves a solver whose job was canceled, deleted, timed out or given to another worker."""


class Lease:
    """While entered, renews a claim from a background thread, and publishes progress with it.

    The solver's callback can run ten thousand times a second, so it only swaps a reference and
    reads a flag. Kernels release the GIL, so the thread runs on during the longest iteration. It
    also ends the job at its time limit, and hands it back when the worker stops.

    Attributes:
        lost: The job is no longer this attempt's.
    """

    def __init__(
        self,
        store: JobStore,
        job: Job,
        token: str,
        seconds: float,
        slots: Slots,
        events: JobLog,
        spent: float = 0.0,
    ) -> None:
        """`spent` is how much of the time limit earlier steps of a split job have used."""
        self._store, self._job, self._token, self._seconds = store, job, token, seconds
        self._slots, self._log = slots, events
        self._deadline = time.monotonic() + job.order.time_limit - spent
        self._latest = SolverProgress(0.0, "starting", 0)
        self._released = threading.Event()
        self._thread = threading.Thread(target=self._keep_renewing, name="lease", daemon=True)
        self._share, self._threads = slots.threads(), 0
        self.lost = False

    def __enter__(self) -> Self:
        if time.monotonic() > self._deadline:
            # Parts that are quicker than a renewal would otherwise never meet the limit.
            self.lost = not self._hold()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._thread.join()

    def callback(self, progress: SolverProgress) -> None:
        """Note the solver's progress, give it its share of the cores, and stop it if need be."""
        if self.lost:
            # Returning true would have it finish a result that nobody wants.
            raise Lost
        self._latest = progress
        if self._threads != self._share:
            self._threads = self._share
            set_thread_count(self._threads)

    def announce(self, stage: str) -> None:
        """Show that the job is busy with something other than solving."""
        self._latest = replace(self._latest, stage=stage)

    def finish(self, outcome: Outcome) -> bool:
        """End the job, and tell whether it was still ours to end."""
        progress = self._progress()
        if outcome.report is not None:
            progress = Progress(fraction=1.0, stage="done", iteration=outcome.report.iterations)
        job = self._job
        return self.insist(
            lambda: self._store.finish(job.id, self._token, outcome, progress, job.parent)
        )

    def insist(self, transition: Callable[[], T]) -> T:
        """Finished work is worth waiting for Redis to come back, for as long as a lease lasts."""
        deadline = time.monotonic() + self._seconds
        while True:
            try:
                return transition()
            except RedisError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(_RENEWAL_PERIOD)

    def _progress(self) -> Progress:
        return Progress.model_validate(self._latest, from_attributes=True)

    def _keep_renewing(self) -> None:
        reachable = True
        while not self.lost and not self._released.wait(_RENEWAL_PERIOD):
            self._share = self._slots.threads()
            try:
                self.lost, reachable = not self._hold(), True
            except RedisError as error:
                # The run goes on: when Redis is back, the token decides whose job this is.
                if reachable:
                    self._log.warning("cannot renew its lease: %s", error)
                self.lost, reachable = self._slots.out_of_time, False
        if not self._released.wait(_PATIENCE):
            self._log.warning("does not stop, so its process is ended")
            os._exit(1)

    def _hold(self) -> bool:
        job_id, limit = self._job.id, self._job.order.time_limit
        if time.monotonic() > self._deadline:
            message = (
                f"The job reached its time limit of {limit:g} s. Raise `time_limit` or "
                "RECON_TIME_LIMIT_SECONDS, or ask for less work."
            )
            outcome = Outcome.failure("time_limit", message)
            self._store.finish(job_id, self._token, outcome, self._progress(), self._job.parent)
            return False
        if self._slots.out_of_time:
            if self._store.hand_back(job_id, self._token):
                self._log.info("is handed back, since its worker is stopping")
            return False
        return self._store.renew(job_id, self._token, self._seconds, self._progress())
