"""The Celery worker: a parent that takes ids from the queue, and children that run them."""

import functools
import logging
import os
import socket
from typing import TYPE_CHECKING

from celery import signals

from worker import presence
from worker.blobs import open_blobs
from worker.queue import TASK, create_celery
from worker.settings import Settings
from worker.store import JobStore, connect

if TYPE_CHECKING:
    from worker.runner import Runner


def run_worker(settings: Settings) -> int:
    """Run jobs until told to stop, and return the exit status."""
    redis_url = settings.require_redis_url()

    @functools.cache
    def runner() -> "Runner":
        # Only children get here. Thread pools do not survive a fork, so the parent must never
        # load numba or a storage client.
        from worker.runner import Runner

        return Runner(JobStore(connect(redis_url)), open_blobs(settings), settings.lease_seconds)

    def prepare_child(**_: object) -> None:
        runner().warm_up()
        presence.announce(connect(redis_url))

    def run(job_id: str) -> None:
        runner().run(job_id)

    celery = create_celery(redis_url)
    celery.task(run, name=TASK, shared=False)
    signals.worker_process_init.connect(prepare_child, weak=False)
    # Celery leaves logging as it finds it once this signal has a receiver.
    signals.setup_logging.connect(_quieten_celery, weak=False)
    worker = celery.Worker(
        hostname=f"recon-{os.getpid()}@{socket.gethostname()}",
        concurrency=settings.concurrency,
        quiet=True,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    )
    worker.start()
    return int(worker.exitcode or 0)


def _quieten_celery(**_: object) -> None:
    logging.getLogger("celery").setLevel(logging.WARNING)
