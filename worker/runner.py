"""One attempt at one job: claim it, solve it, store the outputs, end it."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from solvers.errors import SolverError
from worker import presence
from worker.blobs import load, open_blobs, save
from worker.calling import solve
from worker.catalog import offered
from worker.job import FORMAT_VERSION, Job, Outcome, Status
from worker.lease import Lease, Lost
from worker.logs import JobLog
from worker.queue import LONGEST_WAIT, JobQueue
from worker.redis_link import connect
from worker.settings import Settings
from worker.slots import Slots
from worker.store import JobStore

log = logging.getLogger(__name__)

T = TypeVar("T")

_STORAGE_PAUSE = 0.5


class Runner:
    """Runs jobs in this process, one at a time."""

    def __init__(self, settings: Settings, slots: Slots) -> None:
        self._settings, self._slots = settings, slots
        self._redis = connect(settings.require_redis_url())
        self._store, self._queue = JobStore(self._redis), JobQueue(settings, self._redis)
        self._blobs = open_blobs(settings)

    def run(self, job_id: str, token: str) -> None:
        """Run the job if it is still queued. An id that is delivered twice runs once."""
        try:
            if self._make_room(job_id):
                job = self._store.claim(job_id, token, self._settings.lease_seconds)
                if job is not None:
                    self._run(job, token)
        finally:
            self._slots.free()

    def _make_room(self, job_id: str) -> bool:
        """Wait until the job fits beside this worker's others, or else pass it on."""
        deadline = time.monotonic() + LONGEST_WAIT
        while (job := self._store.get(job_id)) and job.status is Status.QUEUED:
            need = job.order.memory
            if need > self._slots.memory and any(
                w.memory >= need for w in presence.workers(self._redis)
            ):
                deadline = min(deadline, time.monotonic() + 0.5)
            elif not self._slots.stopping and self._slots.take(need):
                return True
            if self._slots.stopping or time.monotonic() > deadline:
                self._queue.send(job_id)
                break
            time.sleep(0.05)
        return False

    def _run(self, job: Job, token: str) -> None:
        folder, settings, events = f"{job.id}/{token}", self._settings, JobLog(log, job.id)
        events.info("starts attempt %d with %s", job.attempts, job.solver)
        with Lease(
            self._store, job, token, settings.lease_seconds, self._slots, self._queue.send
        ) as lease:
            outcome = self._attempt(job, folder, lease)
            if outcome and outcome.error and outcome.error.code == "storage_error":
                self._blobs.delete(folder)
                if self._store.abandon(job.id, token, settings.max_attempts, outcome):
                    self._queue.send(job.id)
                outcome = None
            accepted = outcome is not None and lease.finish(outcome)
        if outcome is None or not accepted:
            events.info("has ended, or is no longer this worker's")
            self._blobs.delete(folder if self._store.get(job.id) else job.id)
        elif outcome.error:
            events.info("failed: %s", outcome.error.code)
            self._blobs.delete(folder)
        else:
            events.info("succeeded")

    def _attempt(self, job: Job, folder: str, lease: Lease) -> Outcome | None:
        """The outcome, whatever goes wrong; or None, if the job stopped being ours."""
        if job.version > FORMAT_VERSION or job.solver not in offered():
            message = "This worker is older than the API that took the job. Upgrade the workers."
            return Outcome.failure("worker_outdated", message)
        try:
            return self._solve(job, folder, lease)
        except Lost:
            return None
        except SolverError as error:
            return Outcome.failure(error.code, error.message)
        except MemoryError:
            # Celery takes this one as a reason to stop the whole worker.
            message = "The worker ran out of memory. Try a smaller input, or a larger worker."
            return Outcome.failure("out_of_memory", message)
        except OSError as error:
            JobLog(log, job.id).warning("could not use storage: %s", error)
            message = (
                f"The worker could not read or write the job's arrays: {error.strerror or error}."
            )
            return Outcome.failure("storage_error", message)
        except Exception:
            JobLog(log, job.id).exception("met a bug")
            message = "The solver failed unexpectedly. The worker's log has the cause."
            return Outcome.failure("internal_error", message)

    def _solve(self, job: Job, folder: str, lease: Lease) -> Outcome:
        inputs = {
            name: self._patiently(partial(load, self._blobs, stored), lease)
            for name, stored in job.order.inputs.items()
        }
        outcome, outputs = solve(offered()[job.solver], inputs, job.order.params, lease.callback)
        for name, dataset in outputs.items():
            store = partial(save, self._blobs, f"{folder}/{name}.npy", dataset)
            outcome.outputs[name] = self._patiently(store, lease)
        return outcome

    def _patiently(self, use_storage: Callable[[], T], lease: Lease) -> T:
        """Hours of work are worth waiting for storage to come back."""
        deadline = time.monotonic() + self._settings.storage_patience_seconds
        while not lease.lost:
            try:
                return use_storage()
            except OSError:
                if time.monotonic() > deadline:
                    raise
            lease.announce("waiting for storage")
            time.sleep(_STORAGE_PAUSE)
        raise Lost
