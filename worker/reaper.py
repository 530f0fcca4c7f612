"""Gets jobs moving again after a worker died or a message was lost."""

import logging
import threading
from typing import Self

from redis import RedisError

from worker.queue import JobQueue
from worker.settings import Settings
from worker.store import JobStore

log = logging.getLogger(__name__)


class Reaper:
    """While entered, sweeps from a background thread.

    Any number may run at once: a lease expires atomically, and a second message does no harm.
    """

    def __init__(self, store: JobStore, queue: JobQueue, settings: Settings) -> None:
        self._store, self._queue = store, queue
        self._max_attempts = settings.max_attempts
        self._period = min(settings.lease_seconds / 3, 2.0)
        self._suspects: set[str] = set()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._keep_sweeping, name="reaper", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()

    def sweep(self) -> None:
        """Send again each job whose lease ran out, and each queued job that has no message."""
        for job_id in self._store.expire_leases(self._max_attempts):
            log.warning("Job %s lost its worker, and is queued again", job_id)
            self._queue.send(job_id)
        unsent = self._store.queued_ids() if self._queue.is_empty() else []
        # A message that is on its way in or out looks lost too, but not two sweeps running.
        for job_id in unsent:
            if job_id in self._suspects:
                self._queue.send(job_id)
        self._suspects = set(unsent) - self._suspects

    def _keep_sweeping(self) -> None:
        while not self._stopped.wait(self._period):
            try:
                self.sweep()
            except RedisError as error:
                log.warning("The reaper cannot reach Redis: %s", error)
