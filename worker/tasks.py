"""The Celery worker: a parent that takes ids from the queue, and children that run them."""

import contextlib
import functools
import logging
import os
import socket
import uuid
import warnings
from typing import TYPE_CHECKING, Any

from celery import signals
from celery.exceptions import SecurityWarning, WorkerLostError
from celery.worker.request import Request
from redis import RedisError

from worker import machine, presence
from worker.job import Outcome
from worker.logs import JobLog
from worker.queue import TASK, JobQueue, create_celery
from worker.settings import Settings
from worker.slots import Slots
from worker.store import JobStore, connect

if TYPE_CHECKING:
    from worker.runner import Runner

log = logging.getLogger(__name__)


def run_worker(settings: Settings) -> int:
    """Run jobs until told to stop, and return the exit status."""
    redis_url = settings.require_redis_url()
    slots, secret = Slots(machine.cores(), settings.job_memory), uuid.uuid4()

    def token_for(task_id: str) -> str:
        """The parent can work this out too, and so can end the attempt of a child that died."""
        return uuid.uuid5(secret, task_id).hex

    @functools.cache
    def runner() -> "Runner":
        # Only children get here. Thread pools do not survive a fork, so the parent must never
        # load numba or a storage client.
        from worker.runner import Runner

        return Runner(settings, slots)

    def prepare_child(**_: object) -> None:
        from worker.catalog import warm_up

        runner()
        warm_up()
        presence.announce(connect(redis_url), slots.memory)

    def run(task: Any, job_id: str) -> None:
        runner().run(job_id, token_for(task.request.id))

    class Watched(Request):  # type: ignore[misc]
        """Runs in the parent."""

        def on_failure(self, exc_info: Any, *arguments: Any, **options: Any) -> None:
            error = getattr(exc_info.exception, "exc", exc_info.exception)
            if isinstance(error, WorkerLostError):
                _rescue(settings, self.args[0], token_for(self.id), error)
            super().on_failure(exc_info, *arguments, **options)

    celery = create_celery(redis_url, visibility_timeout=2 * settings.lease_seconds)
    celery.task(run, name=TASK, shared=False, bind=True, Request=Watched)
    signals.worker_process_init.connect(prepare_child, weak=False)
    signals.worker_shutting_down.connect(
        lambda **_: slots.stop_in(settings.drain_seconds), weak=False
    )
    # Celery leaves logging as it finds it once this signal has a receiver.
    signals.setup_logging.connect(_quieten_celery, weak=False)
    # The warning is about unpickling messages as root. These are JSON.
    warnings.filterwarnings("ignore", category=SecurityWarning)
    worker = celery.Worker(
        hostname=f"recon-{os.getpid()}@{socket.gethostname()}",
        concurrency=settings.slots,
        quiet=True,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    )
    with contextlib.closing(slots):
        worker.start()
    return int(worker.exitcode or 0)


def _rescue(settings: Settings, job_id: str, token: str, error: Exception) -> None:
    """Queue a dead child's job again at once. Should this fail, its lease will run out."""
    cause = str(error).partition(": ")[2].partition(" Job:")[0]
    JobLog(log, job_id).warning("lost its process: %s", cause)
    outcome = Outcome.failure(
        "worker_lost",
        f"The job's process died in each of {settings.max_attempts} attempts, last with {cause}. "
        "The system kills a process in this way when memory runs out: try a smaller input.",
    )
    url = settings.require_redis_url()
    with contextlib.suppress(RedisError), connect(url) as client:
        if JobStore(client).abandon(job_id, token, settings.max_attempts, outcome):
            with contextlib.closing(JobQueue(settings, client)) as queue:
                queue.send(job_id)


def _quieten_celery(**_: object) -> None:
    logging.getLogger("celery").setLevel(logging.WARNING)
