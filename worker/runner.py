"""One attempt at one job: claim it, solve it, store the outputs, end it."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from redis import RedisError

from solvers.errors import SolverError
from solvers.stages.plans import UnreadablePlan
from worker import presence
from worker.blobs import discard, load, open_blobs, save
from worker.calling import solve
from worker.catalog import offered
from worker.job import FORMAT_VERSION, Job, Order, Outcome, Status
from worker.lease import Lease, Lost
from worker.logs import JobLog, on_behalf_of
from worker.pairing import Pairing
from worker.queue import LONGEST_WAIT, JobQueue
from worker.recipes import params_of
from worker.redis_link import connect
from worker.settings import Settings
from worker.slots import Slots
from worker.splitting import SplitJob

log = logging.getLogger(__name__)

T = TypeVar("T")

_STORAGE_PAUSE = 0.5


class Runner:
    """Runs jobs in this process, one at a time."""

    def __init__(self, settings: Settings, slots: Slots) -> None:
        self._settings, self._slots = settings, slots
        self._redis = connect(settings.require_redis_url())
        self._queue = JobQueue(settings, self._redis)
        self._store = self._queue.store
        self._blobs = open_blobs(settings)
        self.pairing = Pairing(self._store, self._blobs, settings)
        self._split: SplitJob | None = None

    def run(self, job_id: str, token: str) -> None:
        """Run the job if it is still queued. An id that is delivered twice runs once."""
        try:
            if self._make_room(job_id):
                job = self._store.claim(job_id, token, self._settings.lease_seconds)
                whole = job and (self._store.get(job.parent) if job.parent else job)
                if job and whole:
                    with on_behalf_of(whole.owner, whole.order.request_id):
                        self._run(whole, job, token)
        finally:
            self._slots.free()

    def _make_room(self, job_id: str) -> bool:
        """Wait until the job fits beside this worker's others, or else pass it on."""
        deadline = time.monotonic() + LONGEST_WAIT
        while (job := self._store.get(job_id)) and job.status is Status.QUEUED:
            if self._is_for_another(job):
                deadline = min(deadline, time.monotonic() + 0.5)
            elif not self._slots.stopping and self._slots.take(job.order.memory):
                return True
            if job.line:
                self._store.pass_turn(job_id)
            if self._slots.stopping or time.monotonic() > deadline:
                self._queue.send(job_id)
                break
            time.sleep(0.05)
        return False

    def _is_for_another(self, job: Job) -> bool:
        """Whether a warm worker can run what this one cannot, or would fail on its plan."""
        need, is_split = job.order.memory, bool(job.order.split or job.parent)
        if need <= self._slots.memory and job.version <= FORMAT_VERSION and not is_split:
            return False
        return any(
            self._slots.memory < need <= other.memory
            or FORMAT_VERSION < job.version <= other.version
            or (is_split and job.version <= other.version < FORMAT_VERSION and need <= other.memory)
            for other in presence.workers(self._redis)
        )

    def _run(self, job: Job, claimed: Job, token: str) -> None:
        """`claimed` is the job, or a part of it."""
        if claimed.parent and job.version < FORMAT_VERSION:
            # Before the time limit is looked at, since the upgrade may have used that up.
            self._plan_again(job, claimed, token)
            return
        folder, settings, events = f"{job.id}/{token}", self._settings, JobLog(log, job.id)
        spent = (claimed.started_at - job.started_at).total_seconds()  # type: ignore[operator]
        events.info("starts attempt %d with %s", claimed.attempts, _step(job, claimed))
        with Lease(
            self._store,
            claimed,
            token,
            settings.lease_seconds,
            self._slots,
            events,
            spent,
        ) as lease:
            outcome = self._attempt(job, claimed, token, lease)
            if outcome and outcome.error and outcome.error.code == "storage_error":
                discard(self._blobs, folder, "storage failed while they were written")
                self._store.abandon(claimed.id, token, settings.max_attempts, outcome)
                outcome = None
            if outcome is not None and lease.finish(outcome):
                events.info("%s", f"failed: {outcome.error.code}" if outcome.error else "succeeded")
                if not outcome.error:
                    return
            elif lease.lost or not job.order.split:
                events.info("has ended, or is no longer this worker's")
        self._clear_up(job.id, folder)

    def _plan_again(self, job: Job, part: Job, token: str) -> None:
        JobLog(log, job.id).info("has a plan that this release cannot read, and starts again")
        message = "Workers of different releases kept planning this job anew. Upgrade all of them."
        self._store.replan(part.id, token, Outcome.failure("worker_outdated", message))

    def _clear_up(self, job_id: str, folder: str) -> None:
        """Remove what this attempt has written, unless the job goes on to use it."""
        if (job := self._store.get(job_id)) is None:
            if self.pairing.is_litter(job_id):
                discard(self._blobs, job_id, "it was deleted while it ran")
            return
        if job.folder != folder:
            discard(self._blobs, folder, "the attempt that wrote them did not count")
        if job.folder and job.status.ended and job.status is not Status.SUCCEEDED:
            discard(self._blobs, job.folder, "its parts are of no more use")

    def _attempt(self, job: Job, claimed: Job, token: str, lease: Lease) -> Outcome | None:
        """The job's outcome, whatever goes wrong; or None, if this attempt is not to end it."""
        if job.version > FORMAT_VERSION or job.solver not in offered():
            message = "This worker is older than the API that took the job. Upgrade the workers."
            return Outcome.failure("worker_outdated", message)
        try:
            if job.order.split:
                return self._take_step(job, claimed, token, lease)
            return self._solve(job, f"{job.id}/{token}", lease)
        except Lost:
            return None
        except UnreadablePlan:
            self._plan_again(job, claimed, token)
            return None
        except SolverError as error:
            return Outcome.failure(error.code, error.message)
        except MemoryError:
            # Celery takes this one as a reason to stop the whole worker.
            message = "The worker ran out of memory. Try a smaller input, or a larger worker."
            return Outcome.failure("out_of_memory", message)
        except RedisError:
            raise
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
        params = self._patiently(partial(params_of, self._blobs, job.order), lease)
        outcome, outputs = solve(offered()[job.solver], inputs, params, lease.callback)
        for name, dataset in outputs.items():
            store = partial(save, self._blobs, f"{folder}/{name}.npy", dataset)
            outcome.outputs[name] = self._patiently(store, lease)
        return outcome

    def _take_step(self, job: Job, claimed: Job, token: str, lease: Lease) -> Outcome | None:
        """Plan a split job, solve one of its parts, or gather them."""
        if not (
            self._split and (self._split.job.id, self._split.job.folder) == (job.id, job.folder)
        ):
            self._split = SplitJob(job, self._blobs)
        split, store, folder = self._split, self._store, f"{job.id}/{token}"
        if claimed.parent is None:
            plan = self._patiently(partial(split.make_plan, folder, lease.callback), lease)
            part = Order(params={}, inputs={}, memory=plan.memory, time_limit=job.order.time_limit)
            lease.insist(partial(store.spread, job.id, token, folder, plan.tiling.count, part))
        elif claimed.index == job.parts_total:
            lease.announce("gathering")
            return self._patiently(partial(split.gather, store.summaries(job.id), folder), lease)
        else:
            pieces, summary = self._patiently(
                partial(split.solve, claimed.index, lease.callback), lease
            )
            self._patiently(partial(split.store, pieces), lease)
            lease.insist(partial(store.finish_part, claimed.id, token, summary))
        return None

    def _patiently(self, use_storage: Callable[[], T], lease: Lease) -> T:
        """Hours of work are worth waiting for storage to come back."""
        deadline = None
        while not lease.lost:
            try:
                return use_storage()
            except OSError:
                deadline = deadline or time.monotonic() + self._settings.storage_patience_seconds
                if time.monotonic() > deadline:
                    raise
            lease.announce("waiting for storage")
            time.sleep(_STORAGE_PAUSE)
        raise Lost


def _step(job: Job, claimed: Job) -> str:
    """What an attempt is about, for the log."""
    if claimed.parent is None:
        return f"{job.solver}, to plan its parts" if job.order.split else job.solver
    if claimed.index == job.parts_total:
        return f"{job.solver}, to gather its parts"
    return f"{job.solver}, part {claimed.index + 1} of {job.parts_total}"
