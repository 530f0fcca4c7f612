"""The Celery queue. It only delivers ids: the job record decides whether a job runs."""

import logging
import os

import redis
from celery import Celery
from kombu.entity import Exchange, Queue
from kombu.exceptions import OperationalError

from worker.job import Lane
from worker.logs import JobLog
from worker.redis_link import address_of
from worker.settings import Settings
from worker.store import JobStore

log = logging.getLogger(__name__)

QUEUE = "recon-jobs"
QUEUES = {Lane.SHORT: QUEUE, Lane.LONG: "recon-long-jobs"}
TASK = "recon.run"
# How long a worker holds a message while it has no memory for the job.
LONGEST_WAIT = 60


def create_celery(redis_url: str, **transport_options: object) -> Celery:
    """The Celery application that both ends of the queue use."""
    # These overrule any setting, and belong to some other program's queue.
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]
    celery = Celery("recon", set_as_current=False)
    celery.conf.update(
        # The transport takes the whole URL from its options. This one is for Celery's log lines.
        broker_url=f"redis://{address_of(redis_url)}",
        broker_transport="worker.redis_link:Transport",
        # Kombu's emulated acknowledgement is a write to Redis. If Redis goes away at that moment,
        # the message counts as still held, and the worker never asks for another.
        broker_transport_options={"url": redis_url, "ack_emulation": False, **transport_options},
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        task_serializer="json",
        accept_content=["json"],
        task_default_queue=QUEUE,
        # Kombu asks first of the queue that has delivered least recently.
        task_queues=[Queue(name, Exchange(name), name) for name in QUEUES.values()],
        task_ignore_result=True,
        task_publish_retry=False,
        # Leases do the redelivery. With late acknowledgement, a job that outlasts the visibility
        # timeout is delivered again, a dead worker's job waits out that whole timeout, and a
        # Redis restart during a job brings the worker down.
        task_acks_late=False,
        # Otherwise a job that kills its process comes back without end.
        task_reject_on_worker_lost=False,
        # A busy worker must not sit on a job that an idle one could run.
        worker_disable_prefetch=True,
        worker_prefetch_multiplier=1,
        # A child compiles before it reports in. The default of 4 s kills each replacement child.
        worker_proc_alive_timeout=600,
        # No result is on its way from a child that has died, so there is nothing to wait for.
        worker_lost_wait=0.1,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
    )
    return celery


class JobQueue:
    """The sending end of the queue. Its calls block, so keep them off an event loop.

    Attributes:
        store: The records. A change that makes a job ready for a worker sends its message.
    """

    def __init__(self, settings: Settings, client: redis.Redis) -> None:
        self._celery = create_celery(settings.require_redis_url(), max_retries=0)
        self._backstop = settings.time_limit_seconds + LONGEST_WAIT + 30
        self._redis, self.store = client, JobStore(client, self.send)

    def send(self, job_id: str) -> None:
        """Offer a queued job to the workers. If this fails, the reaper offers it again."""
        try:
            self._celery.send_task(
                TASK,
                args=[job_id],
                ignore_result=True,
                time_limit=self._backstop,
                queue=QUEUES[self.store.lane(job_id)],
            )
        except (OperationalError, redis.RedisError) as error:
            JobLog(log, job_id).warning("is recorded, but its message may be lost: %s", error)

    def is_empty(self, lane: Lane = Lane.SHORT) -> bool:
        return not self._redis.exists(QUEUES[lane])

    def close(self) -> None:
        self._celery.close()
