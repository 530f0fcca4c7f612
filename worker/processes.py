"""The Celery worker: a parent that takes ids from the queue, and children that run them.

A child may be forked or spawned. A spawned one starts by importing this module, and knows of its
parent only what Celery's configuration holds.
"""

import contextlib
import functools
import logging
import os
import socket
import uuid
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import billiard
from celery import current_app, shared_task, signals
from celery.exceptions import SecurityWarning, WorkerLostError
from celery.worker.request import Request
from redis import RedisError

from worker import machine, presence
from worker.job import Outcome
from worker.logs import JobLog, configure_logging
from worker.queue import TASK, JobQueue, create_celery
from worker.redis_link import check_server, connect
from worker.settings import Mismatch, Settings
from worker.slots import Slots

if TYPE_CHECKING:
    from worker.runner import Runner

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Family:
    """What a worker's parent and its children share."""

    settings: Settings
    slots: Slots
    secret: uuid.UUID

    def token_for(self, task_id: str) -> str:
        """The parent can work this out too, and so can end the attempt of a child that died."""
        return uuid.uuid5(self.secret, task_id).hex


def run_worker(settings: Settings) -> int:
    """Run jobs until told to stop, and return the exit status."""
    redis_url = settings.require_redis_url()
    check_server(redis_url)
    if settings.start_method:
        billiard.set_start_method(settings.start_method, force=True)
    slots = Slots(machine.cores(), settings.job_memory)
    celery = create_celery(redis_url)
    celery.conf.update(imports=[__name__], family=_Family(settings, slots, uuid.uuid4()))
    signals.worker_shutting_down.connect(
        lambda **_: slots.stop_in(settings.drain_seconds), weak=False
    )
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
    return slots.failure or int(worker.exitcode or 0)


class _Watched(Request):  # type: ignore[misc]
    """Runs in the parent."""

    def on_failure(self, exc_info: Any, *arguments: Any, **options: Any) -> None:
        error, family = getattr(exc_info.exception, "exc", exc_info.exception), self.app.conf.family
        if isinstance(error, WorkerLostError):
            _rescue(family.settings, self.args[0], family.token_for(self.id), error)
        super().on_failure(exc_info, *arguments, **options)


def _run(task: Any, job_id: str) -> None:
    family = task.app.conf.family
    _runner(family).run(job_id, family.token_for(task.request.id))


@functools.cache
def _runner(family: _Family) -> "Runner":
    # Only children get here. Thread pools do not survive a fork, so the parent must never load
    # numba or a storage client.
    from worker.runner import Runner

    return Runner(family.settings, family.slots)


def _prepare_child(**_: object) -> None:
    from worker.catalog import warm_up

    family = current_app.conf.family
    configure_logging(family.settings)
    try:
        _runner(family).pairing.require()
    except Mismatch as mismatch:
        log.error("%s", mismatch)
        family.slots.fail(Mismatch.STATUS)
        return
    warm_up()
    presence.announce(connect(family.settings.require_redis_url()), family.slots.memory)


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
    with (
        contextlib.suppress(RedisError),
        connect(url) as client,
        contextlib.closing(JobQueue(settings, client)) as queue,
    ):
        queue.store.abandon(job_id, token, settings.max_attempts, outcome)


def _quieten_celery(**_: object) -> None:
    logging.getLogger("celery").setLevel(logging.WARNING)


shared_task(_run, name=TASK, bind=True, Request=_Watched)
signals.worker_process_init.connect(_prepare_child)
# Celery leaves logging as it finds it once this signal has a receiver.
signals.setup_logging.connect(_quieten_celery)
