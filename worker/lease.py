"""A worker's hold on the job that it is running."""

import logging
import threading
import time
from typing import Self

from redis import RedisError

from solvers.progress import Progress as SolverProgress
from worker.job import Outcome, Progress
from worker.store import JobStore

log = logging.getLogger(__name__)

# Far shorter than any lease needs: this is also how soon progress shows and a cancel is noticed.
_RENEWAL_PERIOD = 0.1


class Lease:
    """While entered, renews a claim from a background thread, and publishes progress with it.

    The solver's callback can run ten thousand times a second, so it only swaps a reference and
    reads a flag. Kernels release the GIL, so the thread runs on during the longest iteration.
    """

    def __init__(self, store: JobStore, job_id: str, token: str, seconds: float) -> None:
        self._store, self._job_id, self._token, self._seconds = store, job_id, token, seconds
        self._latest = SolverProgress(0.0, "starting", 0)
        self._released = threading.Event()
        self._thread = threading.Thread(target=self._keep_renewing, name="lease", daemon=True)
        self.lost = False

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._thread.join()

    def callback(self, progress: SolverProgress) -> bool:
        """Note the solver's progress, and stop it if the job is canceled, deleted or reassigned."""
        self._latest = progress
        return self.lost

    def finish(self, outcome: Outcome) -> bool:
        """End the job, and tell whether it was still ours to end.

        Finished work is worth waiting for Redis to come back, for as long as a lease lasts.
        """
        progress = self._progress()
        if outcome.report is not None:
            progress = Progress(fraction=1.0, stage="done", iteration=outcome.report.iterations)
        deadline = time.monotonic() + self._seconds
        while True:
            try:
                return self._store.finish(self._job_id, self._token, outcome, progress)
            except RedisError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(_RENEWAL_PERIOD)

    def _progress(self) -> Progress:
        return Progress.model_validate(self._latest, from_attributes=True)

    def _keep_renewing(self) -> None:
        reachable = True
        while not self.lost and not self._released.wait(_RENEWAL_PERIOD):
            try:
                held = self._store.renew(self._job_id, self._token, self._seconds, self._progress())
            except RedisError as error:
                # The run goes on: when Redis is back, the token decides whose job this is.
                if reachable:
                    log.warning("Job %s cannot renew its lease: %s", self._job_id, error)
                reachable = False
            else:
                self.lost, reachable = not held, True
