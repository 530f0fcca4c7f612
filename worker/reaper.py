"""Gets jobs moving again after a worker died or a message was lost, and clears up after them."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Self

from redis import RedisError

from worker.blobs import Blobs, discard
from worker.job import Job, Lane, is_id
from worker.logs import JobLog
from worker.pairing import Pairing
from worker.queue import JobQueue
from worker.settings import Mismatch, Settings

log = logging.getLogger(__name__)

_BETWEEN_COMPLAINTS = 300


class Reaper:
    """While entered, sweeps from background threads. Any number may run at once."""

    def __init__(self, queue: JobQueue, blobs: Blobs, settings: Settings) -> None:
        self._store, self._queue, self._blobs, self._settings = queue.store, queue, blobs, settings
        self._pairing, self._name = Pairing(self._store, blobs, settings), ""
        self._period = min(settings.lease_seconds / 3, 2.0)
        self._was_empty = dict.fromkeys(Lane, False)
        self._stopped = threading.Event()
        # Slow storage must not hold up the rescue of jobs.
        chores = (
            (self.rescue, self._period),
            (self.expire, self._period),
            (self.watch_pairing, self._period),
            (self.remove_orphans, settings.orphan_seconds / 2),
        )
        self._threads = [
            threading.Thread(target=self._repeat, args=chore, name="reaper", daemon=True)
            for chore in chores
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        for thread in self._threads:
            thread.join(1)

    def rescue(self) -> None:
        """Send again each job whose lease ran out, and each queued job that has no message."""
        for job_id in self._store.expire_leases(self._settings.max_attempts):
            JobLog(log, job_id).warning("lost its worker, and is queued again")
        self._store.advance_lines()
        # A message that is on its way in or out looks lost too, but not two sweeps running.
        for lane in Lane:
            empty = self._queue.is_empty(lane)
            stays_empty, self._was_empty[lane] = empty and self._was_empty[lane], empty
            self._store.unsent(self._period, queue_is_empty=stays_empty, lane=lane)

    def expire(self) -> None:
        """Remove the jobs whose time is up. Records go first, so none lacks its arrays."""
        for job_id in self._store.expired():
            if self._store.delete(job_id):
                discard(self._blobs, job_id, "it has expired")
        for folder in self._store.take_litter():
            discard(self._blobs, folder, "its parts are of no more use")

    def watch_pairing(self) -> None:
        """Pair what did not answer at the start, and notice a Redis that has been emptied."""
        if self._store.pairing() != self._name:
            self._name = self._pairing.establish()

    def remove_orphans(self) -> None:
        """Remove what a killed process left: arrays with no record, outputs that never counted."""
        self._pairing.establish()
        for folder, modified in self._blobs.folders().items():
            job_id = folder.partition("/")[0]
            if is_id(job_id) and time.time() - modified > self._settings.orphan_seconds:
                job = self._store.get(job_id)
                if job is None and self._pairing.is_litter(job_id):
                    discard(self._blobs, folder, "it has no record")
                elif job and job.status.ended and not _uses(job, folder):
                    discard(self._blobs, folder, "its record does not use them")

    def _repeat(self, chore: Callable[[], None], period: float) -> None:
        pause = self._period
        while not self._stopped.wait(pause):
            pause = period
            try:
                chore()
            except Mismatch as mismatch:
                log.error("%s", mismatch)
                pause = max(period, _BETWEEN_COMPLAINTS)
            except (RedisError, OSError) as error:
                log.warning("The reaper cannot %s: %s", chore.__name__.replace("_", " "), error)
            except Exception:
                log.exception("The reaper met a bug")


def _uses(job: Job, folder: str) -> bool:
    arrays = [*job.order.inputs.values(), *job.outcome.outputs.values()]
    return any(stored.key.startswith(f"{folder}/") for stored in arrays)
